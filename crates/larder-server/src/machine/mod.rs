//! What the operating system allows this process, and what it uses.

pub mod allocator;
pub mod memory;
mod mounts;

use std::time::Duration;

pub use mounts::is_mount_point;

#[derive(Default)]
pub struct Usage {
    pub resident_bytes: u64,
    pub user_time: Duration,
    pub system_time: Duration,
}

/// `None` where the system does not tell.
#[cfg(target_os = "linux")]
pub fn usage() -> Option<Usage> {
    let process = procfs::process::Process::myself().ok()?;
    let (stat, pages) = (process.stat().ok()?, process.statm().ok()?.resident);
    let time = |ticks: u64| Duration::from_millis(ticks * 1000 / procfs::ticks_per_second());
    Some(Usage {
        resident_bytes: pages * procfs::page_size(),
        user_time: time(stat.utime),
        system_time: time(stat.stime),
    })
}

#[cfg(not(target_os = "linux"))]
pub fn usage() -> Option<Usage> {
    None
}
