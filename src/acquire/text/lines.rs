//! Cuts a text instrument's bytes into lines, and drops a line that has lost its start.

/// A longer line is dropped whole, up to its end.
pub const LONGEST_LINE: usize = 1024;

/// Cuts a stream of bytes into lines, in bounded memory.
#[derive(Debug, Default)]
pub struct LineSplitter {
    pub(super) partial: Vec<u8>,
    /// The line under way has lost its start.
    pub broken: bool,
    /// Ends a line too, and stays on it.
    terminator: Vec<u8>,
}

impl LineSplitter {
    pub fn ending_in(terminator: Option<&str>) -> Self {
        Self { terminator: terminator.unwrap_or_default().into(), ..Self::default() }
    }

    /// The instrument has been silent between two records, and `next` starts the second. What is
    /// left of the first, if it is more than a prompt or noise, would be joined to it.
    pub fn resume(&mut self, next: u8) {
        if !matches!(next, b'\r' | b'\n') {
            self.broken |= self.partial.iter().any(u8::is_ascii_digit);
            self.partial.clear();
        }
    }

    /// The line that this byte completes, if any.
    pub fn push(&mut self, byte: u8) -> Option<String> {
        if !matches!(byte, b'\r' | b'\n') {
            if self.partial.len() == LONGEST_LINE {
                self.partial.clear();
                self.broken = true;
            }
            self.partial.push(byte);
            if self.terminator.is_empty() || !self.partial.ends_with(&self.terminator) {
                return None;
            }
        }
        let line = std::mem::take(&mut self.partial);
        if std::mem::take(&mut self.broken) || line.is_empty() {
            return None;
        }
        // Instruments that print a degree sign do so in Latin-1.
        Some(
            String::from_utf8(line).unwrap_or_else(|line| {
                line.as_bytes().iter().map(|&byte| char::from(byte)).collect()
            }),
        )
    }
}
