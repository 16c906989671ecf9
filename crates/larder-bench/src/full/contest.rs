//! Contenders that are alive together, evict steadily, and get the same requests.

use anyhow::{Result, ensure};

use super::contender::Contender;
use crate::passes::interleave;
use crate::report::progress;
use crate::workloads::zipf;

const ZIPF_KEYS: usize = 40_000_000;
/// Requests in each round of warming.
const ROUND: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Zipf,
    /// Each key once, and never seen before.
    New,
}

pub struct Contest {
    contenders: Vec<Contender>,
    traffic: Traffic,
    ids: Box<dyn Iterator<Item = u32>>,
}

impl Contest {
    /// Serves the traffic until each contender has been written twice over, so that its policy has
    /// had a whole cache's worth of evictions to settle in.
    pub fn warmed(contenders: Vec<Contender>, traffic: Traffic) -> Result<Self> {
        let mut ids: Box<dyn Iterator<Item = u32>> = match traffic {
            Traffic::Zipf => Box::new(zipf(ZIPF_KEYS, 0).map(|id| id as u32)),
            Traffic::New => Box::new(0..),
        };
        let mut writes_left: Vec<_> = contenders.iter().map(|each| 2 * each.room).collect();
        while let Some(most @ 1..) = writes_left.iter().max() {
            progress(format_args!("warming: {most} writes to go"));
            let round: Vec<_> = ids.by_ref().take(ROUND).collect();
            for (contender, left) in contenders.iter().zip(&mut writes_left) {
                // Two threads reach both caches of a contender that has one for each.
                *left = left.saturating_sub(contender.serve(2, &round).1);
            }
        }
        contenders.iter().try_for_each(Contender::check_full)?;
        Ok(Self { contenders, traffic, ids })
    }

    /// For each contender, the medians of million requests a second and of the percentage missed.
    pub fn measure(
        &mut self,
        title: &str,
        threads: usize,
        passes: u32,
        requests: usize,
    ) -> Result<Vec<[f64; 2]>> {
        let prepare = |_| self.ids.by_ref().take(requests).collect();
        interleave(title, passes, &self.contenders, prepare, |contender, ids: &Vec<u32>| {
            let (rate, misses) = contender.serve(threads, ids);
            let is_possible = self.traffic != Traffic::New || misses == requests;
            ensure!(is_possible, "{} found keys that were never written", contender.title);
            Ok([rate, 100.0 * misses as f64 / requests as f64])
        })
    }
}
