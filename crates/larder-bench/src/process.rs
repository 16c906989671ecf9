//! What the system says of this process.

use anyhow::{Context, Result};

pub fn resident_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status").context("this needs Linux")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kibibytes: f64 = line.context("no VmRSS")?.trim_end_matches("kB").trim().parse()?;
    Ok(kibibytes * 1024.0)
}
