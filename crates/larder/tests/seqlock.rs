//! The protocol of reading without a lock, under every execution that loom's memory model allows.
//!
//! The version is the library's own code. The pool's bytes are relaxed atomics, as they are in the
//! library, and the rest is as small as the argument in `docs/design.md` allows. See `.ci/run`.
#![cfg(larder_loom)]

#[path = "../src/sync/version.rs"]
mod version;

use std::sync::atomic::Ordering::{Relaxed, Release};

use loom::sync::atomic::{self, AtomicU8, AtomicUsize, fence};
use loom::sync::{Arc, Mutex};
use loom::thread;
use version::Version;

/// One key of one shard. Its value is two equal bytes, in one of two extents.
#[derive(Default)]
struct World {
    version: Version,
    /// Stands for the view and the index: which extent holds the value.
    slot: AtomicUsize,
    extents: [[AtomicU8; 2]; 2],
    /// An extent that the shard has released.
    pool: Mutex<Option<usize>>,
}

impl World {
    fn new() -> Arc<Self> {
        let world = Self::default();
        world.fill(0, 1);
        Arc::new(world)
    }

    fn fill(&self, extent: usize, byte: u8) {
        self.extents[extent].iter().for_each(|cell| cell.store(byte, Relaxed));
    }

    fn write(&self, change: impl FnOnce()) {
        self.version.begin_write();
        change();
        self.version.end_write();
    }

    /// `None` if a writer got in the way.
    fn read(&self) -> Option<[u8; 2]> {
        let observed = self.version.observe()?;
        let bytes = self.extents[self.slot.load(Relaxed)].each_ref().map(|cell| cell.load(Relaxed));
        observed.is_current().then_some(bytes)
    }
}

fn spawn(world: &Arc<World>, work: impl FnOnce(&World) + 'static) -> thread::JoinHandle<()> {
    let world = Arc::clone(world);
    thread::spawn(move || work(&world))
}

#[test]
fn a_value_that_is_overwritten_in_place_is_seen_whole_and_never_goes_back() {
    loom::model(|| {
        let world = World::new();
        let writer = spawn(&world, |world| {
            world.write(|| world.fill(0, 2));
        });
        let reads: Vec<_> = [world.read(), world.read()].into_iter().flatten().collect();
        assert!(reads.iter().all(|bytes| bytes[0] == bytes[1]) && reads.is_sorted(), "{reads:?}");
        writer.join().unwrap();
        assert_eq!(world.read(), Some([2, 2]));
    });
}

/// The value moves, and another thread writes where it was, without changing this version: another
/// shard's writer, a reader that counts a use in a new table, or the pool as it discards the page.
/// Each gets there through a mutex, and then runs a fence.
fn reuse(has_fence: bool) {
    loom::model(move || {
        let world = World::new();
        let mover = spawn(&world, |world| {
            world.write(|| {
                world.fill(1, 1);
                world.slot.store(1, Relaxed);
                *world.pool.lock().unwrap() = Some(0);
            });
        });
        let other_shard = spawn(&world, move |world| {
            let Some(extent) = world.pool.lock().unwrap().take() else { return };
            if has_fence {
                fence(Release);
            }
            world.fill(extent, 9);
        });
        assert!(matches!(world.read(), None | Some([1, 1])), "a wrong value");
        [mover, other_shard].into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn memory_that_has_changed_hands_is_never_returned() {
    reuse(true);
}

#[test]
#[should_panic(expected = "a wrong value")]
fn the_mutex_alone_would_not_be_enough() {
    reuse(false);
}

#[test]
fn a_transaction_is_never_seen_in_part() {
    loom::model(|| {
        let [first, second] = [(); 2].map(|()| World::new());
        let inside = Arc::clone(&second);
        let writer = spawn(&first, move |first| {
            first.write(|| inside.write(|| [first, &inside].iter().for_each(|key| key.fill(0, 2))));
        });
        // The second shard is released first.
        assert_ne!((second.read(), first.read()), (Some([2, 2]), Some([1, 1])));
        writer.join().unwrap();
    });
}
