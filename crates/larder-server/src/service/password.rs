//! What clients must know.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use arc_swap::ArcSwap;
use subtle::ConstantTimeEq;

use crate::text;

const LONGEST: usize = 1024;

#[derive(Clone)]
pub enum Source {
    Given(String),
    File(PathBuf),
}

pub struct Password {
    source: Source,
    text: ArcSwap<String>,
}

impl Password {
    pub fn new(source: Source) -> Result<Self> {
        Ok(Self { text: ArcSwap::from_pointee(source.read()?), source })
    }

    /// Redis clients that have logged in stay so.
    pub fn reload(&self) -> Result<()> {
        self.source.read().map(|text| self.text.store(text.into()))
    }

    /// The time taken depends only on the length of `attempt`.
    pub fn admits(&self, attempt: &[u8]) -> bool {
        let text = self.text.load();
        let same_length = attempt.len().ct_eq(&text.len());
        let pairs = attempt.iter().take(LONGEST).zip(text.as_bytes().iter().cycle());
        pairs.fold(same_length, |same, (theirs, ours)| same & theirs.ct_eq(ours)).into()
    }
}

impl Source {
    fn read(&self) -> Result<String> {
        match self {
            Self::Given(text) => checked(text).context("cannot use --password"),
            Self::File(path) => text::read_file(path, 4 * LONGEST)
                .map_err(anyhow::Error::from)
                .and_then(|bytes| {
                    checked(&text::decode(&bytes).map_err(|why| anyhow!("it {why}"))?)
                })
                .with_context(|| {
                    format!("cannot use the password file {path:?} (--password-file)")
                }),
        }
    }
}

/// Space around it is dropped: editors add it to files, and HTTP strips it from headers.
fn checked(text: &str) -> Result<String> {
    let text = text.trim();
    ensure!(!text.is_empty(), "the password is empty");
    ensure!(text.len() <= LONGEST, "the password is longer than {LONGEST} bytes");
    ensure!(!text.contains(char::is_control), "the password has a line break or control character");
    Ok(text.to_owned())
}
