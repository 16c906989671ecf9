//! A body as text, by its bytes and the charset in its `Content-Type`.

use std::borrow::Cow;

use encoding_rs::{
    DecoderResult, Encoding, REPLACEMENT, UTF_8, UTF_16BE, UTF_16LE, X_USER_DEFINED,
};
use hyper::StatusCode;

use super::reply::Problem;
use crate::budget::Exhausted;
use crate::text;

/// Parts of labels that the WHATWG's list lacks, whose bytes look like ASCII and do not mean it.
const SEVEN_BIT: [&str; 3] = ["utf-7", "utf7", "2022"];

/// Names that Windows, Java and Python have for East Asian encodings, without their punctuation.
const ALIASES: [(&str, &[&str]); 6] = [
    ("gbk", &["cp936", "ms936", "windows936", "xmswin936", "csgbk", "csgb18030", "euccn"]),
    ("big5", &["cp950", "ms950", "windows950", "xwindows950", "big5hkscs"]),
    ("shift_jis", &["cp932", "windows932", "shiftjis", "cswindows31j"]),
    ("euc-jp", &["eucjp", "ujis", "cp51932"]),
    ("euc-kr", &["euckr", "cp949", "ms949", "xwindows949", "uhc"]),
    ("gb18030", &["cp54936", "windows54936"]),
];

fn by_alias(name: &str) -> Option<&'static Encoding> {
    let bare: String = name.chars().filter(char::is_ascii_alphanumeric).collect();
    Encoding::for_label(ALIASES.iter().find(|(_, others)| others.contains(&&*bare))?.0.as_bytes())
}

/// Tools put their default charset on whatever they send. So bytes that are valid UTF-8 or UTF-16
/// are taken for that, unless the label names an East Asian encoding: only in those is real text
/// often valid UTF-8 by chance.
pub fn decode<'a>(body: &'a [u8], content_type: &[u8]) -> Result<Cow<'a, str>, Problem> {
    let unicode = text::decode(body);
    let not_unicode = |why| Problem::bad("bad_encoding", format!("the body {why}; send UTF-8"));
    let Some(label) = label(content_type).filter(|_| Encoding::for_bom(body).is_none()) else {
        return unicode.map_err(not_unicode);
    };
    let name = String::from_utf8_lossy(&label[..label.len().min(64)]).to_ascii_lowercase();
    let unknown = || {
        let message = format!("the charset {name:?} is not supported; send UTF-8");
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "bad_encoding", message)
    };
    match Encoding::for_label(label)
        .or_else(|| by_alias(&name))
        .filter(|&known| known != X_USER_DEFINED)
    {
        None if SEVEN_BIT.iter().any(|part| name.contains(part)) => Err(unknown()),
        None => unicode.map_err(|_| unknown()),
        Some(known) if known == REPLACEMENT => Err(unknown()),
        Some(known) if [UTF_8, UTF_16LE, UTF_16BE].contains(&known) => unicode.map_err(not_unicode),
        Some(known) if known.is_single_byte() && unicode.is_ok() => unicode.map_err(not_unicode),
        Some(known) => match transcode(body, known)?.filter(|text| !text.contains('\0')) {
            Some(text) => Ok(text.into()),
            None => unicode.map_err(|_| not_unicode(format!("is not valid {name}"))),
        },
    }
}

/// `None` if the bytes are not valid in the encoding.
fn transcode(mut bytes: &[u8], encoding: &'static Encoding) -> Result<Option<String>, Exhausted> {
    let (mut decoder, mut text) = (encoding.new_decoder_without_bom_handling(), String::new());
    loop {
        text.try_reserve(bytes.len() + 16).map_err(|_| Exhausted)?;
        match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
            (DecoderResult::InputEmpty, _) => return Ok(Some(text)),
            (DecoderResult::Malformed(..), _) => return Ok(None),
            (DecoderResult::OutputFull, read) => bytes = &bytes[read..],
        }
    }
}

fn label(content_type: &[u8]) -> Option<&[u8]> {
    let mut is_quoted = false;
    let parameters = content_type.split(|&byte| {
        is_quoted ^= byte == b'"';
        matches!(byte, b';' | b',') && !is_quoted
    });
    let mut pairs = parameters
        .filter_map(|pair| Some(pair.split_at(pair.iter().position(|&byte| byte == b'=')?)));
    let (_, value) = pairs.find(|(name, _)| name.trim_ascii().eq_ignore_ascii_case(b"charset"))?;
    match value[1..].trim_ascii() {
        [b'"', label @ .., b'"'] | [b'\'', label @ .., b'\''] | label => {
            Some(label).filter(|label| !label.is_empty())
        }
    }
}
