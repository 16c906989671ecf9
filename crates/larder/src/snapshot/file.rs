//! Snapshots in files, replaced atomically.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek};
use std::path::{Path, PathBuf};

use super::{Error, Loaded, Summary};
use crate::Cache;

impl Cache {
    /// As [`save`](Self::save), to a file that only its owner can read. Whatever happens, even a
    /// power cut, the path holds either the earlier snapshot or the whole new one.
    ///
    /// It writes to the same name with `.tmp` added. Saves to one path take turns, and each clears
    /// away what a crashed one left.
    ///
    /// # Errors
    /// [`Error::Io`].
    pub fn save_file(&self, path: impl AsRef<Path>) -> Result<Summary, Error> {
        // A link keeps pointing at the snapshot.
        let path = fs::canonicalize(&path).or_else(|_| std::path::absolute(&path))?;
        if fs::metadata(&path).is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("the path is not a regular file").into());
        }
        let mut temporary = path.clone().into_os_string();
        temporary.push(".tmp");
        let temporary = PathBuf::from(temporary);
        let file = claim(&temporary)?;
        let replace = || {
            let summary = self.save(BufWriter::new(&file))?;
            file.sync_all()?;
            fs::rename(&temporary, &path)?;
            Ok::<_, Error>(summary)
        };
        let summary = replace().inspect_err(|_| _ = fs::remove_file(&temporary))?;
        if let Some(folder) = path.parent().filter(|_| cfg!(unix)) {
            File::open(folder)?.sync_all()?;
        }
        Ok(summary)
    }

    /// As [`load`](Self::load), but it checks the whole file first, so a bad one changes nothing.
    ///
    /// # Errors
    /// As for [`load`](Self::load). A missing file is [`Error::Io`].
    pub fn load_file(&self, path: impl AsRef<Path>) -> Result<Loaded, Error> {
        let mut file = BufReader::new(File::open(path)?);
        let offset = super::inspect(&mut file)?.total_bytes;
        if file.read(&mut [0])? > 0 {
            return Err(Error::Damaged { offset });
        }
        file.rewind()?;
        self.load(file)
    }
}

/// Creates the file and locks it. One that exists belongs to whoever holds its lock, or to no one.
fn claim(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true);
    loop {
        let (opened, is_new) = match options.open(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
                    return Err(io::Error::other(format!("{path:?} is in the way")));
                }
                (File::open(path), false)
            }
            created => (created, true),
        };
        let file = match opened {
            Err(error) if !is_new && error.kind() == ErrorKind::NotFound => continue,
            opened => opened?,
        };
        file.lock()?;
        // Whoever had the lock may have renamed or removed the file.
        match (is_at(&file, path)?, is_new) {
            (true, true) => return Ok(file),
            (true, false) => fs::remove_file(path)?,
            (false, _) => {}
        }
    }
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    #[cfg(unix)]
    let identity = |found: fs::Metadata| std::os::unix::fs::MetadataExt::ino(&found);
    #[cfg(not(unix))]
    let identity = |found: fs::Metadata| (found.created().ok(), found.len());
    Ok(fs::symlink_metadata(path).ok().map(identity) == Some(identity(file.metadata()?)))
}
