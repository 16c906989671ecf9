//! The command line: reading it, and running the command that it names.

mod bigcache;
mod flags;
mod inspect;
mod ping;
mod variables;

use std::ffi::OsString;
use std::io::Write;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use flags::{Command, Snapshot};
use variables::Variables;

use crate::serve;

/// An error is a message and an exit code. It prints and exits for `--help` and `--version`.
pub fn run(mut arguments: Vec<OsString>) -> Result<(), (String, u8)> {
    // A script written on Windows ends each line with a carriage return.
    for switch in &mut arguments {
        let bare = switch.to_str().and_then(|word| word.strip_suffix('\r'));
        if let Some(bare) = bare.filter(|bare| bare.starts_with("--") && !bare.contains('=')) {
            *switch = bare.into();
        }
    }
    let mut variables = Variables::new(std::env::vars_os());
    if bigcache::is_meant(&arguments) {
        let has_resp_port = variables.has("resp-port");
        arguments = bigcache::translate(&arguments, has_resp_port).map_err(|why| (why, 2))?;
    }
    let arguments = variables.apply(arguments);
    let command = parse(&arguments).map_err(|why| (variables.explain(why), 2))?;
    if let Command::Serve(flags) = &command {
        flags.check_companions().map_err(|why| (variables.explain(why), 2))?;
    }
    let result = match command {
        Command::Serve(flags) => serve::run(&flags.into_settings(variables.take_warnings())),
        Command::Ping(flags) => ping::run(&flags, variables.has("tls-cert")),
        Command::Snapshot(Snapshot::Inspect { file }) => inspect::run(&file),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "larder", &mut script);
            std::io::stdout().write_all(&script).map_err(Into::into)
        }
    };
    result.map_err(|error| (variables.explain(format!("{error:#}")), 1))
}

fn parse(arguments: &[OsString]) -> Result<Command, String> {
    let line = || ["larder".into()].into_iter().chain(arguments.iter().cloned());
    Command::try_parse_from(line()).map_err(|error| {
        if error.kind() == ErrorKind::DisplayHelp {
            variables::shown_in_help(Command::command()).get_matches_from(line());
        }
        if !error.use_stderr() {
            error.exit();
        }
        // The usage and the pointer to --help would bury the cause.
        let text = error.to_string();
        let is_cause = |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more");
        let lines = text.trim_start_matches("error: ").lines().take_while(is_cause);
        lines.map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
    })
}
