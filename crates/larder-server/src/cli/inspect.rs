//! `larder snapshot inspect`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use larder::snapshot;

pub fn run(path: &Path) -> Result<()> {
    let read = || {
        let file = File::open(path)?;
        let summary = snapshot::inspect(BufReader::new(&file))?;
        let found = file.metadata()?;
        ensure!(
            !found.is_file() || found.len() == summary.total_bytes,
            "the snapshot is damaged: bytes follow its end"
        );
        Ok(summary)
    };
    let summary = read().with_context(|| format!("cannot verify {path:?}"))?;
    let age = summary.created.elapsed().unwrap_or_default().as_secs();
    Ok(writeln!(
        std::io::stdout(),
        "version: {}\nage: {}h{}m{}s\nentries: {}\nkey bytes: {}\nvalue bytes: {}\nfile bytes: {}",
        summary.version,
        age / 3600,
        age / 60 % 60,
        age % 60,
        summary.entries,
        summary.key_bytes,
        summary.value_bytes,
        summary.total_bytes,
    )?)
}
