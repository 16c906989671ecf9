//! Recounts a log from its bytes, for tests.

use super::segment::{LAST_START, Queue, State};
use super::{Location, Log, Urgency};

impl Log {
    pub(crate) fn validate(&self) {
        let (mut live, mut dead, mut held, mut count, mut queued) = (0, 0, 0, 0, [0; 2]);
        for id in self.ids().filter(|&id| self.slab[id].state != State::Vacant) {
            let (segment, mut in_segment) = (&self.slab[id], 0);
            let (earliest, due) = (self.deadlines.earliest(id), self.deadlines.due(id));
            for (at, header, _) in self.entries(id, 0) {
                assert!(at.offset < LAST_START && header.deadline >= earliest);
                assert_eq!(self.locate(self.address(at)), Location { segment: id, ..at });
                in_segment += header.size();
            }
            assert_eq!(in_segment, self.live_in(id));
            assert!(self.next_expiry(Urgency::Sweep) <= earliest && earliest <= due);
            assert!(self.next_expiry(Urgency::Room) <= due);
            let tail = self.tails[segment.queue as usize];
            assert_eq!(segment.state == State::Open, tail.segment == Some(id));
            if segment.state == State::Open {
                assert!(tail.due == due && tail.mark as usize <= segment.bytes().len());
            } else {
                assert!(segment.state == State::Sealed && in_segment > 0);
                queued[segment.queue as usize] += segment.bytes().len();
            }
            live += in_segment;
            dead += segment.dead as usize;
            held += segment.bytes().len();
            count += 1;
        }
        assert_eq!((live, dead, held), (self.live(), self.dead(), self.held()));
        assert_eq!(count, self.segment_count());
        for queue in [Queue::Small, Queue::Main] {
            let chain =
                std::iter::successors(self.slab.chain(queue).oldest, |&id| self.slab[id].newer);
            let linked: usize = chain.map(|id| self.slab[id].bytes().len()).sum();
            assert_eq!([linked, self.queued(queue)], [queued[queue as usize]; 2]);
        }
    }
}
