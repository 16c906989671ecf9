//! Environment variables. Each flag of `larder serve` has one, such as `LARDER_MAX_MEMORY`, which is
//! turned into the flag unless that is given.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use clap::{Arg, CommandFactory};

use super::flags::Command;

const PREFIX: &str = "LARDER_";
/// A flag for either of these overrides the variables of both.
const PASSWORD_FLAGS: [&str; 2] = ["password", "password-file"];

#[derive(Default)]
pub struct Variables {
    /// By the flag's name.
    values: BTreeMap<String, OsString>,
    /// The flags that were taken from `values`.
    applied: Vec<String>,
    warnings: Vec<String>,
}

fn variable(flag: &str) -> String {
    format!("{PREFIX}{}", flag.replace('-', "_").to_uppercase())
}

fn flags_of(command: &OsStr) -> Vec<String> {
    let all = Command::command();
    let arguments = all.find_subcommand(command).into_iter().flat_map(clap::Command::get_arguments);
    arguments.filter_map(Arg::get_long).map(String::from).collect()
}

pub fn shown_in_help(command: clap::Command) -> clap::Command {
    command.mut_subcommand("serve", |serve| {
        serve.mut_args(|flag| {
            let name = flag.get_long().map(variable).unwrap_or_default();
            flag.env(name).hide_env_values(true)
        })
    })
}

impl Variables {
    pub fn new(environment: impl Iterator<Item = (OsString, OsString)>) -> Self {
        let (mut variables, flags) = (Self::default(), flags_of("serve".as_ref()));
        for (name, value) in environment {
            // A file of variables may start with a byte-order mark, or have space around its `=`.
            let name = name.to_string_lossy();
            let name = name.trim_start_matches('\u{feff}').trim();
            if let Some(flag) = flags.iter().find(|flag| variable(flag) == name) {
                variables.read(flag, value);
            } else if name.to_uppercase().starts_with(PREFIX) && !is_from_kubernetes(name) {
                let likeness = |flag: &&String| strsim::jaro(&variable(flag), &name.to_uppercase());
                let likest = flags.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
                let hint = likest.filter(|flag| likeness(flag) > 0.9);
                let hint = hint.map(|flag| format!("; did you mean {}?", variable(flag)));
                let hint = hint.unwrap_or_default();
                variables.warnings.push(format!("{name} is not a setting, and is ignored{hint}"));
            }
        }
        variables
    }

    fn read(&mut self, flag: &str, value: OsString) {
        let value = match value.to_str().map(str::trim) {
            // Quotes may be part of a password.
            Some(text) if flag == "password" => text.into(),
            Some(text) => unquoted(text).into(),
            None => value,
        };
        let is_link = |scheme: &&str| value.as_encoded_bytes().starts_with(scheme.as_bytes());
        let name = variable(flag);
        if flag.ends_with("port") && ["tcp://", "udp://", "sctp://"].iter().any(is_link) {
            let why = "it is a Service's address, as Kubernetes sets it, and not a port";
            self.warnings.push(format!("{name}={} is ignored: {why}", value.display()));
        } else if !value.is_empty() {
            self.values.insert(flag.into(), value);
        } else if PASSWORD_FLAGS.contains(&flag) {
            self.warnings.push(format!("{name} is empty, which counts as not set"));
        }
    }

    pub fn has(&self, flag: &str) -> bool {
        self.values.contains_key(flag)
    }

    /// Adds the flags that the command takes and was not given.
    pub fn apply(&mut self, mut arguments: Vec<OsString>) -> Vec<OsString> {
        let flag = |word: &OsString| {
            Some(word.to_string_lossy().strip_prefix("--")?.split('=').next()?.to_owned())
        };
        let given: Vec<_> = arguments.iter().filter_map(flag).collect();
        if given.iter().filter(|flag| *flag == "bind").count() > 1 {
            let warning = "only the last --bind counts; list several addresses with commas";
            self.warnings.push(warning.into());
        }
        let is_password = |flag: &String| PASSWORD_FLAGS.contains(&flag.as_str());
        let is_overridden =
            |flag| given.contains(flag) || is_password(flag) && given.iter().any(is_password);
        let taken = arguments.first().map(|command| flags_of(command)).unwrap_or_default();
        for (flag, value) in &self.values {
            if taken.contains(flag) && !is_overridden(flag) {
                arguments
                    .insert(1, [format!("--{flag}=").as_ref(), &**value].into_iter().collect());
                self.applied.push(flag.clone());
            }
        }
        arguments
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    /// Says which of the flags in an error were variables.
    pub fn explain(&self, error: String) -> String {
        let words = error.split(|letter: char| letter != '-' && !letter.is_ascii_lowercase());
        let named: Vec<_> = words.filter_map(|word| word.strip_prefix("--")).collect();
        let applied = self.applied.iter().filter(|flag| named.contains(&flag.as_str()));
        let notes = applied.map(|flag| format!("; --{flag} is from {}", variable(flag)));
        let notes: String = notes.collect();
        error + &notes
    }
}

/// Docker keeps the quotes of a file of variables, though shells and systemd drop them.
fn unquoted(text: &str) -> &str {
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).map_or(text, str::trim)
}

/// It sets several variables in each pod for a Service whose name starts with "larder".
fn is_from_kubernetes(name: &str) -> bool {
    let is_numbered = |rest: &str| rest.starts_with(|letter: char| letter.is_ascii_digit());
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.split("_PORT_").skip(1).any(is_numbered)
}
