//! Keys made from numbers, so that no list of them competes for the processor's cache.

#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    Binary,
    Text,
}

#[inline(always)]
pub fn mix(id: u32) -> u64 {
    u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
pub fn binary(id: u32) -> [u8; 16] {
    (u128::from(id) << 64 | u128::from(mix(id))).to_le_bytes()
}

/// Text of 16 to 47 bytes.
pub struct Text {
    bytes: [u8; 48],
    len: usize,
}

#[inline(always)]
pub fn text(id: u32) -> Text {
    let letters = (0..8).fold(0, |word, at| word << 8 | u64::from(id >> (4 * at) & 15));
    let mut bytes = *b"account:00000000/profile/settings/notifications/";
    bytes[8..16].copy_from_slice(&(letters + 0x6161_6161_6161_6161).to_le_bytes());
    Text { bytes, len: 16 + (mix(id) >> 59) as usize }
}

impl AsRef<[u8]> for Text {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
