//! Keeps glibc's allocator from holding on to freed buffers. Elsewhere it does nothing.
//!
//! Glibc gives each new thread an arena, up to eight for each core, and each arena keeps the most
//! that it ever needed. A slow command moves its worker to a new thread, so in time all of them
//! would hold the buffers of the largest requests.
#![allow(unsafe_code, reason = "no crate wraps these two calls")]

/// Call it before the threads start.
pub fn limit_arenas(threads: usize) {
    let _count = i32::try_from(threads).unwrap_or(i32::MAX).saturating_add(1);
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and no other thread is allocating yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, _count);
    }
}

/// Returns free pages to the system.
pub fn trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, locks each arena, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
