//! Turns a call into the cache, from a closure that the cache runs under a lock, into a panic.
//!
//! It would deadlock only when two keys share a shard, which no test would be sure to find.

use std::cell::Cell;

use super::Engine;
use crate::removal::Deferral;

/// Closures of different caches may nest this deep and still be watched.
const WATCHED: usize = 8;

struct Inside {
    depth: Cell<usize>,
    engines: [Cell<usize>; WATCHED],
}

#[cfg(larder_shuttle)]
use shuttle::thread_local;

thread_local! {
    static INSIDE: Inside =
        const { Inside { depth: Cell::new(0), engines: [const { Cell::new(0) }; WATCHED] } };
}

fn identity(engine: &Engine) -> usize {
    std::ptr::from_ref(engine).addr()
}

#[inline(always)]
pub(crate) fn check(engine: &Engine) {
    if INSIDE.with(|inside| inside.depth.get()) > 0 {
        check_nested(engine);
    }
}

#[cold]
fn check_nested(engine: &Engine) {
    let reentered = INSIDE.with(|inside| {
        inside.engines.iter().take(inside.depth.get()).any(|held| held.get() == identity(engine))
    });
    assert!(
        !reentered,
        "a closure that runs under a lock of the cache called the same cache, which could \
         deadlock; copy out what you need, and make the call after the closure returns"
    );
}

/// Runs a caller's closure while a lock of `engine` is held, or could be for another entry. The
/// closure meets the same rules either way.
#[inline(always)]
pub(crate) fn guard<R>(engine: &Engine, closure: impl FnOnce() -> R) -> R {
    struct Leave(usize);

    impl Drop for Leave {
        #[inline(always)]
        fn drop(&mut self) {
            INSIDE.with(|inside| inside.depth.set(self.0));
        }
    }

    let _deferral = Deferral::start();
    let _leave = INSIDE.with(|inside| {
        let depth = inside.depth.replace(inside.depth.get() + 1);
        if let Some(held) = inside.engines.get(depth) {
            held.set(identity(engine));
        }
        Leave(depth)
    });
    closure()
}
