use std::io::Read;

use anyhow::{Context, Result, anyhow, ensure};
use subtle::ConstantTimeEq;

use crate::cli::Security;
use crate::text;

const LONGEST: usize = 1024;

pub struct Password(String);

impl Password {
    /// Space around it is dropped: editors add it to files, and HTTP strips it from headers.
    pub fn from_options(options: &Security) -> Result<Option<Self>> {
        let text = match (&options.password, &options.password_file) {
            (Some(text), _) => text.clone(),
            (None, Some(path)) => {
                let mut bytes = Vec::new();
                std::fs::File::open(path)
                    .and_then(|file| file.take(4 * LONGEST as u64 + 4).read_to_end(&mut bytes))
                    .with_context(|| format!("cannot read the password file {path:?}"))?;
                let text = text::decode(&bytes)
                    .map_err(|why| anyhow!("the password file {path:?} {why}"))?;
                text.into_owned()
            }
            (None, None) => return Ok(None),
        };
        let text = text.trim();
        ensure!(!text.is_empty(), "the password is empty");
        ensure!(text.len() <= LONGEST, "the password is longer than {LONGEST} bytes");
        ensure!(
            !text.contains(char::is_control),
            "the password has a line break or control character"
        );
        Ok(Some(Self(text.to_owned())))
    }

    /// The time taken depends only on the length of `attempt`.
    pub fn admits(&self, attempt: &[u8]) -> bool {
        let same_length = attempt.len().ct_eq(&self.0.len());
        let pairs = attempt.iter().take(LONGEST).zip(self.0.as_bytes().iter().cycle());
        pairs.fold(same_length, |same, (theirs, ours)| same & theirs.ct_eq(ours)).into()
    }
}
