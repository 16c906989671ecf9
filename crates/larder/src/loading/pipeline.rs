//! What raw and typed loaders share: from a hit or a miss to the source, and back to the caller.

use std::sync::Arc;

use super::backend::{Answers, Backend};
use super::flight::{Caller, Outcome, block_on};
use super::leader::{Leader, Met, Read};
use super::{Answer, LoadError, LoadPolicy};
use crate::removal::Deferral;
use crate::{Cache, Error};

/// What a caller gets for one key.
pub(super) type Lookup<T, E> = Result<Option<T>, LoadError<E>>;

pub(super) struct Pipeline<E> {
    pub cache: Cache,
    pub policy: LoadPolicy,
    pub backend: Box<dyn Backend<E>>,
}

/// One key of a call.
struct Request<'k, T, E> {
    key: &'k [u8],
    result: Option<Lookup<T, E>>,
}

impl<E: Send + Sync + 'static> Pipeline<E> {
    pub(super) fn new(
        cache: Cache,
        policy: LoadPolicy,
        backend: impl Backend<E> + 'static,
    ) -> Result<Arc<Self>, Error> {
        policy.check(&cache)?;
        Ok(Arc::new(Self { cache, policy, backend: Box::new(backend) }))
    }

    pub(super) fn get<T>(self: &Arc<Self>, key: &[u8], read: &impl Read<T>) -> Lookup<T, E> {
        match self.hit_one(key, read) {
            Some(value) => Ok(Some(value)),
            None => block_on(self.load_one(key, Caller::this_thread(), read)),
        }
    }

    pub(super) async fn get_async<T>(
        self: &Arc<Self>,
        key: &[u8],
        read: &impl Read<T>,
    ) -> Lookup<T, E> {
        if let Some(value) = self.hit_one(key, read) {
            return Ok(Some(value));
        }
        self.load_one(key, Caller::Task, read).await
    }

    pub(super) async fn get_many<T>(
        self: &Arc<Self>,
        keys: &[impl AsRef<[u8]>],
        caller: Caller,
        read: &impl Read<T>,
    ) -> Vec<Lookup<T, E>> {
        let (mut requests, mut due) = (Vec::with_capacity(keys.len()), Vec::new());
        for key in keys.iter().map(AsRef::as_ref) {
            let result = self.hit(key, read, &mut due).map(|value| Ok(Some(value)));
            requests.push(Request { key, result });
        }
        self.spawn_refreshes(due);
        for batch in requests.chunks_mut(self.backend.batch_size()) {
            self.load(batch, caller, read).await;
        }
        requests.into_iter().map(|request| request.result.expect(ANSWERED)).collect()
    }

    fn hit_one<T>(self: &Arc<Self>, key: &[u8], read: &impl Read<T>) -> Option<T> {
        let mut due = Vec::new();
        let value = self.hit(key, read, &mut due);
        self.spawn_refreshes(due);
        value
    }

    /// The cached value. If it needs a refresh, that is added to `due`.
    fn hit<T>(&self, key: &[u8], read: &impl Read<T>, due: &mut Vec<Leader>) -> Option<T> {
        let cache = &self.cache;
        let timed = self.policy.refresh_age().and_then(|_| cache.engine.read_timed(cache.key(key)));
        let (bytes, header) =
            timed.or_else(|| cache.read(key, |entry| (entry.value().to_vec(), entry.header())))?;
        let value = cache.read_or_discard(key, bytes, read)?;
        due.extend(self.lead_refresh(key, header));
        Some(value)
    }

    async fn load_one<T>(&self, key: &[u8], caller: Caller, read: &impl Read<T>) -> Lookup<T, E> {
        let mut request = [Request { key, result: None }];
        self.load(&mut request, caller, read).await;
        request[0].result.take().expect(ANSWERED)
    }

    /// Answers the requests that have no result yet.
    ///
    /// A round loads all the keys that this caller leads before it waits for any other. So two
    /// batches that overlap cannot wait for each other, and a key that is named twice has landed by
    /// the time it is waited for. Keys whose leader gave up go into the next round.
    async fn load<T>(
        &self,
        requests: &mut [Request<'_, T, E>],
        caller: Caller,
        read: &impl Read<T>,
    ) {
        while requests.iter().any(|request| request.result.is_none()) {
            let (mut leaders, mut led, mut others) = (Vec::new(), Vec::new(), Vec::new());
            for request in requests.iter_mut().filter(|request| request.result.is_none()) {
                match self.cache.try_lead(request.key, caller) {
                    Err(met) => others.push((request, met)),
                    Ok(leader) => {
                        leaders.push(leader);
                        led.push(request);
                    }
                }
            }
            if !leaders.is_empty() {
                let answers = self.fetch(&mut leaders).await;
                self.land(leaders, &answers);
                answer(led, answers, read);
            }
            for (request, met) in others {
                let key = request.key;
                request.result = match met {
                    Met::Value(bytes) => self.accept(key, bytes, read),
                    Met::Absent => Some(Ok(None)),
                    Met::Expired => {
                        self.cache.purge(key);
                        None
                    }
                    Met::Flight(flight) => match flight.wait(caller).await {
                        Outcome::Value(bytes) => self.accept(key, bytes.to_vec(), read),
                        Outcome::Absent => Some(Ok(None)),
                        Outcome::Failed(error) => error.downcast_ref().cloned().map(Err),
                        Outcome::Abandoned => None,
                    },
                };
            }
        }
    }

    fn accept<T>(&self, key: &[u8], bytes: Vec<u8>, read: &impl Read<T>) -> Option<Lookup<T, E>> {
        self.cache.read_or_discard(key, bytes, read).map(|value| Ok(Some(value)))
    }

    pub(super) async fn fetch(&self, leaders: &mut [Leader]) -> Answers<E> {
        leaders.iter_mut().enumerate().for_each(|(at, leader)| leader.begin(at == 0));
        let keys: Vec<_> = leaders.iter().map(|leader| leader.key().bytes).collect();
        self.backend.fetch(&keys).await
    }

    /// Stores the answers, and gives them to those who wait.
    pub(super) fn land(&self, leaders: Vec<Leader>, answers: &Answers<E>) {
        // A listener that hears of an eviction for one key might wait for the next.
        let _deferral = Deferral::start();
        match answers {
            Ok(answers) => leaders.into_iter().zip(answers).for_each(|(leader, answer)| {
                let write = self.policy.write_for(answer, &self.cache, leader.key().hash);
                leader.succeed(answer.value.as_deref(), write);
            }),
            Err(error) => {
                let outcome = Outcome::Failed(Arc::new(error.clone()));
                leaders.into_iter().for_each(|leader| leader.fail(outcome.clone()));
            }
        }
    }
}

const ANSWERED: &str = "a load answers every request";

/// Gives a caller the results of its own load. Bytes that it cannot read are an error now, since
/// another load would give the same.
fn answer<T, E>(requests: Vec<&mut Request<'_, T, E>>, answers: Answers<E>, read: &impl Read<T>) {
    match answers {
        Ok(answers) => {
            for (request, Answer { mut value, .. }) in requests.into_iter().zip(answers) {
                request.result =
                    Some(value.as_mut().map(read).transpose().map_err(LoadError::Codec));
            }
        }
        Err(error) => {
            requests.into_iter().for_each(|request| request.result = Some(Err(error.clone())));
        }
    }
}
