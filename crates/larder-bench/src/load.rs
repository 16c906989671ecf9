//! An open-loop load on the JSON service. Requests fall due on a fixed schedule, and latency is
//! counted from then, so a stall counts against every request that it delays.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use hdrhistogram::Histogram;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::client::Client;
use crate::report::{Table, progress};

const LONGEST_MESSAGE: usize = 500;

#[derive(clap::Args, Clone, Copy)]
pub struct Options {
    /// The server's HTTP port on loopback
    #[arg(long, default_value_t = 9090)]
    port: u16,
    /// Requests a second, half writes and half reads
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    #[arg(long, default_value_t = 2100, value_parser = value_parser!(u32).range(1..=86_400))]
    seconds: u32,
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u32).range(1..=1000))]
    connections: u32,
    /// Entries up to this old must still be there: a little under the server's TTL
    #[arg(long, default_value_t = 599)]
    kept_seconds: u32,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(options: &Options) -> Result<()> {
    let mut clients = Vec::new();
    for _ in 0..options.connections {
        clients.push(Client::connect(options.port).await?);
    }
    let start = Instant::now() + Duration::from_millis(100);
    let mut tasks = JoinSet::new();
    for (number, client) in (0..).zip(clients) {
        tasks.spawn(drive(client, *options, number, start));
    }
    let watcher = tokio::spawn(watch_memory(*options, start));
    let mut micros = Histogram::<u64>::new(3)?;
    let end = start + Duration::from_secs(u64::from(options.seconds) + 30);
    while let Some(result) =
        timeout_at(end, tasks.join_next()).await.context("the server fell 30 s behind")?
    {
        micros.add(result??)?;
    }

    let quantile = |quantile| micros.value_at_quantile(quantile) as f64 / 1e3;
    let millis = [micros.mean() / 1e3, quantile(0.999), quantile(0.99999), quantile(1.0)];
    let holds = millis[0] < 5.0 && millis[1] < 10.0 && millis[2] < 400.0;
    let mut table = Table::new([
        "a second",
        "requests",
        "mean, ms",
        "p99.9",
        "p99.999",
        "slowest",
        "limits hold",
    ]);
    let counts = [options.rate.to_string(), micros.len().to_string()];
    let verdict = String::from(if holds { "yes" } else { "no" });
    table.row(counts.into_iter().chain(millis.map(|time| format!("{time:.2}"))).chain([verdict]));
    table.print();
    watcher.await??.print();
    Ok(())
}

/// One connection's share. It alternates a write of a new entry with a read: of that entry, or of
/// any other of its own that must still be there.
async fn drive(
    mut client: Client,
    options: Options,
    number: u64,
    start: Instant,
) -> Result<Histogram<u64>> {
    let (rate, connections) = (u64::from(options.rate), u64::from(options.connections));
    let kept_rounds = u64::from(options.kept_seconds) * rate / connections / 2;
    let mut micros = Histogram::new_with_max(100_000_000, 3)?;
    let (mut rng, mut entry) = (fastrand::Rng::with_seed(number), Vec::new());
    let slots = (number..rate * u64::from(options.seconds)).step_by(connections as usize);
    for (turn, slot) in (0_u64..).zip(slots) {
        let due = start + Duration::from_secs_f64(slot as f64 / rate as f64);
        sleep_until(due).await;
        let (round, writes) = (turn / 2, turn % 2 == 0);
        let age = if writes || rng.bool() { 0 } else { rng.u64(..=round.min(kept_rounds)) };
        let id = (round - age) * connections + number;
        make_entry(id, &mut entry);
        if writes {
            let message = [format!(r#"{{"id":{id},"entry":"#).as_bytes(), &entry, b"}"].concat();
            let (status, _) = client.http("POST /cache", &message).await?;
            ensure!(status == 201, "writing {id} gave {status}");
        } else {
            let (status, body) = client.http(&format!("GET /cache/{id}"), b"").await?;
            ensure!(
                status == 200 && body == entry,
                "reading {id} gave {status} and the wrong body"
            );
        }
        micros.saturating_record(due.elapsed().as_micros() as u64);
    }
    Ok(micros)
}

/// JSON that depends only on `id`, and whose message is at most 500 bytes.
fn make_entry(id: u64, entry: &mut Vec<u8>) {
    let mut rng = fastrand::Rng::with_seed(id);
    entry.clear();
    entry.extend_from_slice(br#"{"text":""#);
    let start = entry.len();
    entry.resize(rng.usize(start..=LONGEST_MESSAGE - 32), 0);
    rng.fill(&mut entry[start..]);
    entry[start..].iter_mut().for_each(|byte| *byte = b'a' + *byte % 16);
    entry.extend_from_slice(br#""}"#);
}

async fn watch_memory(options: Options, start: Instant) -> Result<Table> {
    let mut table = Table::new(["second", "entries", "resident MiB"]);
    for step in 1..=14 {
        let second = f64::from(options.seconds) * f64::from(step) / 14.0;
        sleep_until(start + Duration::from_secs_f64(second)).await;
        let mut client = Client::connect(options.port).await?;
        let [entries, bytes] =
            client.gauges(["larder_entries", "process_resident_memory_bytes"]).await?;
        let figures = [second, entries, bytes / 1_048_576.0];
        progress(format_args!("{:.0} entries, {:.0} MiB", figures[1], figures[2]));
        table.row(figures.map(|figure| format!("{figure:.0}")));
    }
    Ok(table)
}
