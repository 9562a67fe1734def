//! Serializes with postcard, and compresses with deflate. Packs and attachments use both.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::Serialize;

/// No sound body inflates to more than this. The limit keeps a damaged one from taking all memory.
const MAX_INFLATED_BYTES: u64 = 256 << 20;

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = postcard::to_stdvec(value).expect("plain data always fits a Vec");
    bytes.shrink_to_fit();
    bytes
}

/// A deflate encoder that can be used again, because its tables are large.
pub struct Deflater(DeflateEncoder<Vec<u8>>);

impl Deflater {
    pub fn new() -> Self {
        Self(DeflateEncoder::new(Vec::new(), Compression::new(2)))
    }

    /// Compresses the parts into one stream. It flushes after each part, so that each gets a
    /// Huffman code of its own.
    pub fn deflate<'a>(&mut self, parts: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<u8> {
        let encoder = &mut self.0;
        let written = parts
            .into_iter()
            .try_for_each(|part| encoder.write_all(part).and_then(|()| encoder.flush()));
        let body = written.and_then(|()| encoder.reset(Vec::new()));
        body.expect("writing to memory cannot fail").as_slice().into()
    }
}

pub fn inflate(body: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    DeflateDecoder::new(body).take(MAX_INFLATED_BYTES).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
