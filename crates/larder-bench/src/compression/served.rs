//! The same records in servers: misses on a trace, and requests without pipelines.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tokio::task::JoinSet;

use super::Record;
use crate::client::Client;
use crate::keys;
use crate::passes::interleave;
use crate::report::{Table, progress};
use crate::server::Server;
use crate::trace::Trace;

const CLIENTS: usize = 50;
/// In one pass. Short passes share the machine's changes of speed more evenly.
const REQUESTS: usize = 50_000;

#[derive(clap::Args)]
#[group(id = "served")]
pub struct Options {
    /// Also measures this `larder` binary, with and without --compress
    #[arg(long, value_name = "FILE")]
    server: Option<PathBuf>,
    /// Replays this trace with a record for each key, until it needs more records than there are
    #[arg(long, value_name = "FILE", requires = "server")]
    trace: Option<PathBuf>,
    /// Replays it on this Valkey or Redis binary too
    #[arg(long, value_name = "FILE", requires = "trace")]
    valkey: Option<PathBuf>,
    /// The memory limit for the trace
    #[arg(long, default_value_t = 8)]
    mebibytes: usize,
}

fn larder(binary: &Path, mebibytes: usize, compresses: bool) -> Result<(Server, u16)> {
    let flags = [format!("--max-memory={mebibytes}MiB"), format!("--compress={compresses}")];
    Server::larder(binary, &flags).map(|(server, ports)| (server, ports.redis))
}

pub fn run(options: &Options, records: &[Record]) -> Result<()> {
    let Some(binary) = &options.server else { return Ok(()) };
    let records: Arc<[Record]> = records.into();
    let servers = [larder(binary, 256, false)?, larder(binary, 256, true)?];
    let rates = interleave("requests", 21, &servers, |_| (), |server, ()| rates(server, &records))?;
    let mut table = Table::new(["thousands a second", "plain", "--compress", "ratio"]);
    let names =
        ["SET, by the clock", "SET, of server time", "GET, by the clock", "GET, of server time"];
    for (at, name) in names.into_iter().enumerate() {
        let [plain, compressed] = [rates[0][at], rates[1][at]];
        let figures = [format!("{plain:.0}"), format!("{compressed:.0}")];
        table.row([name, &figures[0], &figures[1], &format!("{:.2}x", compressed / plain)]);
    }
    table.print();

    let Some(path) = &options.trace else { return Ok(()) };
    let mut requests = Trace::read(path).with_context(|| format!("cannot use {path:?}"))?.requests;
    requests.truncate(requests.iter().take_while(|&&id| (id as usize) < records.len()).count());
    let distinct = requests.iter().max().map_or(0, |id| id + 1);
    let heading = format!("{} requests for {distinct} keys", requests.len());
    let mut table = Table::new([&heading, "% missed", "entries at the end"]);
    let mut row = |name: &str, (_server, port): (Server, u16), policy| {
        progress(format_args!("replaying on {name}"));
        let [missed, entries] = replay(port, policy, options.mebibytes, &requests, &records)?;
        table.row([name, &missed, &entries]);
        anyhow::Ok(())
    };
    row("Larder, --compress", larder(binary, options.mebibytes, true)?, None)?;
    row("Larder", larder(binary, options.mebibytes, false)?, None)?;
    if let Some(valkey) = &options.valkey {
        for policy in ["allkeys-lru", "allkeys-lfu"] {
            row(&format!("Valkey, {policy}"), Server::redis(valkey)?, Some(policy))?;
        }
    }
    table.print();
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn rates((server, port): &(Server, u16), records: &Arc<[Record]>) -> Result<[f64; 4]> {
    let mut rates = [0.0; 4];
    for (rates, writes) in rates.chunks_mut(2).zip([true, false]) {
        let start = Instant::now();
        let (mut clients, before) = (JoinSet::new(), server.cpu_seconds()?);
        for first in 0..CLIENTS {
            let (mut client, records) = (Client::connect(*port).await?, Arc::clone(records));
            clients.spawn(async move {
                for id in (first..REQUESTS).step_by(CLIENTS).map(|id| id % records.len()) {
                    let (key, record) = (keys::binary(id as u32), &records[id][..]);
                    let is_right = match writes {
                        true => client.redis(&[b"SET", &key, record]).await? == Some(b"OK"),
                        false => client.redis(&[b"GET", &key]).await? == Some(record),
                    };
                    ensure!(is_right, "a reply is wrong");
                }
                Ok(())
            });
        }
        clients.join_all().await.into_iter().collect::<Result<()>>()?;
        let seconds = [start.elapsed().as_secs_f64(), server.cpu_seconds()? - before];
        rates.copy_from_slice(&seconds.map(|seconds| REQUESTS as f64 / seconds / 1000.0));
    }
    Ok(rates)
}

/// With a `policy` it is Valkey, whose limit is raised by what it uses when it is empty.
#[tokio::main(flavor = "current_thread")]
async fn replay(
    port: u16,
    policy: Option<&str>,
    mebibytes: usize,
    requests: &[u32],
    records: &[Record],
) -> Result<[String; 2]> {
    let (mut client, mut misses) = (Client::connect(port).await?, 0);
    if let Some(policy) = policy {
        let info = str::from_utf8(client.redis(&[b"INFO", b"memory"]).await?.unwrap_or_default())?;
        let used = info.lines().find_map(|line| line.strip_prefix("used_memory:"));
        let limit = used.context("INFO has no used_memory")?.parse::<usize>()? + (mebibytes << 20);
        for (name, value) in [("maxmemory", &*limit.to_string()), ("maxmemory-policy", policy)] {
            client.redis(&[b"CONFIG", b"SET", name.as_bytes(), value.as_bytes()]).await?;
        }
    }
    for &id in requests {
        let (key, record) = (keys::binary(id), &records[id as usize][..]);
        if let Some(value) = client.redis(&[b"GET", &key]).await? {
            ensure!(value == record, "a value is wrong");
        } else {
            misses += 1;
            client.redis(&[b"SET", &key, record]).await?;
        }
    }
    let entries = str::from_utf8(client.redis(&[b"DBSIZE"]).await?.unwrap_or_default())?.into();
    Ok([format!("{:.2}", 100.0 * f64::from(misses) / requests.len() as f64), entries])
}
