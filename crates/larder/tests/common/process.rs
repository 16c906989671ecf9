//! For tests that measure or limit the whole process.

use std::process::Command;

/// Runs the calling test again, alone in a new process, after the shell command `prelude`.
pub fn alone(prelude: &str, test: impl FnOnce()) {
    const MARK: &str = "LARDER_TEST_IS_ALONE";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let output = Command::new("sh")
        .args(["-c", &format!("{prelude}\nexec \"$0\" --exact \"$1\"")])
        .arg(std::env::current_exe().unwrap())
        .arg(std::thread::current().name().unwrap())
        .env(MARK, "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
}

/// A number from the kernel's report on this process.
pub fn status(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_start_matches(':').trim_end_matches("kB").trim().parse().unwrap()
}

/// Resident memory, from the moment this is made.
pub struct Growth(usize);

impl Growth {
    pub fn start() -> Self {
        std::fs::write("/proc/self/clear_refs", "5").unwrap();
        Self(status("VmRSS"))
    }

    pub fn now(&self) -> usize {
        status("VmRSS").saturating_sub(self.0) * 1024
    }

    pub fn peak(&self) -> usize {
        status("VmHWM").saturating_sub(self.0) * 1024
    }
}
