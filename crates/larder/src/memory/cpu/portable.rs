/// Bit `i` is set where `words[i] & mask == wanted`. Branch-free, so compilers vectorise it.
#[inline(always)]
pub(crate) fn matches(words: &[u32; 8], mask: u32, wanted: u32) -> u32 {
    (0..8).fold(0, |found, lane| found | u32::from(words[lane] & mask == wanted) << lane)
}

/// Starts loading a cache line. Any address will do.
#[inline(always)]
pub(super) fn load<const FIRST: bool>(address: *const u8) {
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        std::arch::asm!(
            "prfm pldl1keep, [{0}]",
            in(reg) address,
            options(nostack, readonly, preserves_flags)
        );
    }
    let _ = address;
}
