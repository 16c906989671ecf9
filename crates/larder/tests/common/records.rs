//! Values that look alike, but hardly compress one at a time.

use fastrand::Rng;

/// Fields and values from the vocabulary of `style`, between random numbers.
pub fn record(style: u64, seed: u64, len: usize) -> Vec<u8> {
    let (mut rng, mut bytes) = (Rng::with_seed(seed), Vec::with_capacity(len + 64));
    let word = |bytes: &mut Vec<u8>, number: u64| {
        let mut letters = Rng::with_seed(style << 16 | number);
        bytes.extend((0..letters.usize(6..14)).map(|_| letters.alphabetic() as u8));
    };
    for field in (0..40).cycle() {
        if bytes.len() >= len {
            break;
        }
        word(&mut bytes, field);
        bytes.push(b':');
        match field % 4 {
            0 => bytes.extend(rng.u16(..).to_string().bytes()),
            _ => word(&mut bytes, 100 + 4 * field + rng.u64(..4)),
        }
        bytes.push(b',');
    }
    bytes.truncate(len);
    bytes
}
