//! In steady state, no call touches the heap.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use common::{MIB, SECOND, key, seeded};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[allow(unsafe_code)]
// SAFETY: every call is passed on unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as for `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn reads_writes_and_removals_allocate_nothing_while_evicting() {
    let cache = seeded().max_memory(16 * MIB).shards(4).default_ttl(3600 * SECOND).build().unwrap();
    let (bytes, mut buffer) = ([7; 300], Vec::with_capacity(300));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut work = |steps| {
        for _ in 0..steps {
            let key = key(rng.usize(..300_000));
            match rng.u8(..10) {
                0 => _ = cache.remove(key),
                1 => _ = cache.get_into(key, &mut buffer),
                2 => _ = cache.view(key, <[u8]>::len),
                3 => cache.get_many(&[key], |_, _| {}),
                _ => cache.set(key, &bytes[..rng.usize(..300)]).unwrap(),
            }
        }
    };
    work(2_000_000);
    let (before, evicted) = (ALLOCATIONS.get(), cache.stats().evictions);
    work(500_000);
    assert_eq!(ALLOCATIONS.get() - before, 0);
    assert!(cache.stats().evictions > evicted + 100_000);
}
