//! The `larder` server.

mod budget;
mod cli;
mod http;
mod machine;
mod metrics;
mod net;
mod password;
mod serve;
mod service;
mod text;

use std::io::Write;
use std::process::ExitCode;

use cli::Command;

fn main() -> ExitCode {
    let result = match cli::parse(std::env::args_os().collect()) {
        Ok(Command::Serve(options)) => {
            serve::run(&options).map_err(|error| (format!("{error:#}"), 1))
        }
        Err(message) => Err((message, 2)),
    };
    let Err((message, code)) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "larder: {}", text::one_line(&message));
    ExitCode::from(code)
}
