//! No bytes make a stored hash, set or sorted set panic, hang or grow out of bounds.
#![no_main]

#[allow(dead_code, unused_imports, reason = "the server uses the rest")]
#[path = "../../crates/larder-server/src/resp/collections/packed/mod.rs"]
mod packed;

use packed::exercise::{Memory, SHAPES, exercise};
use packed::{EMPTY, Shape};

/// A sound table with the input as patches to it, since chance alone seldom makes a header.
fn patched(shape: Shape, patches: &[u8]) -> Vec<u8> {
    let mut table = Memory::new(shape, EMPTY);
    for len in [65, 0, 1, 2, 3, 4, 5] {
        let score = f64::from(len).to_le_bytes();
        let value = if shape == Shape::Set { &[][..] } else { &score };
        table.put(&vec![len; len.into()], value).unwrap();
    }
    let len = table.bytes.len();
    for patch in patches.chunks_exact(3) {
        table.bytes[usize::from(u16::from_le_bytes([patch[0], patch[1]])) % len] = patch[2];
    }
    table.bytes
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for shape in SHAPES {
        exercise(shape, input);
        exercise(shape, &patched(shape, input));
    }
});
