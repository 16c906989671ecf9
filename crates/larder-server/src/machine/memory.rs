//! How much memory this process may have.

use std::path::Path;

use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use crate::units::show_size;

/// The limits in bytes, as far as the system has and tells them.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    pub machine: Option<u64>,
    cgroup: Option<u64>,
    /// `ulimit -v` or `-d`. Past it the system refuses memory, and the cache evicts.
    address_space: Option<u64>,
}

impl Allowance {
    pub fn read() -> Self {
        let ram = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
        let machine = Some(System::new_with_specifics(ram).total_memory()).filter(|&sum| sum > 0);
        let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        // Version 1 writes "no limit" as a huge number.
        let cgroup = cgroup_limit(&groups, Path::new("/sys/fs/cgroup"))
            .filter(|&limit| machine.is_none_or(|machine| limit < machine));
        Self { machine, cgroup, address_space: address_space_limit() }
    }

    /// A fraction of the memory that can be resident, in whole MiB.
    fn share(self, divisor: u64) -> Option<usize> {
        let bytes = (self.cgroup.or(self.machine)? / divisor).max(1 << 20);
        usize::try_from(bytes >> 20 << 20).ok()
    }

    pub fn default_cache(self) -> usize {
        self.share(2).map_or(1 << 30, |half| (half as u64).min(8 << 30) as usize)
    }

    /// Twice the largest value, and more where that is little and there is room.
    pub fn default_buffers(self, largest_value: usize) -> usize {
        (2 * largest_value).max(self.share(4).unwrap_or(usize::MAX).min(64 << 20))
    }

    /// What to say of settings that the lowest limit cannot hold.
    pub fn warning(self, cache: Option<usize>, buffers: usize) -> Option<String> {
        let killed = "the system may slow or kill the server";
        let limits = [
            (self.machine.filter(|_| cache.is_some()), "the machine has", killed),
            (self.cgroup, "the cgroup allows", killed),
            (self.address_space, "ulimit allows", "the cache may evict before it is full"),
        ];
        let known = limits.into_iter().filter_map(|(limit, who, risk)| Some((limit?, who, risk)));
        let (limit, who, risk) = known.min()?;
        let wanted = cache.map_or(u64::MAX, |cache| (cache as u64).saturating_add(buffers as u64));
        (wanted > limit).then(|| {
            format!(
                "--max-memory {} and --max-buffered {} are more than the {}MiB that {who}: {risk}",
                cache.map_or("none".into(), show_size),
                show_size(buffers),
                limit >> 20,
            )
        })
    }
}

#[cfg(unix)]
fn address_space_limit() -> Option<u64> {
    let soft = |resource: rlimit::Resource| resource.get_soft().ok();
    let limits = [rlimit::Resource::AS, rlimit::Resource::DATA].into_iter().filter_map(soft);
    limits.filter(|&limit| limit != rlimit::INFINITY).min()
}

#[cfg(not(unix))]
fn address_space_limit() -> Option<u64> {
    None
}

/// The lowest limit on the process's group and its ancestors, under either version of cgroups.
/// Above `memory.high` the kernel throttles a process, which for a cache is as bad as being killed.
fn cgroup_limit(groups: &str, root: &Path) -> Option<u64> {
    let limit_in = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (folder, files): (_, &[_]) = match controllers {
            "" => ("", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("memory", &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let paths = groups.flat_map(|group| {
            files.iter().map(move |file| root.join(folder).join(group).join(file))
        });
        paths.filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok()).min()
    };
    groups.lines().filter_map(limit_in).min()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::{Allowance, cgroup_limit};

    const MIB: usize = 1 << 20;

    #[test]
    fn the_lowest_limit_among_the_ancestors_counts() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("a/b/memory.max", "max\n"),
            ("a/b/memory.high", "max\n"),
            ("a/memory.max", "500\n"),
            ("a/high/memory.high", "300\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ];
        for (file, limit) in files {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(cgroup_limit("0::/a/b\n", root.path()), Some(500));
        assert_eq!(cgroup_limit("0::/a/high/c\n", root.path()), Some(300));
        assert_eq!(cgroup_limit("5:cpu:/a\n4:memory:/docker/1\n", root.path()), Some(700));
        assert_eq!(cgroup_limit("0::/c\n", root.path()), None);
    }

    #[test]
    fn the_defaults_fit_in_a_cgroup_with_their_buffers_and_larger_settings_get_a_warning() {
        for limit in [32 * MIB, 64 * MIB, 256 * MIB, 1000 * MIB] {
            let allowance = Allowance {
                machine: Some(1 << 34),
                cgroup: Some(limit as u64),
                address_space: None,
            };
            let cache = allowance.default_cache();
            let buffers = allowance.default_buffers(cache / 4);
            assert!(cache == limit / 2 && cache + buffers <= limit / 4 * 3);
            assert_eq!(allowance.warning(Some(limit - buffers), buffers), None);
            for cache in [Some(limit - buffers + 1), None] {
                assert!(allowance.warning(cache, buffers).unwrap().contains("cgroup"));
            }
        }
    }
}
