//! Tag matching and prefetching, with the instructions that every processor of a target has.

#[cfg(any(test, larder_portable, not(target_arch = "x86_64")))]
mod portable;
#[cfg(all(target_arch = "x86_64", not(larder_portable)))]
mod sse2;

#[cfg(any(larder_portable, not(target_arch = "x86_64")))]
use portable as target;
#[cfg(all(target_arch = "x86_64", not(larder_portable)))]
use sse2 as target;
pub(crate) use target::matches;

/// Starts loading a line that is needed in a moment.
#[inline(always)]
pub(crate) fn prefetch(address: *const u8) {
    target::load::<true>(address);
}

/// Starts loading `N` lines as part of a batch. They go to the second-level cache, which can await
/// several times as many lines as the first.
#[inline(always)]
pub(crate) fn prefetch_lines<const N: usize>(start: *const u8) {
    for line in 0..N {
        target::load::<false>(start.wrapping_add(64 * line));
    }
}

#[cfg(test)]
mod tests {
    use super::{matches, portable, prefetch};

    #[test]
    fn every_target_matches_the_same_lanes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let words = [(); 8].map(|()| rng.u32(..) & 0x8000_0063);
            let wanted = words[rng.usize(..8)] & !3;
            let lanes = (0..8).filter(|&lane| words[lane] & !3 == wanted);
            let expected: u32 = lanes.map(|lane| 1 << lane).sum();
            assert_eq!(matches(&words, !3, wanted), expected);
            assert_eq!(portable::matches(&words, !3, wanted), expected);
        }
        prefetch(std::ptr::null());
        portable::load::<true>(std::ptr::null());
    }
}
