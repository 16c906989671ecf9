//! Turns a recipe into calls.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use fastrand::Rng;

use super::checked::{Change, Checked, LONGEST_VALUE, Write, promised};
use super::model::{Deadline, Id};
use super::recipe::{Call, Kind, Lifetime, Phase, Recipe, Victims, log_uniform, working_set};

/// A phase ends when it has stored its working set this many times, not counting entries that are
/// removed at once, or when it has done `PHASE_WORK`.
const TURNOVERS: usize = 5;
/// In units of about one small write.
const PHASE_WORK: usize = 250_000;
const TICKS_PER_TURNOVER: usize = 8;

pub struct Workload<'a> {
    cache: Checked,
    rng: Rng,
    phase: &'a Phase,
    working_set: usize,
    /// Keys in order of age. Some have no entry any more.
    keys: VecDeque<Id>,
    /// Keys to remove, each after a number of writes.
    removals: BinaryHeap<Reverse<(usize, Id)>>,
    writes: usize,
    strided_removals: usize,
    /// The kind being written, and how many more of it.
    run: (usize, usize),
    stored: usize,
    work: usize,
}

impl<'a> Workload<'a> {
    pub fn run(recipe: &'a Recipe) {
        let mut workload = Self {
            cache: Checked::new(recipe),
            rng: Rng::with_seed(!recipe.seed),
            phase: &recipe.phases[0],
            working_set: 0,
            keys: VecDeque::new(),
            removals: BinaryHeap::new(),
            writes: 0,
            strided_removals: 0,
            run: (0, 0),
            stored: 0,
            work: 0,
        };
        for (number, phase) in recipe.phases.iter().enumerate() {
            workload.cache.phase = number;
            workload.run_phase(phase);
        }
        workload.cache.finish();
    }

    fn run_phase(&mut self, phase: &'a Phase) {
        let limit = phase.limit(self.cache.shards());
        (self.phase, self.working_set) = (phase, working_set(limit));
        // Overflowing a higher limit, or none, would take too much memory.
        let hovers = phase.hovers || limit != Some(self.working_set);
        if hovers {
            self.cache.catch_up();
            self.stay_below_80_percent(&[]);
        }
        let evictions = self.cache.evictions();
        self.cache.resize(limit);
        (self.run, self.stored, self.work) = ((0, 0), 0, 0);
        let mut ticks = 0;
        while self.stored < TURNOVERS * self.working_set && self.work < PHASE_WORK {
            self.step(hovers);
            if self.stored * TICKS_PER_TURNOVER / self.working_set > ticks {
                ticks += 1;
                self.cache.tick();
                if phase.sweeps {
                    self.cache.sweep();
                }
            }
        }
        assert!(!hovers || self.cache.evictions() == evictions, "evicted below 80%");
    }

    fn step(&mut self, hovers: bool) {
        let mut call = self.phase.calls[self.rng.usize(..self.phase.calls.len())];
        // Loads are costly, so they are kept for a cache that has had time to fill and fragment.
        if call == Call::LoadSnapshot && self.stored < self.working_set {
            call = Call::Set;
        }
        let writes = self.plan(call);
        if hovers {
            self.stay_below_80_percent(&writes);
        }
        if !writes.is_empty() {
            self.cache.write(call, &writes);
        }
        self.count_call();
        while let Some(&Reverse((_, id))) = self.removals.peek().filter(|r| r.0.0 <= self.writes) {
            self.removals.pop();
            self.remove(id);
        }
        if self.rng.u32(..100) < self.phase.read_percent
            && let Some(id) = self.earlier_key()
        {
            self.cache.read(id);
            self.count_call();
        }
    }

    /// The writes of one call, to distinct keys.
    fn plan(&mut self, call: Call) -> Vec<Write> {
        let count = match call {
            Call::SetMany | Call::Transaction | Call::TransactionAll => {
                log_uniform(&mut self.rng, 1, 64)
            }
            Call::LoadSnapshot => log_uniform(&mut self.rng, 1, 2000),
            _ => 1,
        };
        // A few transactions pass the third of the limit beyond which they may be refused.
        let most = self.working_set / if self.rng.u8(..8) == 0 { 2 } else { 3 };
        let (mut writes, mut size) = (Vec::<Write>::new(), 0);
        for _ in 0..count {
            let kind = self.next_kind();
            let Some(write) = self.draw_write(call, kind) else { continue };
            let cost = self.cache.model.cost_of(write.id, self.cache.outcome(write));
            size += cost;
            if size > most {
                break;
            } else if call != Call::LoadSnapshot && writes.iter().any(|other| other.id == write.id)
            {
                continue;
            }
            self.note_write(write, kind.lifetime, cost);
            writes.push(write);
        }
        // A snapshot takes a second cache and two checksums, which a debug build is slow at.
        if call == Call::LoadSnapshot {
            self.work += 200 + size.min(most) / 32;
        }
        writes
    }

    fn next_kind(&mut self) -> Kind {
        let (kinds, (mut at, mut left)) = (&self.phase.kinds, self.run);
        if left == 0 {
            let next = if self.phase.interleaved { at + 1 } else { self.rng.usize(..kinds.len()) };
            at = next % kinds.len();
            left = kinds[at].run;
        }
        self.run = (at, left - 1);
        kinds[at]
    }

    fn draw_write(&mut self, call: Call, kind: Kind) -> Option<Write> {
        let rewrite_percent = match call {
            Call::GetOrLoad | Call::LoadSnapshot => 0,
            Call::Touch => 100,
            Call::Append => 70,
            _ => self.phase.rewrite_percent,
        };
        let earlier = self.earlier_key().filter(|_| self.rng.u32(..100) < rewrite_percent);
        let id = earlier.unwrap_or_else(|| self.cache.model.new_key(kind.keys.draw(&mut self.rng)));
        let old_len = self.cache.entry(id).map(|entry| entry.value_len);
        let longest = (self.working_set / 4).min(LONGEST_VALUE);
        let len = kind.values.draw(&mut self.rng).min(longest);
        let is_locked = matches!(call, Call::Update | Call::Transaction | Call::TransactionAll);
        let edit = if is_locked && old_len.is_some() { self.rng.u8(..4) } else { u8::MAX };
        let change = if call == Call::Append || edit == 0 {
            // A value from before the cache shrank may be too long to append to.
            let most = len.min(longest.checked_sub(old_len.unwrap_or(0))?);
            Change::Append(if self.rng.bool() { most } else { most / 100 })
        } else if call == Call::Touch || edit == 1 {
            Change::Touch
        } else {
            Change::Set(len)
        };
        let deadline = match (change, kind.lifetime) {
            _ if call == Call::SetMany => Deadline::Never,
            (_, Lifetime::Ticks(most)) => Deadline::Tick(self.cache.now + self.rng.u64(1..=most)),
            (Change::Touch, _) if self.rng.bool() => Deadline::Distant,
            _ => Deadline::Never,
        };
        Some(Write { id, change, deadline })
    }

    fn note_write(&mut self, write: Write, lifetime: Lifetime, cost: usize) {
        let old_cost = self.cache.model.cost_of(write.id, self.cache.model.get(write.id));
        self.writes += 1;
        self.work += 1 + cost / 8192;
        match lifetime {
            Lifetime::RemovedAtOnce => return self.removals.push(Reverse((0, write.id))),
            Lifetime::RemovedAfter(n) => self.removals.push(Reverse((self.writes + n, write.id))),
            Lifetime::Lasting | Lifetime::Ticks(_) => {}
        }
        if old_cost == 0 {
            self.keys.push_back(write.id);
        }
        let is_whole = matches!(write.change, Change::Set(_));
        self.stored += if is_whole { cost } else { cost - old_cost };
    }

    /// Leans to recent keys, which are more likely to have an entry still.
    fn earlier_key(&mut self) -> Option<Id> {
        let count = Some(self.keys.len()).filter(|&count| count > 0)?;
        let age = match self.rng.bool() {
            true => self.rng.usize(1..=count),
            false => log_uniform(&mut self.rng, 1, count),
        };
        Some(self.keys[count - age])
    }

    fn stay_below_80_percent(&mut self, writes: &[Write]) {
        // A victim may be one of the keys to be written, which changes what the writes add.
        loop {
            let ceiling = promised(self.working_set) - self.cache.growth(writes);
            if self.cache.model.live() < ceiling {
                return;
            }
            while self.cache.model.live() >= ceiling {
                let victim = self.next_victim();
                self.remove(victim);
            }
        }
    }

    fn next_victim(&mut self) -> Id {
        let count = self.keys.len().max(1);
        let victim = match self.phase.victims {
            Victims::Oldest => self.keys.pop_front(),
            Victims::Newest => self.keys.pop_back(),
            Victims::Random => self.keys.swap_remove_back(self.rng.usize(..count)),
            Victims::Largest => None,
            Victims::Strided { keep, remove } => {
                self.strided_removals += 1;
                if self.strided_removals.is_multiple_of(remove) {
                    self.keys.rotate_left(keep % count);
                }
                self.keys.pop_front()
            }
        };
        victim.unwrap_or_else(|| self.cache.model.largest().expect("something is live").1)
    }

    fn remove(&mut self, id: Id) {
        if self.cache.model.get(id).is_some() {
            self.cache.remove(id);
            self.count_call();
        }
    }

    /// The statistics that follow each call visit every shard.
    fn count_call(&mut self) {
        self.work += 1 + self.cache.shards() / 12;
    }
}
