//! The parser never panics, and gives the same result however the bytes are split.
#![no_main]

#[allow(dead_code, reason = "the server uses the rest")]
#[path = "../../crates/larder-server/src/resp/parser.rs"]
mod parser;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&step, bytes)) = bytes.split_first() else { return };
    let whole = parser::parse_all(bytes, usize::MAX);
    assert_eq!(parser::parse_all(bytes, usize::from(step) + 1), whole);
});
