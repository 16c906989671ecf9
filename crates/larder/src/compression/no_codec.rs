//! In place of `codec`, without the `compression` feature. No value of these types can exist.

pub(super) enum Encoder {}
pub(super) enum Decoder {}
pub(super) enum Codec {}

pub(super) fn train(_: &[u8], _: &[usize], _: usize) -> Option<(Encoder, Decoder)> {
    None
}

impl Encoder {
    pub(super) fn bytes(&self) -> usize {
        match *self {}
    }
}

impl Decoder {
    pub(super) fn bytes(&self) -> usize {
        match *self {}
    }
}

impl Codec {
    pub(super) fn new() -> Option<Self> {
        None
    }

    pub(super) fn compress(&mut self, _: &Encoder, _: &[u8]) -> Option<&[u8]> {
        match *self {}
    }

    pub(super) fn decompress(&mut self, _: &Decoder, _: &[u8], _: usize, _: &mut Vec<u8>) {
        match *self {}
    }
}
