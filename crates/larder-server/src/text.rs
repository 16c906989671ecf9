//! Text as people's tools write it.

use std::borrow::Cow;
use std::io::{self, Read};
use std::path::Path;

/// The whole of a small file, which may be a device with no end.
pub fn read_file(path: &Path, longest: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(longest as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > longest {
        return Err(io::Error::other(format!("it is longer than {longest} bytes")));
    }
    Ok(bytes)
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Without one, UTF-16 is known by the
/// zero half of its first character, which in JSON is always ASCII.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err("is UTF-32 or binary".into()),
        [0xff, 0xfe, rest @ ..] | rest @ [_, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] | rest @ [0, _, ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(Cow::Borrowed).map_err(|error| {
                let at = bytes.len() - rest.len() + error.valid_up_to();
                format!("is not valid UTF-8 at byte {at}")
            })
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, String> {
    let (units, []) = bytes.as_chunks() else {
        return Err("looks like UTF-16 but has an odd number of bytes".into());
    };
    let mut text = String::new();
    for letter in char::decode_utf16(units.iter().copied().map(unit)) {
        text.try_reserve(4).map_err(|_| "is too large for the memory that is left")?;
        text.push(letter.map_err(|_| "is UTF-16 with an unpaired surrogate")?);
    }
    Ok(text.into())
}

/// Escapes control characters, so that users' text cannot forge a line or steer a terminal.
pub fn one_line(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_debug().collect() } else { String::from(c) };
    text.chars().map(escape).collect()
}

/// The most bytes of a name that [`name`] shows.
pub const LONGEST_NAME: usize = 128;

/// A key or a client's name, for people to read. A long one is cut short. Bytes that are not UTF-8
/// are escaped, and so are characters that are invisible or reorder the text around them.
pub fn name(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in bytes[..bytes.len().min(LONGEST_NAME)].utf8_chunks() {
        let escaped = chunk.valid().escape_debug().to_string();
        shown += &escaped.replace("\\\"", "\"").replace("\\'", "'");
        shown += &chunk.invalid().escape_ascii().to_string();
    }
    if bytes.len() > LONGEST_NAME {
        shown.push('…');
    }
    shown
}
