//! The `larder` server.
//!
//! Imports point one way: `cli`, `serve`, the protocols (`http` and `resp`), `service`, `net`, and
//! then the small parts.

mod budget;
mod cli;
mod cluster;
mod http;
mod log;
mod machine;
mod net;
mod resp;
mod serve;
mod service;
mod stats;
mod text;
mod units;

use std::io::Write;
use std::process::ExitCode;

fn main() -> ExitCode {
    let Err((message, code)) = cli::run(std::env::args_os().skip(1).collect()) else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(std::io::stderr(), "larder: {}", text::one_line(&message));
    ExitCode::from(code)
}
