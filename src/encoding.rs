//! Text files as people save them: UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// UTF-16 without a mark shows in the zero bytes of its ASCII characters.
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

/// Text that is not valid UTF-8 is taken as Windows-1252.
pub fn narrow(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    std::str::from_utf8(bytes)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Into::into)
}

/// A whole file, with its line ends as `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let wide = Encoding::for_bom(bytes).map(|marked| marked.0).or_else(|| unmarked_utf16(bytes));
    let text = wide.map_or_else(|| narrow(bytes), |encoding| encoding.decode(bytes).0);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
