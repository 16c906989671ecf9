//! Flags and variables.

mod bigcache;
pub mod units;

use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, CommandFactory, Parser};
use clap_complete::Shell;
use tracing::level_filters::LevelFilter;
use units::OrNone;

use crate::cluster::{Node, Nodes};

/// A fast, strictly bounded cache server
#[derive(Parser)]
#[command(name = "larder", version, args_override_self = true)]
#[command(after_help = "With no command, it takes the flags of BigCache's server: -port, -max, \
    -lifetime, -shards, -maxInWindow, -maxShardEntrySize, -logfile, -v and -version.")]
pub enum Command {
    /// Runs the server
    Serve(Box<Serve>),
    /// Works with snapshot files
    #[command(subcommand, arg_required_else_help = false)]
    Snapshot(Snapshot),
    /// Prints a script that completes commands and flags in a shell
    Completions { shell: Shell },
}

#[derive(clap::Subcommand)]
pub enum Snapshot {
    /// Verifies a file, and prints its version, age, entries and sizes
    Inspect { file: PathBuf },
}

#[derive(Args)]
pub struct Serve {
    /// The address to listen on. Beyond loopback it needs a password or --allow-no-password
    #[arg(long, env = "LARDER_BIND", value_name = "IP", default_value = "127.0.0.1", value_parser = address)]
    pub bind: IpAddr,
    /// The HTTP port; 0 takes any free one
    #[arg(long, env = "LARDER_PORT", default_value = "9090", value_parser = trimmed::<u16>)]
    pub port: u16,
    /// The port for the Redis protocol; 0 takes any free one, and none turns it off
    #[arg(long, env = "LARDER_RESP_PORT", value_name = "PORT", default_value = "7788", value_parser = units::port_or_none)]
    pub resp_port: OrNone<u16>,
    /// The cache's memory limit, or none [default: half of the machine's or container's, up to 8GiB]
    #[arg(long, env = "LARDER_MAX_MEMORY", value_name = "SIZE", value_parser = memory)]
    pub max_memory: Option<OrNone<usize>>,
    /// How long a value written over HTTP lives unless the request says, or none
    #[arg(long, env = "LARDER_TTL", value_name = "TIME", default_value = "10m", value_parser = units::duration_or_none)]
    pub ttl: OrNone<Duration>,
    /// Loads this file at the start, and saves to it at a clean stop
    #[arg(long, env = "LARDER_SNAPSHOT", value_name = "FILE")]
    pub snapshot: Option<PathBuf>,
    /// Also saves this long after each save ends
    #[arg(long, env = "LARDER_SNAPSHOT_EVERY", value_name = "TIME", requires = "snapshot", value_parser = units::duration)]
    pub snapshot_every: Option<Duration>,
    /// The Redis address of every node, in the same order on each. They share the keys evenly
    #[arg(long, env = "LARDER_CLUSTER_NODES", value_name = "HOST:PORT,...")]
    pub cluster_nodes: Option<Nodes>,
    /// Which of --cluster-nodes this is [default: the one with its own address and --resp-port]
    #[arg(long, env = "LARDER_CLUSTER_SELF", value_name = "HOST:PORT", requires = "cluster_nodes")]
    pub cluster_self: Option<Node>,

    #[command(flatten, next_help_heading = "Security")]
    pub security: Security,
    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,
    #[command(flatten, next_help_heading = "Tuning and logs")]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Security {
    /// What clients must send. Other users can see a flag, so prefer the variable or a file
    #[arg(long, env = "LARDER_PASSWORD", hide_env_values = true, conflicts_with = "password_file")]
    pub password: Option<String>,
    /// A file that holds the password
    #[arg(long, env = "LARDER_PASSWORD_FILE", value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Lets anyone who can reach --bind read and write
    #[arg(long, env = "LARDER_ALLOW_NO_PASSWORD", value_parser = BoolishValueParser::new())]
    pub allow_no_password: bool,
    /// A certificate chain in PEM. With it, every port speaks only TLS
    #[arg(long, env = "LARDER_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, env = "LARDER_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
}

#[derive(Args, Clone)]
pub struct Limits {
    /// The largest value [default and at most: a quarter of --max-memory, up to 512MiB]
    #[arg(long, env = "LARDER_MAX_VALUE_SIZE", value_name = "SIZE", value_parser = units::size)]
    pub max_value_size: Option<usize>,
    /// The largest request line and headers together
    #[arg(long, env = "LARDER_MAX_HEADER_SIZE", value_name = "SIZE", default_value = "64KiB", value_parser = units::size)]
    pub max_header_size: usize,
    /// How deeply JSON may nest
    #[arg(long, env = "LARDER_MAX_JSON_DEPTH", value_name = "N", default_value = "128", value_parser = trimmed::<usize>)]
    pub max_json_depth: usize,
    /// Open connections, on all ports together
    #[arg(long, env = "LARDER_MAX_CONNECTIONS", value_name = "N", default_value = "10000", value_parser = trimmed::<NonZero<u32>>)]
    pub max_connections: NonZero<u32>,
    /// Memory for all large requests and replies in flight [default: twice the largest value, at least 64MiB]
    #[arg(long, env = "LARDER_MAX_BUFFERED", value_name = "SIZE", value_parser = units::size)]
    pub max_buffered: Option<usize>,
    /// Closes a connection that has been silent this long, or none
    #[arg(long, env = "LARDER_IDLE_TIMEOUT", value_name = "TIME", default_value = "5m", value_parser = units::duration_or_none)]
    pub idle_timeout: OrNone<Duration>,
    /// The time a client has to send one request and read its reply
    #[arg(long, env = "LARDER_REQUEST_TIMEOUT", value_name = "TIME", default_value = "30s", value_parser = units::duration)]
    pub request_timeout: Duration,
    /// The time that requests in flight have to finish when the server stops
    #[arg(long, env = "LARDER_SHUTDOWN_TIMEOUT", value_name = "TIME", default_value = "5s", value_parser = units::duration)]
    pub shutdown_timeout: Duration,
}

#[derive(Args)]
pub struct Tuning {
    /// Threads that serve requests [default: one for each core]
    #[arg(long, env = "LARDER_THREADS", value_name = "N", value_parser = threads)]
    pub threads: Option<u16>,
    /// Separately locked parts of the cache [default: by memory and cores]
    #[arg(long, env = "LARDER_SHARDS", value_name = "N", value_parser = trimmed::<usize>)]
    pub shards: Option<usize>,
    /// Builds the index for this many entries at the start
    #[arg(long, env = "LARDER_EXPECTED_ENTRIES", value_name = "N", value_parser = trimmed::<usize>)]
    pub expected_entries: Option<usize>,
    /// off, error, warn, info, debug or trace. Only trace logs each request
    #[arg(long, env = "LARDER_LOG_LEVEL", value_name = "LEVEL", default_value = "info", value_parser = trimmed::<LevelFilter>)]
    pub log_level: LevelFilter,
    /// Appends the log to this file, in place of standard error
    #[arg(long, env = "LARDER_LOG_FILE", value_name = "FILE")]
    pub log_file: Option<PathBuf>,
}

/// A file of variables written on Windows ends each value with a carriage return.
fn trimmed<T: std::str::FromStr>(text: &str) -> Result<T, T::Err> {
    text.trim().parse()
}

fn threads(text: &str) -> Result<u16, &'static str> {
    trimmed(text).ok().filter(|count| (1..=1024).contains(count)).ok_or("expected 1 to 1024")
}

fn address(text: &str) -> Result<IpAddr, &'static str> {
    match text.trim().trim_start_matches('[').trim_end_matches(']') {
        name if name.eq_ignore_ascii_case("localhost") => Ok(Ipv4Addr::LOCALHOST.into()),
        ip => ip.parse().map_err(|_| "expected an IP address with no port, such as 0.0.0.0 or ::1"),
    }
}

pub fn memory(text: &str) -> Result<OrNone<usize>, String> {
    match units::size_or_none(text)? {
        OrNone(Some(bytes)) if bytes < 1 << 20 => {
            Err(format!("{bytes} bytes is less than the least, 1MiB"))
        }
        limit => Ok(limit),
    }
}

pub fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "larder", &mut script);
    script
}

/// Prints and exits for `--help` and `--version`.
pub fn parse(mut arguments: Vec<OsString>) -> Result<Command, String> {
    let given = arguments.get(1..).unwrap_or_default();
    if bigcache::is_meant(given) {
        arguments = [vec!["larder".into()], bigcache::translate(given)?].concat();
    }
    Command::try_parse_from(arguments).map_err(|error| {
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

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_flag_has_a_variable_of_its_name() {
        let command = super::Command::command();
        for flag in command.find_subcommand("serve").unwrap().get_arguments() {
            let name =
                format!("LARDER_{}", flag.get_long().unwrap().replace('-', "_").to_uppercase());
            assert_eq!(flag.get_env(), Some(name.as_ref()));
        }
    }
}
