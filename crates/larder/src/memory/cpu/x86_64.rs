//! With SSE2, which every x86-64 processor has. The parent module says why this is sound.

use std::arch::asm;
use std::arch::x86_64::{
    __m128i, _mm_cmpeq_epi16, _mm_movemask_epi8, _mm_packs_epi16, _mm_set1_epi16,
};

use super::Matches;

pub(super) type Block = __m128i;
pub(super) const BITS_PER_TAG: u32 = 1;

#[inline(always)]
pub(in crate::memory) unsafe fn load_word(shared: *const u8) -> u64 {
    let word;
    // SAFETY: the caller vouches for eight bytes.
    unsafe {
        asm!("mov {}, [{}]", lateout(reg) word, in(reg) shared,
            options(nostack, preserves_flags, readonly));
    }
    word
}

#[inline(always)]
pub(in crate::memory) unsafe fn store_word(shared: *mut u8, word: u64) {
    // SAFETY: the caller vouches for eight bytes.
    unsafe { asm!("mov [{}], {}", in(reg) shared, in(reg) word, options(nostack, preserves_flags)) }
}

#[inline(always)]
pub(in crate::memory) unsafe fn store_half(shared: *mut u8, half: u16) {
    // SAFETY: the caller vouches for two bytes.
    unsafe {
        asm!("mov [{}], {:x}", in(reg) shared, in(reg) half, options(nostack, preserves_flags));
    }
}

#[inline(always)]
pub(super) unsafe fn load_block(shared: *const u8) -> Block {
    let block;
    // SAFETY: the caller vouches for sixteen bytes.
    unsafe {
        #[cfg(not(target_feature = "avx"))]
        asm!("movups {}, [{}]", out(xmm_reg) block, in(reg) shared,
            options(nostack, preserves_flags, readonly));
        // Mixing the two encodings is slow.
        #[cfg(target_feature = "avx")]
        asm!("vmovups {}, [{}]", out(xmm_reg) block, in(reg) shared,
            options(nostack, preserves_flags, readonly));
    }
    block
}

#[inline(always)]
pub(super) unsafe fn store_block(shared: *mut u8, block: Block) {
    // SAFETY: the caller vouches for sixteen bytes.
    unsafe {
        #[cfg(not(target_feature = "avx"))]
        asm!("movups [{}], {}", in(reg) shared, in(xmm_reg) block,
            options(nostack, preserves_flags));
        #[cfg(target_feature = "avx")]
        asm!("vmovups [{}], {}", in(reg) shared, in(xmm_reg) block,
            options(nostack, preserves_flags));
    }
}

/// Copies, and returns true, if there is a C library to do it with the widest registers.
#[inline(always)]
pub(super) unsafe fn copy_long(from: *const u8, to: *mut u8, len: usize) -> bool {
    #[cfg(all(unix, not(target_os = "cygwin")))]
    // SAFETY: the caller vouches for `len` bytes at both, and this follows the C convention.
    unsafe {
        asm!("call {}", in(reg) libc::memmove as *const (), in("rdi") to, in("rsi") from, in("rdx") len,
            clobber_abi("C"));
    }
    let _ = (from, to, len);
    cfg!(all(unix, not(target_os = "cygwin")))
}

/// Copies up to sixteen whole blocks, as many as `len` reaches into, and returns true. The compiler
/// would make a loop of this, with three times the instructions.
#[inline(always)]
pub(super) unsafe fn copy_blocks(from: *const u8, to: *mut u8, len: usize) -> bool {
    macro_rules! copy {
        ($move:literal) => { copy!($move, 0 16 32 48 64 80 96 112 128 144 160 176 192 208 224 240) };
        ($move:literal, $($at:literal)*) => {
            asm!(
                $(
                    concat!($move, " {block}, [{from} + ", $at, "]"),
                    concat!($move, " [{to} + ", $at, "], {block}"),
                    concat!("cmp {len:e}, 16 + ", $at),
                    "jbe 2f",
                )*
                "2:",
                block = out(xmm_reg) _, from = in(reg) from, to = in(reg) to, len = in(reg) len,
                options(nostack),
            )
        };
    }
    // SAFETY: the caller vouches for those blocks at both.
    unsafe {
        #[cfg(not(target_feature = "avx"))]
        copy!("movups");
        #[cfg(target_feature = "avx")]
        copy!("vmovups");
    }
    true
}

/// Compares the eight tags at each pointer with `wanted`.
#[inline(always)]
pub(in crate::memory) unsafe fn match_tags(a: *const u8, b: *const u8, wanted: u16) -> Matches {
    // SAFETY: the caller vouches for sixteen bytes at each.
    unsafe {
        let wanted = _mm_set1_epi16(wanted as i16);
        let (a, b) =
            (_mm_cmpeq_epi16(load_block(a), wanted), _mm_cmpeq_epi16(load_block(b), wanted));
        Matches(_mm_movemask_epi8(_mm_packs_epi16(a, b)) as u32 as u64)
    }
}

macro_rules! prefetch {
    ($(#[$doc:meta])* $name:ident, $instruction:literal) => {
        $(#[$doc])*
        #[inline(always)]
        #[allow(clippy::pointers_in_nomem_asm_block, reason = "nothing is read or written")]
        pub(crate) fn $name(address: *const u8) {
            // SAFETY: a prefetch never faults, and changes nothing that a program can see.
            unsafe {
                asm!(concat!($instruction, " [{}]"), in(reg) address,
                    options(nostack, preserves_flags, nomem));
            }
        }
    };
}

prefetch! {
    /// Starts loading a line that is needed in a moment. Any address will do.
    prefetch, "prefetcht0"
}
prefetch! {
    /// Starts loading a line into the second-level cache, which can await more lines than the first.
    prefetch_far, "prefetcht1"
}
prefetch! {
    /// Starts taking a line from other cores.
    prefetch_for_write, "prefetchw"
}
