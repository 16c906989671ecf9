//! Tag matching and prefetching, with the instructions that every processor of a target has.

#[cfg(any(test, larder_portable, not(target_arch = "x86_64")))]
mod portable;
#[cfg(all(target_arch = "x86_64", not(larder_portable)))]
mod sse2;

#[cfg(any(larder_portable, not(target_arch = "x86_64")))]
pub(crate) use portable::{matches, prefetch};
#[cfg(all(target_arch = "x86_64", not(larder_portable)))]
pub(crate) use sse2::{matches, prefetch};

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
        portable::prefetch(std::ptr::null());
    }
}
