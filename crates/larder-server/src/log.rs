//! Where the log goes.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

pub struct LogFile {
    path: PathBuf,
    file: ArcSwap<File>,
}

/// Starts the log, in the file at `path` or else on standard error.
pub fn start(level: LevelFilter, path: Option<&Path>) -> Result<Option<Arc<LogFile>>> {
    let file = path.map(LogFile::new).transpose()?.map(Arc::new);
    let writer = file.clone().map_or_else(|| BoxMakeWriter::new(io::stderr), BoxMakeWriter::new);
    let log = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    log.log_internal_errors(false).with_writer(writer).init();
    Ok(file)
}

fn open(path: &Path) -> Result<Arc<File>> {
    let file = OpenOptions::new().append(true).create(true).open(path);
    file.map(Arc::new).with_context(|| format!("cannot open the log file {path:?} (--log-file)"))
}

impl LogFile {
    fn new(path: &Path) -> Result<Self> {
        Ok(Self { path: path.into(), file: open(path)?.into() })
    }

    /// Opens the path again, since the file may have been moved away.
    pub fn reopen(&self) -> Result<()> {
        open(&self.path).map(|file| self.file.store(file))
    }
}

impl Write for &LogFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&**self.file.load()).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
