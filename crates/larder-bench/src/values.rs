//! Values whose bytes depend on the key, so that a hit can be checked.

/// How many different values there are of one length. Few enough that short ones stay in the
/// first-level cache; another key's value passes for the right one once in this many times.
const STARTS: usize = 1 << 12;

/// Each value is a window on one run of random bytes, so making one costs nothing.
pub struct Values(Vec<u8>);

impl Values {
    pub fn new(longest: usize) -> Self {
        let mut bytes = vec![0; STARTS + longest];
        fastrand::Rng::with_seed(0).fill(&mut bytes);
        Self(bytes)
    }

    #[inline(always)]
    pub fn of(&self, id: u32, len: usize) -> &[u8] {
        let start = crate::keys::mix(id) >> (u64::BITS - STARTS.ilog2());
        &self.0[start as usize..][..len]
    }
}
