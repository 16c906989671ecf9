//! Loading a value again while the old one serves.
//!
//! A refresh is a flight like any other load, so whatever changes the key keeps its result out. So
//! does the old value's expiry or eviction: a caller who then misses starts a load of its own, and
//! never waits for a job that may not run. The time of the next refresh is in the entry's timers.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::BoxFuture;
use super::flight::block_on;
use super::leader::Leader;
use super::pipeline::Pipeline;
use crate::engine::Access;
use crate::memory::Claim;
use crate::shard::{Header, Timers};
use crate::time::Moment;

/// A job that refreshes one key or one batch, for the spawner given to
/// [`LoadPolicy::refresh_after`](super::LoadPolicy::refresh_after). Spawn it as a future, or
/// [`run`](Self::run) it on a thread.
///
/// A spawner that is too busy may drop it: the next hit then makes another. Dropping it is a call
/// to the cache, so do not drop it inside one of the cache's [closures](crate::Cache#closures).
#[must_use = "a refresh does nothing unless it is polled or run"]
pub struct Refresh(BoxFuture<'static, ()>);

impl Refresh {
    /// Does the job on this thread.
    pub fn run(self) {
        block_on(self);
    }
}

impl Future for Refresh {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(context)
    }
}

impl fmt::Debug for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh").finish_non_exhaustive()
    }
}

/// `None` if no loader has set one.
fn refresh_time(header: Header) -> Option<Moment> {
    header.timers().map(|timers| timers.refresh).filter(|&time| time != Moment::NEVER)
}

impl<E: Send + Sync + 'static> Pipeline<E> {
    /// The duty to refresh a key, if a hit with this header should and no one else has it.
    pub(super) fn lead_refresh(&self, key: &[u8], header: Header) -> Option<Leader> {
        self.policy.refresh_age()?;
        let engine = &*self.cache.engine;
        let Some(time) = refresh_time(header) else {
            self.schedule_refresh(key);
            return None;
        };
        if !engine.env.time.has_reached(time) {
            return None;
        }
        // A refresh may have ended since the hit.
        let key = self.cache.key(key);
        let (mut shard, found) = engine.find_locked(key, Access::Peek);
        refresh_time(found?.header()).filter(|&time| engine.env.time.has_reached(time))?;
        let (flight, is_new) = shard.join_load(key.name());
        is_new.then(|| Leader::new(&self.cache, key, flight))
    }

    /// Gives a refresh time to a value that was stored without one.
    fn schedule_refresh(&self, key: &[u8]) {
        let (engine, key) = (&*self.cache.engine, self.cache.key(key));
        let (env, now) = (&engine.env, engine.env.time.now());
        let Some(refresh) = self.policy.refresh_time(key.hash, now) else { return };
        // If there is no room, the next hit tries again.
        _ = engine.write(key, 0, &mut |held, claim| {
            let shard = held.shard(engine.shard_of(key.hash)).expect("it is held");
            let found = shard.find(env, key, now);
            found.filter(|found| refresh_time(found.header()).is_none()).map_or(Ok(()), |found| {
                let timers = Timers { refresh, ..found.header().timers().unwrap_or_default() };
                shard.set_timers(found, timers, claim)
            })
        });
    }

    pub(super) fn spawn_refreshes(self: &Arc<Self>, due: impl IntoIterator<Item = Leader>) {
        let mut due = due.into_iter().peekable();
        while due.peek().is_some() {
            let batch = due.by_ref().take(self.backend.batch_size()).collect();
            self.policy.spawn(Refresh(Box::pin(Arc::clone(self).refresh(batch))));
        }
    }

    async fn refresh(self: Arc<Self>, mut leaders: Vec<Leader>) {
        // An attempt is taken for a failure from its start, so that a panic backs off too. A
        // success replaces the entry, and its timers with it.
        leaders.retain(|leader| self.back_off(leader, 1));
        if leaders.is_empty() {
            return;
        }
        leaders.iter_mut().for_each(Leader::count_as_refresh);
        let answers = self.fetch(&mut leaders).await;
        if answers.is_err() {
            // The wait counts from the failure, however long that took.
            leaders.iter().for_each(|leader| _ = self.back_off(leader, 0));
        }
        self.land(leaders, &answers);
    }

    /// Puts off the key's next refresh. False if the key has changed, so that this one is in vain.
    fn back_off(&self, leader: &Leader, new_attempts: u8) -> bool {
        let env = &self.cache.engine.env;
        let Some(mut shard) = leader.lock_if_current() else { return false };
        let now = env.time.now();
        let Some(found) = shard.find(env, leader.key(), now) else { return false };
        let timers = found.header().timers().unwrap_or_default();
        let attempts = timers.attempts + new_attempts;
        let refresh = now.after(self.policy.backoff_after(attempts));
        shard.set_timers(found, Timers { refresh, attempts, ..timers }, Claim::Ordinary).is_ok()
    }
}
