//! Keys made from numbers, so that no list of them competes for the processor's cache.

#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    /// Sixteen bytes.
    Binary,
    /// Text of 15 to 46 bytes.
    Text,
}

#[derive(Clone, Copy)]
pub struct Key {
    bytes: [u8; 48],
    len: usize,
}

impl Keys {
    #[inline(always)]
    pub fn key(self, id: u32) -> Key {
        let mixed = u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut bytes = *b"user:00000000:/profile/settings/notifications/em";
        match self {
            Self::Binary => {
                bytes[..8].copy_from_slice(&mixed.to_le_bytes());
                bytes[8..16].copy_from_slice(&u64::from(id).to_le_bytes());
                Key { bytes, len: 16 }
            }
            Self::Text => {
                let letters = (0..8).fold(0, |word, at| word << 8 | u64::from(id >> (4 * at) & 15));
                bytes[5..13].copy_from_slice(&(letters + 0x6161_6161_6161_6161).to_le_bytes());
                Key { bytes, len: 15 + (mixed >> 59) as usize }
            }
        }
    }

    pub fn mean_len(self) -> usize {
        match self {
            Self::Binary => 16,
            Self::Text => 31,
        }
    }
}

impl AsRef<[u8]> for Key {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
