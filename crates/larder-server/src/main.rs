//! The `larder` server.

mod budget;
mod cli;
mod cluster;
mod http;
mod inspect;
mod machine;
mod metrics;
mod net;
mod password;
mod resp;
mod serve;
mod service;
mod snapshots;
mod text;

use std::io::Write;
use std::process::ExitCode;

use cli::{Command, Snapshot};

fn main() -> ExitCode {
    let run = |command| match command {
        Command::Serve(options) => serve::run(&options),
        Command::Snapshot(Snapshot::Inspect { file }) => inspect::run(&file),
        Command::Completions { shell } => {
            Ok(std::io::stdout().write_all(&cli::completions(shell))?)
        }
    };
    let result = cli::parse(std::env::args_os().collect()).map_err(|message| (message, 2));
    let result = result.and_then(|command| run(command).map_err(|error| (format!("{error:#}"), 1)));
    let Err((message, code)) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "larder: {}", text::one_line(&message));
    ExitCode::from(code)
}
