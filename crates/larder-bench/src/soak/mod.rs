//! A long run of everything at once against a server of its own: both protocols, mixed sizes and
//! times to live, collections, scripts, compression, resizes, snapshots and dropped connections.

mod worker;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};
use worker::{Tally, Worker};

use crate::client::Client;
use crate::report::{Table, progress};
use crate::server::Server;

const WORKERS: u32 = 16;
const PERIODS: u32 = 10;
/// The limit takes these in turn, a few seconds each. Even compressed, the values fill each in time.
const LIMITS: [&str; 4] = ["128MiB", "32MiB", "128MiB", "80MiB"];

#[derive(clap::Args)]
pub struct Options {
    /// The path of the `larder` binary
    server: PathBuf,
    /// The first half must be long enough to fill the cache
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u32).range(120..=86_400))]
    seconds: u32,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(options: &Options) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let snapshot = folder.path().join("cache");
    let file = snapshot.to_str().context("the temporary folder's name is not text")?;
    let flags = ["--max-memory", LIMITS[0], "--compress", "--snapshot", file];
    let (server, ports) = Server::larder(&options.server, &flags)?;
    let period = Duration::from_secs(options.seconds.into()) / PERIODS;
    let end = Instant::now() + period * PERIODS;

    let mut workers = JoinSet::new();
    for number in 0..WORKERS {
        workers.spawn(Worker::connect(ports, number).await?.run(end));
    }
    let finish = async {
        let mut tally = Tally::default();
        while let Some(result) = workers.join_next().await {
            tally.add(&result??);
        }
        Ok(tally)
    };
    let all = async { tokio::try_join!(finish, administer(ports.http, period)) };
    let all = timeout_at(end + Duration::from_secs(60), all).await;
    let (tally, peaks) = all.context("the server stopped answering")??;
    drop(server);
    let inspect =
        Command::new(&options.server).args(["snapshot", "inspect"]).arg(snapshot).output();
    ensure!(inspect?.status.success(), "the last snapshot is damaged");

    tally.table().print();
    let mut table = Table::new(["until second", "peak resident MiB", "peak descriptors"]);
    for (number, [bytes, files]) in (1..).zip(&peaks) {
        let figures = [(period * number).as_secs_f64(), bytes / 1_048_576.0, *files];
        table.row(figures.map(|figure| format!("{figure:.0}")));
    }
    table.print();
    let (early, late) = peaks.split_at(peaks.len() / 2);
    let peak = |half: &[[f64; 2]], at: usize| half.iter().map(|peak| peak[at]).fold(0.0, f64::max);
    ensure!(peak(late, 0) <= peak(early, 0) * 1.1, "memory grew by over a tenth");
    ensure!(peak(late, 1) <= peak(early, 1) + f64::from(WORKERS), "descriptors grew");
    Ok(())
}

/// Resizes and saves, and returns the most resident bytes and descriptors seen in each period.
async fn administer(port: u16, period: Duration) -> Result<Vec<[f64; 2]>> {
    let (mut client, start) = (Client::connect(port).await?, Instant::now());
    let (mut peaks, mut ticks) = (Vec::new(), 0);
    for number in 1..=PERIODS {
        let mut peak = [0.0_f64; 2];
        while start.elapsed() < period * number {
            sleep(Duration::from_millis(100)).await;
            let now = client.gauges(["process_resident_memory_bytes", "process_open_fds"]).await?;
            peak = [peak[0].max(now[0]), peak[1].max(now[1])];
            ticks += 1;
            let (line, body) = match ticks % 50 {
                0 => ("PUT /api/v1/max-memory", LIMITS[ticks / 50 % LIMITS.len()]),
                25 => ("POST /api/v1/snapshot", ""),
                _ => continue,
            };
            let (status, _) = client.http(line, body.as_bytes()).await?;
            ensure!(status == 200, "{line} gave {status}");
        }
        progress(format_args!("{:.0} MiB, {} descriptors", peak[0] / 1_048_576.0, peak[1]));
        peaks.push(peak);
    }
    Ok(peaks)
}
