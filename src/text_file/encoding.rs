//! Decodes text files in UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark.
//!
//! A file does not have to say which encoding it has. UTF-16 is recognised by its mark or by its
//! zero bytes. Anything else is read as UTF-8, and bytes that are not valid there as Windows-1252.

use std::borrow::Cow;
use std::str::Utf8Chunk;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Recognises UTF-16 that has no byte-order mark, by the zero byte in each ASCII character.
pub fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let start = &start[..start.len().min(200)];
    let mostly_zero = |first: usize| {
        start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() * 4 > start.len()
    };
    match (Encoding::for_bom(start), mostly_zero(0), mostly_zero(1)) {
        (None, true, false) => Some(UTF_16BE),
        (None, false, true) => Some(UTF_16LE),
        _ => None,
    }
}

/// Bytes that are not valid UTF-8 are taken as Windows-1252.
pub fn decode_utf8_or_1252(bytes: &[u8]) -> Cow<'_, str> {
    let decode_chunk = |chunk: Utf8Chunk<'_>| {
        chunk.valid().to_owned() + &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0
    };
    std::str::from_utf8(bytes)
        .map_or_else(|_| bytes.utf8_chunks().map(decode_chunk).collect(), Cow::Borrowed)
}

/// Replaces the full-width letters, digits and signs of East Asian keyboards with ASCII. For
/// example, `（ＲＨ）` becomes `(RH)`.
pub fn to_half_width(text: &str) -> Cow<'_, str> {
    let ascii = |c: char| ('！'..='～').contains(&c).then(|| char::from((c as u32 - 0xFEE0) as u8));
    if text.chars().any(|c| ascii(c).is_some()) {
        text.chars().map(|c| ascii(c).unwrap_or(c)).collect()
    } else {
        text.into()
    }
}

/// Decodes a whole file, and turns every line end into `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let wide =
        Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or_else(|| unmarked_utf16(bytes));
    let text = wide.map_or_else(|| decode_utf8_or_1252(bytes), |encoding| encoding.decode(bytes).0);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
