//! Files that are mounted over their names, as Docker and Kubernetes do with single files.

use std::path::Path;

/// `path` must be canonical. False where the system does not tell.
pub fn is_mount_point(path: &Path) -> bool {
    std::fs::read("/proc/self/mountinfo").is_ok_and(|mounts| is_listed(path, &mounts))
}

/// The fifth field of each line is a mount point, with white space and backslashes in octal.
fn is_listed(path: &Path, mounts: &[u8]) -> bool {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let wanted: Vec<_> = path.as_os_str().as_encoded_bytes().iter().flat_map(escape).collect();
    let mut lines = mounts.split(|&byte| byte == b'\n');
    lines.any(|line| line.split(|&byte| byte == b' ').nth(4) == Some(&wanted))
}

#[cfg(test)]
mod tests {
    use super::is_listed;

    #[test]
    fn only_the_mount_point_itself_is_listed() {
        let mounts =
            b"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 8:1 /f /my\\040data/s rw - ext4 /dev/a rw\n";
        assert!(is_listed("/my data/s".as_ref(), mounts));
        assert!(!is_listed("/my data/s2".as_ref(), mounts) && !is_listed("/f".as_ref(), mounts));
    }
}
