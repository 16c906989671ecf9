//! Recounts a shard from its bytes, for tests.

use super::index::{SegmentId, Tag};
use super::log::segment::{Queue, State};
use super::{Env, Shard};
use crate::time::Moment;

impl Shard {
    pub(crate) fn validate(&self, env: &Env) {
        let (mut entries, mut live, mut garbage, mut bytes) = (0, 0, 0, 0);
        let (mut queued, mut expiring) = ([0; 2], 0);
        for (at, segment) in self.log.segments().iter().enumerate() {
            let id = SegmentId(at as u32);
            if segment.state == State::Vacant {
                continue;
            }
            let (mut offset, mut in_segment) = (0, 0);
            while let Some((location, header)) = self.log.next_entry(id, &mut offset) {
                let hash = env.hasher.key(&self.log.tail(location)[header.key()]).hash;
                assert!(self.index.position(Tag::of(hash), location).is_some(), "not indexed");
                assert!(header.deadline >= segment.earliest);
                entries += 1;
                expiring += usize::from(header.deadline != Moment::NEVER);
                in_segment += header.size();
            }
            assert!(in_segment > 0, "an empty segment was kept");
            assert_eq!(in_segment, segment.live as usize);
            assert!(self.log.earliest <= segment.earliest && segment.earliest <= segment.ripe);
            assert!(self.log.ripe <= segment.ripe);
            assert_eq!(segment.state == State::Open, self.log.open(segment.queue) == Some(id));
            assert!(segment.state != State::Solo || segment.garbage() == 0);
            if segment.state != State::Open {
                queued[segment.queue as usize] += self.log.extent(id).len();
            }
            live += in_segment;
            garbage += segment.garbage();
            bytes += self.log.extent(id).len();
        }
        assert_eq!((entries, entries), (self.index.len(), self.index.slots().count()));
        assert_eq!((live, garbage, bytes), (self.log.live(), self.log.garbage(), self.log.bytes()));
        for queue in [Queue::Small, Queue::Main] {
            let chain =
                std::iter::successors(self.log.oldest(queue), |&id| self.log.segment(id).newer);
            let linked: usize = chain.map(|id| self.log.extent(id).len()).sum();
            assert_eq!([linked, self.log.queued(queue)], [queued[queue as usize]; 2]);
        }
        assert_eq!(expiring, self.expiring);
        let counted = &self.counters;
        let left = counted.evictions + counted.expirations + counted.remove_hits + counted.cleared;
        assert_eq!(counted.writes - counted.overwrites, entries as u64 + left);
    }
}
