//! The reader never panics, and loading agrees with inspecting.
#![no_main]

use larder::{Cache, snapshot};

/// Cuts the input into blocks with valid checksums, which chance alone would never produce.
fn framed(mut input: &[u8]) -> Vec<u8> {
    let (mut file, mut sum) = (Vec::new(), crc32fast::Hasher::new());
    let mut part = |bytes: &[u8]| {
        sum.update(bytes);
        file.extend([bytes, &sum.clone().finalize().to_le_bytes()].concat());
    };
    part(b"\x89LARDER\n\x01\0\0\0\0\0\0\0\0\0\0\0");
    while let [kind, len, rest @ ..] = input {
        let payload;
        (payload, input) = rest.split_at(rest.len().min(usize::from(*len)));
        part(&[*kind, payload.len() as u8, 0, 0]);
        part(payload);
    }
    file
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for file in [input, &framed(input)] {
        let cache = Cache::builder().max_memory(1 << 20).shards(1).sweep_interval(None);
        let loaded = cache.build().unwrap().load(file).ok();
        let seen = loaded.map(|n| n.entries + n.expired + n.present + n.too_large + n.no_room);
        assert_eq!(seen, snapshot::inspect(file).ok().map(|summary| summary.entries));
    }
});
