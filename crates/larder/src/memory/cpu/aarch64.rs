//! With NEON, which every 64-bit ARM processor has. The parent module says why this is sound.

use std::arch::aarch64::{
    uint16x8_t, vceqq_u16, vcombine_u8, vdupq_n_u16, vget_lane_u64, vmovn_u16, vreinterpret_u64_u8,
    vreinterpretq_u16_u8, vshrn_n_u16,
};
use std::arch::asm;

use super::Matches;

pub(super) type Block = uint16x8_t;
/// NEON cannot gather one bit from each lane, but it can narrow each to four.
pub(super) const BITS_PER_TAG: u32 = 4;

#[inline(always)]
pub(in crate::memory) unsafe fn load_word(shared: *const u8) -> u64 {
    let word;
    // SAFETY: the caller vouches for eight bytes.
    unsafe {
        asm!("ldr {}, [{}]", lateout(reg) word, in(reg) shared,
            options(nostack, preserves_flags, readonly));
    }
    word
}

#[inline(always)]
pub(in crate::memory) unsafe fn store_word(shared: *mut u8, word: u64) {
    // SAFETY: the caller vouches for eight bytes.
    unsafe { asm!("str {}, [{}]", in(reg) word, in(reg) shared, options(nostack, preserves_flags)) }
}

#[inline(always)]
pub(in crate::memory) unsafe fn store_half(shared: *mut u8, half: u16) {
    // SAFETY: the caller vouches for two bytes.
    unsafe {
        asm!("strh {:w}, [{}]", in(reg) half, in(reg) shared, options(nostack, preserves_flags));
    }
}

#[inline(always)]
pub(super) unsafe fn load_block(shared: *const u8) -> Block {
    let block;
    // SAFETY: the caller vouches for sixteen bytes.
    unsafe {
        asm!("ldr {:q}, [{}]", out(vreg) block, in(reg) shared,
            options(nostack, preserves_flags, readonly));
    }
    block
}

#[inline(always)]
pub(super) unsafe fn store_block(shared: *mut u8, block: Block) {
    // SAFETY: the caller vouches for sixteen bytes.
    unsafe {
        asm!("str {:q}, [{}]", in(vreg) block, in(reg) shared, options(nostack, preserves_flags));
    }
}

/// Copies, and returns true, if there is a C library to do it with the widest registers.
#[inline(always)]
pub(super) unsafe fn copy_long(from: *const u8, to: *mut u8, len: usize) -> bool {
    #[cfg(unix)]
    // SAFETY: the caller vouches for `len` bytes at both, and this follows the C convention.
    unsafe {
        asm!("blr {}", in(reg) libc::memmove as *const (), in("x0") to, in("x1") from, in("x2") len,
            clobber_abi("C"));
    }
    let _ = (from, to, len);
    cfg!(unix)
}

/// A copy of the exact length serves here.
#[inline(always)]
pub(super) unsafe fn copy_blocks(_from: *const u8, _to: *mut u8, _len: usize) -> bool {
    false
}

/// Compares the eight tags at each pointer with `wanted`.
#[inline(always)]
pub(in crate::memory) unsafe fn match_tags(a: *const u8, b: *const u8, wanted: u16) -> Matches {
    // SAFETY: the caller vouches for sixteen bytes at each.
    unsafe {
        let wanted = vdupq_n_u16(wanted);
        let (a, b) = (vceqq_u16(load_block(a), wanted), vceqq_u16(load_block(b), wanted));
        let bytes = vcombine_u8(vmovn_u16(a), vmovn_u16(b));
        let nibbles = vshrn_n_u16::<4>(vreinterpretq_u16_u8(bytes));
        Matches(vget_lane_u64::<0>(vreinterpret_u64_u8(nibbles)) & 0x1111_1111_1111_1111)
    }
}

macro_rules! prefetch {
    ($(#[$doc:meta])* $name:ident, $operation:literal) => {
        $(#[$doc])*
        #[inline(always)]
        #[allow(clippy::pointers_in_nomem_asm_block, reason = "nothing is read or written")]
        pub(crate) fn $name(address: *const u8) {
            // SAFETY: a prefetch never faults, and changes nothing that a program can see.
            unsafe {
                asm!(concat!("prfm ", $operation, ", [{}]"), in(reg) address,
                    options(nostack, preserves_flags, nomem));
            }
        }
    };
}

prefetch! {
    /// Starts loading a line that is needed in a moment. Any address will do.
    prefetch, "pldl1keep"
}
prefetch! {
    /// Starts loading a line into the second-level cache, which can await more lines than the first.
    prefetch_far, "pldl2keep"
}
prefetch! {
    /// Starts taking a line from other cores.
    prefetch_for_write, "pstl1keep"
}
