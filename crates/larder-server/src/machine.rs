//! How much memory this process may have.

use std::path::Path;

use sysinfo::{MemoryRefreshKind, RefreshKind, System};

/// The lesser of 8 GiB and half of what the machine or its control group allows.
pub fn default_memory() -> usize {
    let ram = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
    let machine = Some(System::new_with_specifics(ram).total_memory()).filter(|&bytes| bytes > 0);
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let allowed =
        machine.into_iter().chain(group_limit(&groups, Path::new("/sys/fs/cgroup"))).min();
    let bytes = allowed.map_or(1 << 30, |allowed| allowed / 2).clamp(1 << 20, 8 << 30);
    usize::try_from(bytes >> 20 << 20).unwrap_or(1 << 30)
}

/// The tightest limit on the process's group and its ancestors, under either version of cgroups.
fn group_limit(groups: &str, root: &Path) -> Option<u64> {
    let limit_in = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (folder, file) = match controllers {
            "" => ("", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read = |group: &Path| {
            std::fs::read_to_string(root.join(folder).join(group).join(file))
                .ok()?
                .trim()
                .parse()
                .ok()
        };
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_in).min()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::group_limit;

    #[test]
    fn the_tightest_limit_among_the_ancestors_counts() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "500\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ];
        for (file, limit) in files {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(group_limit("0::/a/b\n", root.path()), Some(500));
        assert_eq!(group_limit("5:cpu:/a\n4:memory:/docker/1\n", root.path()), Some(700));
        assert_eq!(group_limit("0::/c\n", root.path()), None);
    }
}
