use std::arch::x86_64::{
    _MM_HINT_T0, _MM_HINT_T1, _mm_and_si128, _mm_cmpeq_epi32, _mm_loadu_si128, _mm_movemask_epi8,
    _mm_packs_epi16, _mm_packs_epi32, _mm_prefetch, _mm_set1_epi32, _mm_setzero_si128,
};

/// Bit `i` is set where `words[i] & mask == wanted`.
#[inline(always)]
pub(crate) fn matches(words: &[u32; 8], mask: u32, wanted: u32) -> u32 {
    // SAFETY: every x86-64 processor has SSE2, and the two loads cover exactly `words`.
    unsafe {
        let (mask, wanted) = (_mm_set1_epi32(mask as i32), _mm_set1_epi32(wanted as i32));
        let low = _mm_and_si128(_mm_loadu_si128(words.as_ptr().cast()), mask);
        let high = _mm_and_si128(_mm_loadu_si128(words.as_ptr().add(4).cast()), mask);
        let equal = _mm_packs_epi32(_mm_cmpeq_epi32(low, wanted), _mm_cmpeq_epi32(high, wanted));
        _mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u32
    }
}

/// Starts loading a cache line, into the first cache or only the second. Any address will do.
#[inline(always)]
#[allow(unused_unsafe, reason = "later compilers count this intrinsic as safe")]
pub(super) fn load<const FIRST: bool>(address: *const u8) {
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        if FIRST {
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        } else {
            _mm_prefetch::<_MM_HINT_T1>(address.cast());
        }
    }
}
