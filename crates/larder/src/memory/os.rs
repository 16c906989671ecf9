//! What the cache asks of the operating system, each with a portable fallback.

use std::ops::Range;

use memmap2::{MmapOptions, MmapRaw};

pub(super) const HUGE_PAGE: usize = 2 << 20;

/// Zeroed address space that takes no memory until it is written.
pub(super) struct Mapping {
    map: MmapRaw,
    start: usize,
    len: usize,
}

impl Mapping {
    /// Maps `len` bytes that begin on a huge-page boundary. `None` if the system refuses.
    pub(super) fn new(len: usize) -> Option<Self> {
        let map = MmapOptions::new().len(len.checked_add(HUGE_PAGE)?).no_reserve_swap().map_anon();
        let map = MmapRaw::from(map.ok()?);
        let address = map.as_ptr().addr();
        let mapping = Self { start: address.next_multiple_of(HUGE_PAGE) - address, map, len };
        #[cfg(all(target_os = "linux", not(larder_portable)))]
        let _ = mapping.map.advise(memmap2::Advice::NoHugePage);
        Some(mapping)
    }

    pub(super) fn start(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.start)
    }

    /// Advice only, so a refusal changes nothing but speed.
    pub(super) fn use_huge_pages(&self, bytes: Range<usize>, huge: bool) {
        #[cfg(all(target_os = "linux", not(larder_portable)))]
        {
            let advice = if huge { memmap2::Advice::HugePage } else { memmap2::Advice::NoHugePage };
            let _ = self.map.advise_range(advice, self.start + bytes.start, bytes.len());
        }
        let _ = (bytes, huge);
    }

    /// Makes the page at `offset` resident, as a write would, and changes no byte. Advice only.
    pub(super) fn populate(&self, offset: usize) {
        #[cfg(all(target_os = "linux", not(larder_portable)))]
        let _ = self.map.advise_range(memmap2::Advice::PopulateWrite, self.start + offset, 1);
        let _ = offset;
    }

    /// Gives whole pages back to the system. They stay readable, with arbitrary contents.
    ///
    /// # Safety
    /// No reference may point into them, except to atomics.
    pub(super) unsafe fn discard(&self, pages: Range<usize>) {
        assert!(pages.end <= self.len);
        let (start, len) = (self.start().wrapping_add(pages.start), pages.len());
        #[cfg(unix)]
        {
            #[cfg(target_vendor = "apple")]
            let advice = libc::MADV_FREE;
            #[cfg(not(target_vendor = "apple"))]
            let advice = libc::MADV_DONTNEED;
            // SAFETY: the range lies inside the mapping, and the caller vouches for references.
            unsafe { libc::madvise(start.cast(), len, advice) };
        }
        #[cfg(windows)]
        {
            #[link(name = "kernel32")]
            unsafe extern "system" {
                fn VirtualAlloc(start: *mut u8, len: usize, action: u32, access: u32) -> *mut u8;
            }
            const MEM_RESET: u32 = 0x8_0000;
            const PAGE_READWRITE: u32 = 4;
            // SAFETY: as above. A reset leaves the pages mapped and readable.
            unsafe { VirtualAlloc(start, len, MEM_RESET, PAGE_READWRITE) };
        }
        let _ = (start, len);
    }
}

pub(super) fn page_size() -> usize {
    #[cfg(unix)]
    {
        // SAFETY: `sysconf` only reads a constant.
        let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        usize::try_from(size).unwrap_or(4096)
    }
    #[cfg(not(unix))]
    4096
}

/// Has every later `fork` call `before`, and then one of the other two in each process.
pub(crate) fn around_fork(
    before: extern "C" fn(),
    in_parent: extern "C" fn(),
    in_child: extern "C" fn(),
) {
    #[cfg(unix)]
    // SAFETY: the handlers are safe functions that live as long as the process.
    unsafe {
        libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
    }
    let _ = (before, in_parent, in_child);
}

pub(crate) use clock::{coarse_seconds, precise, precise_millis};

#[cfg(all(target_os = "linux", not(larder_portable)))]
mod clock {
    use std::time::Duration;

    // It calls the kernel's shared page directly, in fewer instructions than the C library.
    use rustix::time::{ClockId, clock_gettime};

    /// Monotonic time.
    #[inline]
    pub(crate) fn precise() -> Duration {
        let time = clock_gettime(ClockId::Monotonic);
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    #[inline]
    pub(crate) fn precise_millis() -> u64 {
        let time = clock_gettime(ClockId::Monotonic);
        time.tv_sec as u64 * 1000 + u64::from(time.tv_nsec as u32 / 1_000_000)
    }

    /// The same time as of the kernel's last tick, at a quarter of the cost.
    #[inline]
    pub(crate) fn coarse_seconds() -> u64 {
        clock_gettime(ClockId::MonotonicCoarse).tv_sec as u64
    }
}

#[cfg(not(all(target_os = "linux", not(larder_portable))))]
mod clock {
    use std::sync::LazyLock;
    use std::time::{Duration, Instant};

    pub(crate) fn coarse_seconds() -> u64 {
        precise().as_secs()
    }

    pub(crate) fn precise_millis() -> u64 {
        precise().as_millis() as u64
    }

    pub(crate) fn precise() -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }
}
