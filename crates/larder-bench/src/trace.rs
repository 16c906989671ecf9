//! A recorded list of requests, each a key and its value's size.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;

use crate::keys;

/// For traces that give no sizes.
const USUAL_VALUE: u32 = 500;
const LARGEST_VALUE: u32 = 512 << 20;

pub struct Trace {
    /// Keys are numbered from zero.
    pub requests: Vec<u32>,
    pub sizes: Vec<u32>,
}

impl Trace {
    /// The name and path of each in a folder, in order.
    pub fn list(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
        let mut traces = Vec::new();
        for file in folder.read_dir().with_context(|| format!("cannot list {folder:?}"))? {
            let file = file?;
            let name = file.file_name().to_string_lossy().into_owned();
            if let Some(name) = name.trim_end_matches(".gz").strip_suffix(".txt") {
                traces.push((name.to_owned(), file.path()));
            }
        }
        ensure!(!traces.is_empty(), "{folder:?} holds no *.txt or *.txt.gz file");
        traces.sort();
        Ok(traces)
    }

    pub fn read(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let zipped = path.extension().is_some_and(|extension| extension == "gz");
        let bytes: Box<dyn Read> =
            if zipped { Box::new(flate2::read::MultiGzDecoder::new(file)) } else { Box::new(file) };
        let mut trace = Self { requests: Vec::new(), sizes: Vec::new() };
        let mut ids = HashMap::default();
        for (number, line) in (1_u64..).zip(BufReader::new(bytes).lines()) {
            let line = line?;
            let mut fields = line.split_whitespace();
            let Some(key) = fields.next() else { continue };
            let size = fields.next().and_then(|size| size.parse().ok());
            let size = size.filter(|&size| size <= LARGEST_VALUE && fields.next().is_none());
            let size = size.with_context(|| format!("line {number} is not a key and a size"))?;
            trace.requests.push(*ids.entry(key.to_owned()).or_insert_with(|| {
                trace.sizes.push(if size == 0 { USUAL_VALUE } else { size });
                trace.sizes.len() as u32 - 1
            }));
        }
        ensure!(!trace.requests.is_empty(), "it has no requests");
        Ok(trace)
    }

    pub fn largest_value(&self) -> usize {
        self.sizes.iter().max().map_or(0, |&size| size as usize)
    }

    /// With a write after each miss. Returns the percentage missed.
    pub fn replay_on(&self, cache: &larder::Cache) -> f64 {
        let zeroes = vec![0; self.largest_value()];
        self.replay(|id, size| {
            let key = keys::binary(id);
            let hit = cache.view(key, |value| assert_eq!(value.len(), size)).is_some();
            if !hit && size <= cache.max_value_len() {
                cache.set(key, &zeroes[..size]).expect("the value fits");
            }
            hit
        })
    }

    /// `request` gets a key and its value's size, and says whether it was a hit.
    pub fn replay(&self, mut request: impl FnMut(u32, usize) -> bool) -> f64 {
        let misses =
            self.requests.iter().filter(|&&id| !request(id, self.sizes[id as usize] as usize));
        100.0 * misses.count() as f64 / self.requests.len() as f64
    }
}
