//! One client of the soak. It alone writes its keys, so it knows what each read may return.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::time::Instant;

use crate::client::Client;
use crate::report::Table;
use crate::server::Ports;

const KEYS: usize = 20_000;

#[derive(Default)]
pub struct Tally {
    writes: u64,
    hits: u64,
    misses: u64,
    dropped: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.writes += other.writes;
        self.hits += other.hits;
        self.misses += other.misses;
        self.dropped += other.dropped;
    }

    pub fn table(&self) -> Table {
        let mut table = Table::new(["writes", "hits checked", "misses", "connections dropped"]);
        table.row([self.writes, self.hits, self.misses, self.dropped].map(|n| n.to_string()));
        table
    }
}

/// What was last written under a key.
#[derive(Clone, Copy)]
struct Written {
    seed: u64,
    /// The latest that the server can have set the deadline.
    gone_by: Option<Instant>,
}

pub struct Worker {
    number: u32,
    ports: Ports,
    http: Client,
    redis: Client,
    rng: fastrand::Rng,
    written: Vec<Option<Written>>,
    tally: Tally,
}

/// Mostly under a kibibyte, and now and then up to two mebibytes.
fn value_of(seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let longest = match rng.u32(..1000) {
        0 => 2 << 20,
        1..50 => 64 << 10,
        _ => 1 << 10,
    };
    let mut value = vec![0; rng.usize(..longest)];
    rng.fill(&mut value);
    value
}

impl Worker {
    pub(super) async fn connect(ports: Ports, number: u32) -> Result<Self> {
        Ok(Self {
            number,
            ports,
            http: Client::connect(ports.http).await?,
            redis: Client::connect(ports.redis).await?,
            rng: fastrand::Rng::with_seed(number.into()),
            written: vec![None; KEYS],
            tally: Tally::default(),
        })
    }

    pub async fn run(mut self, end: Instant) -> Result<Tally> {
        while Instant::now() < end {
            // Low numbers come up more often, so that some entries are in steady use.
            let among = KEYS >> self.rng.u32(..10);
            let id = self.rng.usize(..among);
            let key = format!("{}:{id}", self.number);
            match self.rng.u32(..200) {
                0 => self.hang_up(&key).await?,
                1..10 => self.remove(id, &key).await?,
                10..80 => self.write(id, &key).await?,
                _ => _ = self.read(id, &key).await?,
            }
        }
        Ok(self.tally)
    }

    async fn write(&mut self, id: usize, key: &str) -> Result<()> {
        let (seed, start) = (self.rng.u64(..), Instant::now());
        let value = value_of(seed);
        let ttl = [None, Some(self.rng.u64(1..100)), Some(self.rng.u64(100..60_000))];
        let ttl = ttl[self.rng.usize(..ttl.len())];
        if self.rng.bool() {
            let ttl = ttl.map_or("none".into(), |millis| format!("{millis}ms"));
            let line = format!("PUT /api/v1/cache/{key}?ttl={ttl}");
            let (status, _) = self.http.http(&line, &value).await?;
            ensure!(status == 201, "{line} gave {status}");
        } else {
            let millis = ttl.map(|millis| millis.to_string());
            let mut words = vec![&b"SET"[..], key.as_bytes(), &value];
            words.extend(millis.iter().flat_map(|millis| [b"PX", millis.as_bytes()]));
            ensure!(self.redis.redis(&words).await? == Some(b"OK"), "SET {key} failed");
        }
        let after = |moment| ttl.map(|millis| moment + Duration::from_millis(millis));
        self.written[id] = Some(Written { seed, gone_by: after(Instant::now()) });
        self.tally.writes += 1;
        if self.rng.u32(..4) == 0 && !self.read(id, key).await? {
            // A deadline is rounded down to a millisecond.
            let now = Instant::now() + Duration::from_millis(1);
            ensure!(after(start).is_some_and(|due| due <= now), "{key} was not readable at once");
        }
        Ok(())
    }

    /// Says whether it was a hit.
    async fn read(&mut self, id: usize, key: &str) -> Result<bool> {
        let asked = Instant::now();
        let found = if self.rng.bool() {
            match self.http.http(&format!("GET /api/v1/cache/{key}"), b"").await? {
                (200, body) => Some(body),
                (404, _) => None,
                (status, _) => bail!("reading {key} gave {status}"),
            }
        } else {
            self.redis.redis(&[b"GET", key.as_bytes()]).await?
        };
        let Some(found) = found else {
            // What has gone must not come back.
            self.written[id] = None;
            self.tally.misses += 1;
            return Ok(false);
        };
        let Some(Written { seed, gone_by }) = self.written[id] else { bail!("{key} came back") };
        ensure!(found == value_of(seed), "{key} has the wrong value");
        ensure!(gone_by.is_none_or(|gone| asked < gone), "{key} outlived its deadline");
        self.tally.hits += 1;
        Ok(true)
    }

    async fn remove(&mut self, id: usize, key: &str) -> Result<()> {
        self.written[id] = None;
        self.redis.redis(&[b"DEL", key.as_bytes()]).await.map(drop)
    }

    /// Leaves a write unfinished, which must change nothing, or a reply unread.
    async fn hang_up(&mut self, key: &str) -> Result<()> {
        let (is_http, writes) = (self.rng.bool(), self.rng.bool());
        let port = if is_http { self.ports.http } else { self.ports.redis };
        let (mut client, value) = (Client::connect(port).await?, value_of(self.rng.u64(..)));
        match (is_http, writes) {
            (true, true) => client.write_http(&format!("PUT /api/v1/cache/{key}"), &value)?,
            (true, false) => client.write_http(&format!("GET /api/v1/cache/{key}"), b"")?,
            (false, true) => client.write_redis(&[b"SET", key.as_bytes(), &value])?,
            (false, false) => client.write_redis(&[b"GET", key.as_bytes()])?,
        }
        self.tally.dropped += 1;
        client.abandon(if writes { self.rng.usize(1..=value.len() + 1) } else { 0 }).await
    }
}
