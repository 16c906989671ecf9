//! Unions, intersections and differences, of sets and of sorted sets.
//!
//! A transaction lends one entry at a time. So a union is gathered in a draft, and the other two
//! copy one input and strike members out of it.

use larder::{Entry, Expiry, Transaction};

use super::access::{draft_of, shape_of, stored_score, view};
use super::leased::Leased;
use super::packed::{Collection, EMPTY, Record, Scored, Shape, edit};
use super::storage::Draft;
use super::words::{self, Listing};
use crate::resp::call::{Args, Call, Failure, Kind, Outcome, SYNTAX, fail, integer, is, refuse};
use crate::resp::float;
use crate::resp::output::Output;
use crate::service::Service;
use crate::stats::Cause;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    List,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(word: &[u8]) -> Outcome<Self> {
        let all = [("sum", Self::Sum), ("min", Self::Min), ("max", Self::Max)];
        all.into_iter().find(|(name, _)| is(word, name)).map(|found| found.1).ok_or(SYNTAX)
    }

    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            _ => total,
        }
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
struct Input<'a> {
    key: &'a [u8],
    shape: Shape,
    len: usize,
    /// In bytes.
    size: usize,
    weight: f64,
    position: usize,
}

impl Input<'_> {
    fn open<'e>(&self, entry: &'e mut Entry<'_>) -> Outcome<Collection<'e>> {
        view(entry.peek(), self.shape)
    }
}

struct Request<'a> {
    service: &'a Service,
    /// Of the result.
    shape: Shape,
    operation: Operation,
    goal: Goal,
    inputs: Leased<'a, Input<'a>>,
    aggregate: Aggregate,
    has_scores: bool,
    limit: usize,
}

impl<'a> Request<'a> {
    fn add_input(&mut self, locked: &mut Transaction<'_>, key: &'a [u8]) -> Outcome {
        let mut entry = locked.entry(key);
        let found = entry.get();
        let shape = if found.map(Kind::of) == Some(Kind::Set) { Shape::Set } else { self.shape };
        let (input, position) = (view(found, shape)?, self.inputs.len());
        let (len, size) = (input.len(), input.as_bytes().len());
        Ok(self.inputs.push(Input { key, shape, len, size, weight: 1.0, position })?)
    }

    /// Different keys are bounded by the cache, but one that is named a million times could hold
    /// its shard for hours.
    fn check_repeats(&mut self) -> Outcome {
        const MOST_BYTES: u64 = 1 << 30;
        self.inputs.sort_unstable_by_key(|input| input.key);
        let repeats = self.inputs.windows(2).filter(|pair| pair[0].key == pair[1].key);
        if repeats.map(|pair| pair[0].size as u64).sum::<u64>() > MOST_BYTES {
            return refuse(Cause::TooLarge, "ERR the repeated input keys hold more than 1 GiB");
        }
        Ok(())
    }

    fn parse_options(&mut self, mut words: impl ExactSizeIterator<Item = &'a [u8]>) -> Outcome {
        const NOT_A_WEIGHT: Failure = Failure::fixed("ERR weight value is not a float");
        let weighs = self.operation != Operation::Difference && self.goal != Goal::Count;
        while let Some(word) = words.next() {
            if weighs && is(word, "weights") && words.len() >= self.inputs.len() {
                for (input, word) in self.inputs.iter_mut().zip(&mut words) {
                    input.weight = float::parse_score(word).ok_or(NOT_A_WEIGHT)?;
                }
            } else if weighs && is(word, "aggregate") {
                self.aggregate = Aggregate::parse(words.next().ok_or(SYNTAX)?)?;
            } else if self.goal == Goal::List && is(word, "withscores") {
                self.has_scores = true;
            } else if self.goal == Goal::Count && is(word, "limit") {
                self.limit = words::limit(words.next().ok_or(SYNTAX)?)?;
            } else {
                return Err(SYNTAX);
            }
        }
        Ok(())
    }

    fn union(&self, locked: &mut Transaction<'_>) -> Outcome<Draft<'a>> {
        let mut draft = Draft::new(self.service, self.shape, EMPTY)?;
        if self.goal != Goal::Store {
            draft.lift_limit();
        }
        for input in self.inputs.iter() {
            for record in input.open(&mut locked.entry(input.key))?.records() {
                let record = record?;
                if self.shape == Shape::Set {
                    edit::update(&mut draft, record.member, |old| Ok(old.is_none().then_some([])))?;
                    continue;
                }
                let score = zero_if_nan(record.score() * input.weight);
                edit::update(&mut draft, record.member, |old| {
                    let total = old.map(|old| self.aggregate.apply(Record::score_in(old), score));
                    let total = total.unwrap_or(score);
                    let stores = self.goal == Goal::Store;
                    Ok(Some(if stores { stored_score(total) } else { total.to_le_bytes() }))
                })?;
            }
        }
        Ok(draft)
    }

    /// `members` start as all of the first input, and end as the result.
    fn intersect(&self, locked: &mut Transaction<'_>, members: &mut Members<'_>) -> Outcome {
        for scored in members.iter_mut() {
            scored.score = zero_if_nan(scored.score * self.inputs[0].weight);
        }
        for input in &self.inputs[1..] {
            let mut entry = locked.entry(input.key);
            let other = input.open(&mut entry)?;
            members.try_retain(|scored| -> Outcome<bool> {
                let Some(found) = other.get(scored.member)? else { return Ok(false) };
                scored.score = self.aggregate.apply(scored.score, found.score() * input.weight);
                Ok(true)
            })?;
        }
        Ok(())
    }

    /// As [`Self::intersect`]. Each input costs as much as the smaller of it and the first.
    fn subtract(
        &self,
        locked: &mut Transaction<'_>,
        first: Collection<'_>,
        members: &mut Members<'_>,
    ) -> Outcome {
        // No member has this score, so it can mark those that go.
        const STRUCK: f64 = f64::NAN;
        for input in &self.inputs[1..] {
            let mut entry = locked.entry(input.key);
            let other = input.open(&mut entry)?;
            if other.len() >= members.len() {
                members.try_retain(|scored| other.get(scored.member).map(|got| got.is_none()))?;
                continue;
            }
            for record in other.records() {
                if let Some(own) = first.get(record?.member)?
                    && let Ok(at) = members.binary_search_by_key(&own.place, |scored| scored.place)
                {
                    members[at].score = STRUCK;
                }
            }
        }
        members.try_retain(|scored| Ok(!scored.score.is_nan()))
    }

    fn answer(&mut self, locked: &mut Transaction<'_>, to: &[u8], out: &mut Output) -> Outcome {
        self.check_repeats()?;
        // Smallest first, which is also the order in which Redis adds up scores.
        let commutes = self.operation != Operation::Difference;
        self.inputs.sort_unstable_by_key(|input| (commutes.then_some(input.len), input.position));
        let mut draft = match (self.operation, self.inputs[0]) {
            (Operation::Union, _) => self.union(locked)?,
            (_, first) => {
                let mut entry = locked.entry(first.key);
                Draft::new(self.service, first.shape, first.open(&mut entry)?.as_bytes())?
            }
        };
        if (self.operation, self.goal) == (Operation::Union, Goal::Store) {
            return Ok(out.integer(draft.store(&mut locked.entry(to), Expiry::Never)?));
        }
        let (base, mut members) = (draft.collection()?, Leased::new(&self.service.budget));
        members.reserve(base.len())?;
        for record in base.records() {
            members.push(record?.scored())?;
        }
        match self.operation {
            Operation::Union => {}
            Operation::Intersection => self.intersect(locked, &mut members)?,
            Operation::Difference => self.subtract(locked, base, &mut members)?,
        }
        match self.goal {
            Goal::Count if self.limit > 0 => out.integer(members.len().min(self.limit)),
            Goal::Count => out.integer(members.len()),
            Goal::Store => {
                let mut result = draft_of(self.service, self.shape, &members)?;
                out.integer(result.store(&mut locked.entry(to), Expiry::Never)?);
            }
            Goal::List if self.shape == Shape::Set => {
                out.set(members.len());
                members.iter().for_each(|scored| out.bulk(scored.member));
            }
            Goal::List => {
                members.sort_unstable();
                Listing::new(out, self.has_scores).scored(out, &members);
            }
        }
        Ok(())
    }
}

type Members<'a> = Leased<'a, Scored<'a>>;

/// Where a command's input keys start, and how many there are.
fn locate_inputs(name: &str, args: Args<'_>, shape: Shape, goal: Goal) -> Outcome<(usize, usize)> {
    let at = 1 + usize::from(goal == Goal::Store);
    let most = args.len() - at - 1;
    match (shape, goal) {
        (Shape::Set, Goal::Count) => match words::key_count(&args[at])? {
            count if count <= most => Ok((at + 1, count)),
            _ => fail("ERR Number of keys can't be greater than number of args"),
        },
        (Shape::Set, _) => Ok((at, most + 1)),
        _ => match integer(&args[at])? {
            ..1 => fail(format!("ERR at least 1 input key is needed for '{name}' command")),
            count if count <= most as i64 => Ok((at + 1, count as usize)),
            _ => Err(SYNTAX),
        },
    }
}

/// SUNION, SINTER, SDIFF, ZUNION, ZINTER and ZDIFF, with their STORE and CARD forms.
pub fn combine(call: &mut Call<'_, '_>) -> Outcome {
    let (name, args, shape, service) = (call.name, call.args, shape_of(call), call.service);
    let operation = match name {
        _ if name.contains("union") => Operation::Union,
        _ if name.contains("inter") => Operation::Intersection,
        _ => Operation::Difference,
    };
    let goal = match name {
        _ if name.ends_with("store") => Goal::Store,
        _ if name.ends_with("card") => Goal::Count,
        _ => Goal::List,
    };
    let (first, count) = locate_inputs(name, args, shape, goal)?;
    let (keys, options) = (args.from(first).take(count), args.from(first + count));
    let (inputs, aggregate) = (Leased::new(&service.budget), Aggregate::Sum);
    let mut request =
        Request { service, shape, operation, goal, inputs, aggregate, has_scores: false, limit: 0 };
    // Redis checks the options before the types for sets, and after them for sorted sets.
    if shape == Shape::Set {
        request.parse_options(options.clone())?;
    }
    let target = args.get(1).filter(|_| goal == Goal::Store);
    call.db.several(keys.clone().chain(target), |locked| {
        keys.into_iter().try_for_each(|key| request.add_input(locked, key))?;
        request.parse_options(options)?;
        request.answer(locked, target.unwrap_or_default(), call.out)
    })
}
