//! The commands and their flags.

use std::net::IpAddr;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PathBufValueParser, TypedValueParser};
use clap::{ArgAction, Args, Parser};
use clap_complete::Shell;
use tracing::level_filters::LevelFilter;

use crate::cluster::{Node, Nodes};
use crate::net::deadline::Timeouts;
use crate::net::listen::Host;
use crate::net::tls;
use crate::serve::Settings;
use crate::service::{self, password};
use crate::units::{self, OrNone};

const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// A fast, strictly bounded cache server
#[derive(Parser)]
#[command(name = "larder", version, args_override_self = true)]
#[command(after_help = "With no command, it takes the flags of BigCache's server: -port, -max, \
    -lifetime, -shards, -maxInWindow, -maxShardEntrySize, -logfile, -v and -version.")]
pub enum Command {
    /// Runs the server
    Serve(Box<Serve>),
    /// Exits with 0 if a server on this machine is ready, and otherwise with 1
    Ping(Ping),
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
pub struct Ping {
    /// The server's --bind; it asks the first address [env: LARDER_BIND]
    #[arg(long, value_name = "IP,...", default_value = "localhost", value_parser = hosts)]
    pub bind: Hosts,
    /// The server's HTTP port [env: LARDER_PORT]
    #[arg(long, default_value = "9090", value_parser = trimmed::<u16>)]
    pub port: u16,
    /// How long to wait for the answer
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = units::duration)]
    pub timeout: Duration,
}

#[derive(Args)]
pub struct Serve {
    /// The addresses to listen on; localhost is both loopbacks. Beyond them it needs a password or --allow-no-password
    #[arg(long, value_name = "IP,...", default_value = "localhost", value_parser = hosts, num_args = 1.., action = ArgAction::Set)]
    pub bind: Vec<Hosts>,
    /// The HTTP port; 0 takes any free one
    #[arg(long, default_value = "9090", value_parser = trimmed::<u16>)]
    pub port: u16,
    /// The port for the Redis protocol; 0 takes any free one, and none turns it off
    #[arg(long, value_name = "PORT", default_value = "7788", value_parser = units::port_or_none)]
    pub resp_port: OrNone<u16>,
    /// Also serves Redis clients on a Unix socket, without TLS
    #[arg(long, value_name = "FILE", value_parser = path())]
    pub unix_socket: Option<PathBuf>,
    /// The socket's permissions in octal [default: 600, for its owner alone]
    #[arg(long, value_name = "MODE", value_parser = mode)]
    pub unix_socket_mode: Option<u32>,
    /// The cache's memory limit, or none [default: half of the machine's or container's, up to 8GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::memory)]
    pub max_memory: Option<OrNone<usize>>,
    /// Compresses values with dictionaries that it learns from them. Sizes and timings can then show what values have in common
    #[arg(long, value_name = "BOOL", value_parser = BoolishValueParser::new(), action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true)]
    pub compress: bool,
    /// How long a value written over HTTP lives unless the request says, or none
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = units::duration_or_none)]
    pub ttl: OrNone<Duration>,
    /// How many databases Redis clients can SELECT, up to 256. A cluster has one
    #[arg(long, value_name = "N", default_value = "16", value_parser = databases)]
    pub databases: u16,
    /// Loads this file at the start, and saves to it at a clean stop
    #[arg(long, value_name = "FILE", value_parser = path())]
    pub snapshot: Option<PathBuf>,
    /// Also saves this long after each save ends
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    pub snapshot_every: Option<Duration>,
    /// The Redis address of every node, in the same order on each. They share the keys evenly
    #[arg(long, value_name = "HOST:PORT,...")]
    pub cluster_nodes: Option<Nodes>,
    /// Which of --cluster-nodes this is [default: the one with its own address and --resp-port]
    #[arg(long, value_name = "HOST:PORT")]
    pub cluster_self: Option<Node>,

    #[command(flatten, next_help_heading = "Security")]
    pub security: Security,
    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,
    #[command(flatten, next_help_heading = "Lua scripts")]
    pub scripts: Scripts,
    #[command(flatten, next_help_heading = "Tuning and logs")]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Security {
    /// What clients must send. Other users can see a flag, so prefer the variable or a file
    #[arg(long, conflicts_with = "password_file")]
    pub password: Option<String>,
    /// A file that holds the password
    #[arg(long, value_name = "FILE", value_parser = path())]
    pub password_file: Option<PathBuf>,
    /// Lets anyone who can reach --bind read and write
    #[arg(long, value_name = "BOOL", value_parser = BoolishValueParser::new(), action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", hide_default_value = true, hide_possible_values = true)]
    pub allow_no_password: bool,
    /// A certificate chain in PEM. With it, every port speaks only TLS
    #[arg(long, value_name = "FILE", value_parser = path())]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, value_name = "FILE", value_parser = path())]
    pub tls_key: Option<PathBuf>,
}

#[derive(Args)]
pub struct Limits {
    /// The largest value [default and at most: a quarter of --max-memory, up to 512MiB and --max-buffered]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub max_value_size: Option<usize>,
    /// The largest request line and headers together
    #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = units::size)]
    pub max_header_size: usize,
    /// How deeply JSON may nest
    #[arg(long, value_name = "N", default_value = "128", value_parser = trimmed::<usize>)]
    pub max_json_depth: usize,
    /// Open connections, on all ports together
    #[arg(long, value_name = "N", default_value = "10000", value_parser = trimmed::<NonZero<u32>>)]
    pub max_connections: NonZero<u32>,
    /// Memory for all large requests and replies in flight [default: twice the largest value; at least 64MiB, or a quarter of a smaller machine]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub max_buffered: Option<usize>,
    /// Closes a connection that has been silent this long, or none [default: 5m for HTTP, none for Redis clients]
    #[arg(long, value_name = "TIME", value_parser = units::duration_or_none)]
    pub idle_timeout: Option<OrNone<Duration>>,
    /// The time a client has to send one request, and again to read one reply
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = units::duration)]
    pub request_timeout: Duration,
    /// The time that requests in flight have to finish when the server stops
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = units::duration)]
    pub shutdown_timeout: Duration,
}

#[derive(Args)]
pub struct Scripts {
    /// off removes EVAL, EVALSHA and SCRIPT
    #[arg(long, value_name = "on|off", default_value = "on", value_parser = BoolishValueParser::new(), action = ArgAction::Set, hide_possible_values = true)]
    pub scripts: bool,
    /// Ends a script that has run this long, and undoes its writes
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = units::duration)]
    pub script_timeout: Duration,
    /// The limit on one script's heap, on its undo log and on its reply [default: half of --max-buffered, up to 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub max_script_memory: Option<usize>,
    /// How deeply a script's reply may nest, up to 1000
    #[arg(long, value_name = "N", default_value = "128", value_parser = reply_depth)]
    pub max_script_reply_depth: usize,
    /// The longest source of a script
    #[arg(long, value_name = "SIZE", default_value = "512KiB", value_parser = units::size)]
    pub max_script_size: usize,
    /// Memory for all stored scripts
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = units::size)]
    pub max_script_cache_size: usize,
}

#[derive(Args)]
pub struct Tuning {
    /// Threads that serve requests [default: one for each core]
    #[arg(long, value_name = "N", value_parser = threads)]
    pub threads: Option<u16>,
    /// Separately locked parts of the cache [default: by memory and cores]
    #[arg(long, value_name = "N", value_parser = trimmed::<usize>)]
    pub shards: Option<usize>,
    /// Builds the index for this many entries at the start
    #[arg(long, value_name = "N", value_parser = trimmed::<usize>)]
    pub expected_entries: Option<usize>,
    /// off, error, warn, info, debug or trace. Only trace logs each HTTP request
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = trimmed::<LevelFilter>)]
    pub log_level: LevelFilter,
    /// Appends the log to this file, in place of standard error
    #[arg(long, value_name = "FILE", value_parser = path())]
    pub log_file: Option<PathBuf>,
}

impl Serve {
    /// Clap can check this too, but its error does not name the flag that was given.
    pub fn check_companions(&self) -> Result<(), String> {
        let (cert, key) = (self.security.tls_cert.is_some(), self.security.tls_key.is_some());
        let lacking = [
            (
                self.snapshot_every.is_some() && self.snapshot.is_none(),
                "--snapshot-every needs --snapshot",
            ),
            (
                self.cluster_self.is_some() && self.cluster_nodes.is_none(),
                "--cluster-self needs --cluster-nodes",
            ),
            (
                self.unix_socket_mode.is_some() && self.unix_socket.is_none(),
                "--unix-socket-mode needs --unix-socket",
            ),
            (cert && !key, "--tls-cert needs --tls-key"),
            (key && !cert, "--tls-key needs --tls-cert"),
        ];
        lacking.into_iter().find(|(lacks, _)| *lacks).map_or(Ok(()), |(_, why)| Err(why.into()))
    }

    pub fn into_settings(self, warnings: Vec<String>) -> Settings {
        let Self { security, limits, scripts, tuning, .. } = self;
        let timeouts = |idle_by_default| Timeouts {
            idle: limits.idle_timeout.map_or(idle_by_default, |given| given.0),
            request: limits.request_timeout,
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let last_database =
            if self.cluster_nodes.is_some() { 0 } else { (self.databases - 1) as u8 };
        let password = security.password.map(password::Source::Given);
        Settings {
            hosts: self.bind.concat(),
            http_port: self.port,
            resp_port: self.resp_port.0,
            unix_socket: self
                .unix_socket
                .map(|path| (path, self.unix_socket_mode.unwrap_or(0o600))),
            cluster_nodes: self.cluster_nodes,
            cluster_self: self.cluster_self,
            password: password.or(security.password_file.map(password::Source::File)),
            allow_no_password: security.allow_no_password,
            tls: security
                .tls_cert
                .zip(security.tls_key)
                .map(|(chain, key)| tls::Files { chain, key }),
            max_memory: self.max_memory,
            compress: self.compress,
            shards: tuning.shards,
            expected_entries: tuning.expected_entries.unwrap_or(0),
            snapshot: self.snapshot,
            snapshot_every: self.snapshot_every,
            limits: service::Limits {
                max_value_size: limits.max_value_size,
                max_header_size: limits.max_header_size,
                max_json_depth: limits.max_json_depth,
                max_buffered: limits.max_buffered,
                last_database,
                http_ttl: self.ttl.0,
                scripts: service::scripts::Limits {
                    are_on: scripts.scripts,
                    time: scripts.script_timeout,
                    memory: scripts.max_script_memory,
                    reply_depth: scripts.max_script_reply_depth,
                    source_len: scripts.max_script_size,
                    stored_bytes: scripts.max_script_cache_size,
                },
            },
            max_connections: limits.max_connections.get(),
            http_timeouts: timeouts(Some(HTTP_IDLE_TIMEOUT)),
            resp_timeouts: timeouts(None),
            shutdown_timeout: limits.shutdown_timeout,
            threads: tuning.threads.map_or(cores, usize::from),
            log_level: tuning.log_level,
            log_file: tuning.log_file,
            warnings,
        }
    }
}

/// A script written on Windows ends each line with a carriage return.
fn trimmed<T: std::str::FromStr>(text: &str) -> Result<T, T::Err> {
    text.trim().parse()
}

fn threads(text: &str) -> Result<u16, &'static str> {
    trimmed(text).ok().filter(|count| (1..=1024).contains(count)).ok_or("expected 1 to 1024")
}

fn databases(text: &str) -> Result<u16, &'static str> {
    trimmed(text).ok().filter(|count| (1..=256).contains(count)).ok_or("expected 1 to 256")
}

fn reply_depth(text: &str) -> Result<usize, &'static str> {
    trimmed(text).ok().filter(|depth| (1..=1000).contains(depth)).ok_or("expected 1 to 1000")
}

fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| match path.to_str() {
        Some(text) => text.trim_end_matches(['\r', '\n']).into(),
        None => path,
    })
}

fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text.trim().trim_start_matches("0o"), 8).ok();
    mode.filter(|&mode| mode <= 0o777).ok_or("expected permissions in octal, such as 660")
}

/// An alias, so that clap takes a list for one value.
type Hosts = Vec<Host>;

fn hosts(text: &str) -> Result<Hosts, &'static str> {
    let host = |word: &str| match word.trim_start_matches('[').trim_end_matches(']') {
        name if name.eq_ignore_ascii_case("localhost") => Some(Host::Localhost),
        ip => ip.parse::<IpAddr>().ok().map(Host::Ip),
    };
    let words = text.split(|letter: char| letter == ',' || letter.is_whitespace());
    let hosts: Option<Hosts> = words.filter(|word| !word.is_empty()).map(host).collect();
    let expected = "expected IP addresses with no port, such as 0.0.0.0 or 127.0.0.1,::1";
    hosts.filter(|hosts| !hosts.is_empty()).ok_or(expected)
}
