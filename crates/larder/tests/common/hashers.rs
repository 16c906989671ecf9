use std::hash::{BuildHasherDefault, Hasher};

/// FNV-1a, as BigCache uses. Only the bits in `MASK` are kept, so a mask of zero is constant.
pub type Fnv<const MASK: u64 = { u64::MAX }> = BuildHasherDefault<FnvHasher<MASK>>;

pub struct FnvHasher<const MASK: u64>(u64);

impl<const MASK: u64> Default for FnvHasher<MASK> {
    fn default() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }
}

impl<const MASK: u64> Hasher for FnvHasher<MASK> {
    fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }

    fn finish(&self) -> u64 {
        self.0 & MASK
    }
}
