//! Everything that a server is started with.

use std::path::PathBuf;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use crate::cluster::{Node, Nodes};
use crate::net::deadline::Timeouts;
use crate::net::listen::Host;
use crate::net::tls;
use crate::service::{Limits, password};
use crate::units::OrNone;

pub struct Settings {
    pub hosts: Vec<Host>,
    pub http_port: u16,
    pub resp_port: Option<u16>,
    /// Its path and permissions.
    pub unix_socket: Option<(PathBuf, u32)>,
    pub cluster_nodes: Option<Nodes>,
    pub cluster_self: Option<Node>,

    pub password: Option<password::Source>,
    pub allow_no_password: bool,
    pub tls: Option<tls::Files>,

    /// `None` takes the machine's default.
    pub max_memory: Option<OrNone<usize>>,
    pub compress: bool,
    pub shards: Option<usize>,
    pub expected_entries: usize,
    pub snapshot: Option<PathBuf>,
    pub snapshot_every: Option<Duration>,

    pub limits: Limits,
    pub max_connections: u32,
    pub http_timeouts: Timeouts,
    pub resp_timeouts: Timeouts,
    pub shutdown_timeout: Duration,
    pub threads: usize,

    pub log_level: LevelFilter,
    pub log_file: Option<PathBuf>,
    /// About how these settings were given, to be logged once the log has started.
    pub warnings: Vec<String>,
}
