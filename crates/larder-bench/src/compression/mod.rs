//! What compression saves and costs, on real records. No figure is of a record that a dictionary was
//! trained on, except for misses, where the server is left to itself.

mod served;

use std::hint::black_box;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use larder::Cache;

use crate::keys;
use crate::passes::interleave;
use crate::report::Table;

const LIMIT: usize = 64 << 20;
/// An entry's share of the index, as the promises count it.
const INDEX_BYTES: usize = 12;

#[derive(clap::Args)]
pub struct Options {
    /// Files named *.ndjson or *.ndjson.gz, with one record a line
    folder: PathBuf,
    #[command(flatten)]
    served: served::Options,
}

type Record = Vec<u8>;

/// Its records are in a random order.
struct Set {
    name: String,
    records: Vec<Record>,
}

impl Set {
    fn new(name: &str, mut records: Vec<Record>) -> Self {
        fastrand::Rng::with_seed(0).shuffle(&mut records);
        Self { name: name.into(), records }
    }

    fn read(path: &Path, name: &str) -> Result<Self> {
        let mut bytes = std::fs::read(path)?;
        if path.extension().is_some_and(|extension| extension == "gz") {
            flate2::read::MultiGzDecoder::new(&std::mem::take(&mut bytes)[..])
                .read_to_end(&mut bytes)?;
        }
        let lines = bytes.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let records: Vec<_> = lines.filter(|line| !line.is_empty()).map(Record::from).collect();
        ensure!(records.len() >= 3, "it has fewer than three records");
        Ok(Self::new(name, records))
    }

    /// A third to learn from, and the rest to measure.
    fn split(&self) -> (&[Record], &[Record]) {
        self.records.split_at(self.records.len() / 3)
    }
}

/// It has no sweeper, so it learns only when it is told to.
struct Subject {
    cache: Cache,
    written: u32,
}

impl Subject {
    fn new(compresses: bool) -> Result<Self> {
        let builder = Cache::builder().max_memory(LIMIT).sweep_interval(None);
        Ok(Self { cache: builder.compression(compresses).build()?, written: 0 })
    }

    /// Writes as if the sweeper kept up.
    fn learn(&mut self, records: &[Record]) -> Result<()> {
        let mut bytes = 0;
        for record in records {
            self.write(std::slice::from_ref(record))?;
            bytes += record.len();
            if bytes >= 256 << 10 {
                (bytes, _) = (0, self.cache.sweep());
            }
        }
        // The second finds that no more samples are coming.
        (0..2).for_each(|_| _ = self.cache.sweep());
        Ok(())
    }

    fn write(&mut self, records: &[Record]) -> Result<()> {
        for record in records {
            self.cache.set(keys::binary(self.written), record)?;
            self.written += 1;
        }
        Ok(())
    }

    /// Writes new entries, checks them, and returns the mean of their bytes.
    fn measure(&mut self, records: &[Record]) -> Result<f64> {
        let (first, mut bytes) = (self.written, 0);
        for (id, record) in (first..).zip(records) {
            self.write(std::slice::from_ref(record))?;
            let read = self
                .cache
                .read(keys::binary(id), |got| (got.value() == record, got.memory_usage()));
            bytes += read.filter(|(is_same, _)| *is_same).context("a value is wrong")?.1;
        }
        Ok(bytes as f64 / records.len() as f64)
    }
}

fn plain_bytes(records: &[Record]) -> Result<f64> {
    Subject::new(false)?.measure(records)
}

pub fn run(options: &Options) -> Result<()> {
    let (mut sets, folder) = (Vec::new(), &options.folder);
    for file in folder.read_dir().with_context(|| format!("cannot read {folder:?}"))? {
        let path = file?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if let Some(name) = name.trim_end_matches(".gz").strip_suffix(".ndjson") {
            sets.push(Set::read(&path, name).with_context(|| format!("cannot use {path:?}"))?);
        }
    }
    ensure!(!sets.is_empty(), "{folder:?} has no file named *.ndjson or *.ndjson.gz");
    sets.sort_by(|a, b| a.name.cmp(&b.name));
    let mixed = Set::new("all mixed", sets.iter().flat_map(|set| set.records.clone()).collect());
    sizes(&sets, &mixed)?.print();
    times(&sets)?.print();
    served::run(&options.served, &mixed.records)
}

fn sizes(sets: &[Set], mixed: &Set) -> Result<Table> {
    let headings =
        ["", "value, bytes", "entry", "compressed", "entries", "after drift", "fixed, KiB"];
    let (mut table, mut log_sum) = (Table::new(headings), 0.0);
    for (at, set) in sets.iter().chain([mixed]).enumerate() {
        let ((seen, unseen), mut fresh, mut drifted) =
            (set.split(), Subject::new(true)?, Subject::new(true)?);
        fresh.learn(seen)?;
        let fixed = fresh.cache.stats().compression.overhead_bytes >> 10;
        drifted.learn(&sets[(at + sets.len() - 1) % sets.len()].records)?;
        let (early, late) = set.records.split_at(set.records.len() * 2 / 3);
        drifted.learn(early)?;
        let (plain, compressed) = (plain_bytes(unseen)?, fresh.measure(unseen)?);
        if at == sets.len() {
            let mean = format!("{:.2}x", f64::exp(log_sum / sets.len() as f64));
            table.row(["geometric mean", "", "", "", &mean, "", ""]);
        }
        log_sum += f64::ln(plain / compressed);
        table.row([
            set.name.clone(),
            format!("{:.0}", plain - (8 + 16 + INDEX_BYTES) as f64),
            format!("{plain:.0}"),
            format!("{compressed:.0}"),
            format!("{:.2}x", plain / compressed),
            format!("{:.2}x", plain_bytes(late)? / drifted.measure(late)?),
            fixed.to_string(),
        ]);
    }
    Ok(table)
}

/// Each record is written to a key that has a value, and then each is read.
fn times(sets: &[Set]) -> Result<Table> {
    let mut table = Table::new(["ns", "set", "compressing", "get", "decompressing"]);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut random = |len| {
        let records = (0..30_000).map(|_| (0..len).map(|_| rng.u8(..)).collect()).collect();
        Set::new(&format!("{len} random bytes"), records)
    };
    for set in sets.iter().chain(&[random(100), random(400)]) {
        let ((seen, unseen), mut subjects) =
            (set.split(), [Subject::new(false)?, Subject::new(true)?]);
        for subject in &mut subjects {
            subject.learn(seen)?;
        }
        let time = |Subject { cache, written }: &Subject, (): &()| {
            let (start, mut buffer) = (Instant::now(), Vec::new());
            for (id, record) in (*written..).zip(unseen) {
                cache.set(keys::binary(id), record)?;
            }
            let middle = Instant::now();
            for id in (*written..).take(unseen.len()) {
                ensure!(cache.get_into(keys::binary(id), black_box(&mut buffer)), "a get missed");
            }
            Ok([middle - start, middle.elapsed()]
                .map(|all| all.as_nanos() as f64 / unseen.len() as f64))
        };
        let times = interleave(&set.name, 41, &subjects, |_| (), time)?;
        let cells =
            [times[0][0], times[1][0], times[0][1], times[1][1]].map(|ns| format!("{ns:.0}"));
        table.row([set.name.clone()].into_iter().chain(cells));
    }
    Ok(table)
}
