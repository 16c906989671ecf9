//! The pool's budget, against its own books.

use std::sync::Arc;

use super::{Claim, Demand, Extent, NextPage, Pool, Refusal, Request};
use crate::sync::lock;

fn take(pool: &Arc<Pool>, size: usize, claim: Claim) -> Result<Extent, Refusal> {
    pool.take(Request { sizes: size..=size, claim, replaces: None })
}

#[test]
fn extents_never_overlap_and_residency_keeps_to_the_limit() {
    const LIMIT: usize = 40 << 20;
    let pool = Pool::new(LIMIT);
    let empty = pool.used();
    let mut rng = fastrand::Rng::with_seed(7);
    let mut held = Vec::new();
    for step in 0..6000 {
        let scale = rng.u32(9..24);
        let best = rng.usize(1..1 << scale);
        let least = rng.usize(1..=best);
        match pool.take(Request { sizes: least..=best, claim: Claim::Ordinary, replaces: None }) {
            Ok(mut extent) => {
                assert!(extent.len() >= least);
                (0..extent.len()).step_by(256).for_each(|at| extent.write(at, &[step as u8]));
                match rng.u8(..3) {
                    0 => extent.truncate(least),
                    1 => _ = extent.release_front(least),
                    _ => {}
                }
                held.push((step as u8, extent));
            }
            Err(refusal) => {
                assert!(matches!(refusal, Refusal::Full(_)));
                for _ in 0..held.len().min(5) {
                    let (mark, extent) = held.swap_remove(rng.usize(..held.len()));
                    assert!(extent.iter().step_by(256).all(|&byte| byte == mark));
                }
            }
        }
        assert!(lock(&pool.books).resident() <= LIMIT);
    }
    drop(held);
    pool.shed(0);
    assert_eq!(lock(&pool.books).resident(), empty);
}

#[test]
fn a_large_pool_names_huge_pages_ahead_and_keeps_to_its_limit() {
    const LIMIT: usize = 164 << 20;
    let (pool, (pages, named)) = (Pool::new(LIMIT), std::sync::mpsc::channel());
    pool.on_next_page(Box::new(move |page| pages.send(page).unwrap()));
    let (mut held, mut count) = (Vec::new(), 0);
    while let Ok(mut extent) = take(&pool, 1 << 16, Claim::Ordinary) {
        extent.write(0, &[7]);
        held.push(extent);
        count += named.try_iter().map(NextPage::touch).count();
        assert!(lock(&pool.books).resident() <= LIMIT);
    }
    // From 128 MiB to within two pages of the limit.
    assert!((16..=18).contains(&count), "{count}");
    assert!(held.iter().all(|extent| extent[0] == 7));
}

#[test]
fn an_extent_and_the_one_that_replaces_it_count_once() {
    let (pool, size) = (Pool::new(1 << 20), 640 << 10);
    let mut old = take(&pool, size, Claim::Ordinary).unwrap();
    let used = pool.used();
    let request = Request { sizes: size..=size, claim: Claim::Ordinary, replaces: Some(&old) };
    let _new = pool.take(request).unwrap();
    assert_eq!(pool.used(), used);
    old.release_front(size / 2);
    assert_eq!(pool.used(), used);
    drop(old);
    assert_eq!(pool.used(), used);
}

#[test]
fn awaited_room_goes_only_to_the_writer_whose_turn_it_is() {
    let pool = Pool::new(1 << 20);
    let first = pool.enqueue(Demand { bytes: 900 << 10, growth: 0 });
    let second = pool.enqueue(Demand { bytes: 1000, growth: 0 });
    assert!(first.is_first() && !second.is_first());
    assert!(take(&pool, 200 << 10, Claim::Ordinary).is_err());
    assert!(take(&pool, 200 << 10, first.claim()).is_ok());
    assert!(second.is_first() && take(&pool, 200 << 10, Claim::Ordinary).is_ok());
}

#[test]
fn no_address_outside_the_regions_has_a_window() {
    let pool = Pool::new(1 << 20);
    let start = take(&pool, 1, Claim::Ordinary).unwrap().address();
    let has_window = |address| pool.regions().window(address).is_some();
    assert!(has_window(start) && has_window(start + ((4 << 20) - 1)));
    for outside in [4 << 20, 1 << 30, usize::MAX / 2, usize::MAX, usize::MAX - (4 << 20) + 1] {
        assert!(!has_window(start + outside));
    }
}
