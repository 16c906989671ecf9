//! A recorded list of requests, each a key and its value's size.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;

/// For traces that give no sizes.
const USUAL_VALUE: u32 = 500;
const LARGEST_VALUE: u32 = 512 << 20;

pub struct Trace {
    /// Keys are numbered from zero.
    pub requests: Vec<u32>,
    pub sizes: Vec<u32>,
}

impl Trace {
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

    /// `request` gets a key and its value's size, and says whether it was a hit.
    pub fn replay(&self, mut request: impl FnMut(u32, usize) -> bool) -> f64 {
        let misses =
            self.requests.iter().filter(|&&id| !request(id, self.sizes[id as usize] as usize));
        100.0 * misses.count() as f64 / self.requests.len() as f64
    }
}
