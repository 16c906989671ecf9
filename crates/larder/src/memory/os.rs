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
    pub(super) fn new(len: usize, huge: bool) -> Option<Self> {
        let map = MmapOptions::new().len(len.checked_add(HUGE_PAGE)?).map_anon().ok()?;
        let map = MmapRaw::from(map);
        let address = map.as_ptr().addr();
        let mapping = Self { start: address.next_multiple_of(HUGE_PAGE) - address, map, len };
        mapping.use_huge_pages(huge);
        Some(mapping)
    }

    pub(super) fn at(&self, offset: usize) -> *mut u8 {
        assert!(offset < self.len);
        self.map.as_mut_ptr().wrapping_add(self.start + offset)
    }

    /// Advice only, so a refusal changes nothing but speed.
    #[cfg(all(target_os = "linux", not(larder_portable)))]
    pub(super) fn use_huge_pages(&self, huge: bool) {
        use memmap2::Advice;
        let _ = self.map.advise(Advice::NoHugePage);
        if huge {
            let whole_pages = self.len - self.len % HUGE_PAGE;
            let _ = self.map.advise_range(Advice::HugePage, self.start, whole_pages);
        }
    }

    #[cfg(not(all(target_os = "linux", not(larder_portable))))]
    pub(super) fn use_huge_pages(&self, _huge: bool) {}

    /// Makes the page at `offset` resident, as a write would, and changes no byte. Advice only.
    #[cfg(all(target_os = "linux", not(larder_portable)))]
    pub(super) fn touch(&self, offset: usize) {
        let _ = self.map.advise_range(memmap2::Advice::PopulateWrite, self.start + offset, 1);
    }

    #[cfg(not(all(target_os = "linux", not(larder_portable))))]
    pub(super) fn touch(&self, _offset: usize) {}

    /// Gives whole pages back to the system. The arena calls this only for pages that no extent
    /// covers.
    pub(super) fn discard(&self, pages: Range<usize>) {
        assert!(pages.end <= self.len);
        #[cfg(unix)]
        {
            #[cfg(target_os = "linux")]
            let advice = libc::MADV_DONTNEED;
            #[cfg(target_vendor = "apple")]
            let advice = libc::MADV_FREE;
            #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
            let advice = libc::MADV_DONTNEED;
            // SAFETY: the range lies inside the mapping, and no reference points into it.
            unsafe { libc::madvise(self.at(pages.start).cast(), pages.len(), advice) };
        }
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

pub(crate) use clock::{coarse_seconds, precise};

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

    pub(crate) fn precise() -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }
}
