//! One client of the soak. It alone writes its keys, so it knows what each read may return.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::time::Instant;

use crate::client::Client;
use crate::report::Table;
use crate::server::Ports;

const KEYS: usize = 20_000;
/// Over all of one worker's collections.
const MEMBERS: usize = 10_000;
/// The second does not declare its key, so it locks the whole cache.
const SCRIPTS: [(&str, &str); 2] = [
    ("return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))", "1"),
    ("return redis.call(unpack(ARGV))", "0"),
];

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
    /// The value or score of each member.
    members: Vec<Option<u32>>,
    started: Instant,
    tally: Tally,
}

/// Mostly under a kibibyte, and now and then up to two mebibytes. Half are random bytes, and half are
/// words from a vocabulary that the seed's top bits choose.
fn value_of(seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let longest = match rng.u32(..1000) {
        0 => 2 << 20,
        1..50 => 64 << 10,
        _ => 1 << 10,
    };
    let mut value = vec![0; rng.usize(..longest)];
    rng.fill(&mut value);
    if rng.bool() {
        for word in value.chunks_mut(8) {
            let mut letters = fastrand::Rng::with_seed(seed >> 48 << 8 | u64::from(word[0]));
            word.fill_with(|| letters.lowercase() as u8);
        }
    }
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
            members: vec![None; MEMBERS],
            started: Instant::now(),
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
                10..70 => self.write(id, &key).await?,
                70..100 => self.use_collection(id % MEMBERS).await?,
                _ => _ = self.read(id, &key).await?,
            }
        }
        Ok(self.tally)
    }

    async fn write(&mut self, id: usize, key: &str) -> Result<()> {
        // The vocabulary changes every ten seconds, and the dictionary with it.
        let seed = (self.started.elapsed().as_secs() / 10) << 48 | self.rng.u64(..1 << 48);
        let start = Instant::now();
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

    /// Writes, removes or checks one member of a hash or a sorted set, directly or from a script.
    async fn use_collection(&mut self, id: usize) -> Result<()> {
        let (key, member) = (format!("{}:collection:{}", self.number, id % 4), id.to_string());
        let (action, number) = (self.rng.usize(..5), self.rng.u32(..));
        let (text, is_hash) = (number.to_string(), id.is_multiple_of(2));
        let mut words = match (action, is_hash) {
            (0 | 1, true) => vec!["HSET", &key, &member, &text],
            (0 | 1, false) => vec!["ZADD", &key, &text, &member],
            (2, _) => vec![if is_hash { "HDEL" } else { "ZREM" }, &key, &member],
            _ => vec![if is_hash { "HGET" } else { "ZSCORE" }, &key, &member],
        };
        if let Some(&(script, keys)) = SCRIPTS.get(self.rng.usize(..4)) {
            if keys == "1" {
                words.swap(0, 1);
            }
            words.splice(..0, ["EVAL", script, keys]);
        }
        let words: Vec<_> = words.into_iter().map(str::as_bytes).collect();
        let (reply, known) = (self.redis.redis(&words).await?, &mut self.members[id]);
        match (action, reply) {
            (0 | 1, _) => (*known, self.tally.writes) = (Some(number), self.tally.writes + 1),
            (2, _) | (_, None) => *known = None,
            (_, Some(found)) => {
                let is_right = known.is_some_and(|known| known.to_string().as_bytes() == found);
                ensure!(is_right, "member {member} of {key} is wrong, or came back");
                self.tally.hits += 1;
            }
        }
        Ok(())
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
