//! Framing for Modbus RTU and ASCII: adds the checksum to a request, and finds the frames in the bytes that come.
//!
//! It finds every frame on the line, whichever unit or master it belongs to. RTU frames are found by
//! their CRC and not by the pauses between them, which USB adapters and serial servers do not keep.

use super::request::{Request, claimed_length};
use super::settings::Mode;
use crate::model::ErrorKind;

/// Room for an echo, the longest ASCII reply, and some noise.
pub const MAX_INPUT: usize = 1536;
const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
/// Reads, and the acknowledgements of writes, are this long without their checksum.
const REQUEST_LENGTH: usize = 6;

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// An intact reply, without its checksum.
    Reply(Vec<u8>),
    /// The same, but it began before the last request went, and so is not the answer to that.
    Earlier(Vec<u8>),
    /// What only another master could have caused, with this unit.
    OtherTraffic(u8),
    Echo,
    Garbage(ErrorKind),
}

#[derive(Debug)]
pub struct Framer {
    is_ascii: bool,
    /// Some unit on the line may put a byte between its data and the checksum.
    padded: bool,
    input: Vec<u8>,
    /// How much of it came before the last request.
    earlier: usize,
    sent: Vec<u8>,
    /// The last request came back, or there has been none.
    may_echo: bool,
    echoed: bool,
}

impl Framer {
    pub fn new(mode: Mode, padded: bool) -> Self {
        let is_ascii = mode == Mode::Ascii;
        Self {
            is_ascii,
            padded,
            input: Vec::new(),
            earlier: 0,
            sent: Vec::new(),
            may_echo: true,
            echoed: true,
        }
    }

    /// The bytes to send.
    pub fn encode(&mut self, request: &Request) -> &[u8] {
        let mut bytes = [&[request.station.unit_id], request.pdu()].concat();
        if self.is_ascii {
            bytes.push(lrc(&bytes));
            bytes = format!(":{}\r\n", hex::encode_upper(bytes)).into_bytes();
        } else {
            bytes.extend(CRC.checksum(&bytes).to_le_bytes());
        }
        self.take(self.earlier);
        self.earlier = self.input.len();
        self.may_echo = self.echoed;
        self.echoed = false;
        self.sent = bytes;
        &self.sent
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// Whether a frame from this unit may be half-way in.
    pub fn may_be_receiving(&self, unit: u8) -> bool {
        self.input.contains(&if self.is_ascii { b':' } else { unit })
    }

    pub fn next(&mut self, awaited: Option<&Request>) -> Option<Frame> {
        let found = if self.is_ascii { self.next_ascii() } else { self.next_rtu(awaited) };
        self.echoed |= found == Some(Frame::Echo);
        if found.is_none() && self.input.len() > MAX_INPUT {
            self.take(self.input.len() - MAX_INPUT / 2);
            return Some(Frame::Garbage(ErrorKind::Noise));
        }
        found
    }

    /// The best guess at what the bytes are that made no frame.
    pub fn leftover(&self, awaited: &Request) -> Option<ErrorKind> {
        let due = awaited.data_length().map_or(0, |data| data + 5);
        match &self.input[self.earlier..] {
            [] => None,
            _ if self.is_ascii => Some(ErrorKind::ShortReply),
            bytes if !awaited.is_begun_by(bytes) => Some(ErrorKind::Noise),
            bytes if bytes.len() < due => Some(ErrorKind::ShortReply),
            _ => Some(ErrorKind::Checksum),
        }
    }

    fn take(&mut self, length: usize) {
        self.input.drain(..length);
        self.earlier = self.earlier.saturating_sub(length);
    }

    fn reply(&self, start: usize, message: Vec<u8>) -> Frame {
        if start < self.earlier { Frame::Earlier(message) } else { Frame::Reply(message) }
    }

    fn next_rtu(&mut self, awaited: Option<&Request>) -> Option<Frame> {
        // The start of an echo can pass for a reply with a good CRC.
        let new = &self.input[self.earlier..];
        if self.may_echo && new.len() < self.sent.len() && self.sent.starts_with(new) {
            return None;
        }
        for start in 0..self.input.len() {
            let rest = &self.input[start..];
            let intact = |length: &usize| {
                rest.get(..length + 2).is_some_and(|frame| CRC.checksum(frame) == 0)
            };
            let claimed = claimed_length(rest);
            let with_pad = claimed.filter(|_| self.padded).map(|length| length + 1);
            let (found, length) = if !self.sent.is_empty() && rest.starts_with(&self.sent) {
                (Frame::Echo, self.sent.len())
            } else if let Some(length) = claimed.into_iter().chain(with_pad).find(intact) {
                (self.reply(start, rest[..length].to_vec()), length + 2)
            } else if start >= self.earlier
                && awaited.is_some_and(|request| is_unfinished_reply(request, rest))
            {
                // Its data could hold something with a good CRC by chance.
                return None;
            } else if intact(&REQUEST_LENGTH) && is_other_traffic(rest) {
                (Frame::OtherTraffic(rest[0]), REQUEST_LENGTH + 2)
            } else {
                continue;
            };
            self.take(if start > 0 { start } else { length });
            return Some(if start > 0 { Frame::Garbage(ErrorKind::Noise) } else { found });
        }
        None
    }

    fn next_ascii(&mut self) -> Option<Frame> {
        let end = self.input.iter().position(|&byte| byte == b'\n')?;
        let line = self.input[..=end].to_vec();
        let is_earlier =
            line.iter().rposition(|&byte| byte == b':').is_some_and(|start| start < self.earlier);
        self.take(line.len());
        let Some(mut message) = decode_ascii(&line).filter(|message| message.len() > 2) else {
            return Some(Frame::Garbage(ErrorKind::Noise));
        };
        if !self.echoed && Some(&message) == decode_ascii(&self.sent).as_ref() {
            return Some(Frame::Echo);
        }
        if lrc(&message) != 0 {
            return Some(Frame::Garbage(ErrorKind::Checksum));
        }
        message.pop();
        let is_reply = claimed_length(&message).is_some_and(|length| {
            (length..=length + usize::from(self.padded)).contains(&message.len())
        });
        if !is_reply && message.len() == REQUEST_LENGTH && is_other_traffic(&message) {
            return Some(Frame::OtherTraffic(message[0]));
        }
        Some(if is_earlier { Frame::Earlier(message) } else { Frame::Reply(message) })
    }
}

fn is_unfinished_reply(request: &Request, bytes: &[u8]) -> bool {
    let Some(due) = request.data_length().map(|data| 3 + data) else { return false };
    request.is_begun_by(bytes) && claimed_length(bytes) == Some(due) && bytes.len() < due + 2
}

fn is_other_traffic(message: &[u8]) -> bool {
    matches!(message.get(1), Some(1..=6 | 15 | 16))
}

fn decode_ascii(line: &[u8]) -> Option<Vec<u8>> {
    hex::decode(line[line.iter().rposition(|&byte| byte == b':')? + 1..].trim_ascii()).ok()
}

fn lrc(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::acquire::modbus::request::Station;

    /// The HPP272 manual's own exchange.
    const REQUEST: [u8; 8] = [0xF0, 0x03, 0x00, 0x00, 0x00, 0x02, 0xD1, 0x2A];
    const REPLY: [u8; 9] = [0xF0, 0x03, 0x04, 0xD4, 0x7A, 0x43, 0xE8, 0x33, 0xAB];

    fn request(frame: &[u8]) -> Request {
        Request::new(Station::plain(frame[0]), &frame[1..frame.len() - 2])
    }

    /// The bytes come one at a time.
    fn found(mode: Mode, asked: &[u8], input: &[u8]) -> Vec<Frame> {
        let (mut framer, request, mut all) = (Framer::new(mode, false), request(asked), Vec::new());
        framer.encode(&request);
        for &byte in input {
            framer.push(&[byte]);
            all.extend(std::iter::from_fn(|| framer.next(Some(&request))));
        }
        all
    }

    fn with_crc(message: &[u8]) -> Vec<u8> {
        [message, &CRC.checksum(message).to_le_bytes()].concat()
    }

    #[test]
    fn ascii_frames_follow_the_specifications_checksum() {
        // 0x100 − (0xF0 + 3 + 2) = 0x0B; the reply's bytes add up to 0x370.
        let ascii = Mode::Ascii;
        assert_eq!(Framer::new(ascii, false).encode(&request(&REQUEST)), b":F003000000020B\r\n");
        assert_eq!(
            found(ascii, &REQUEST, b":F00304D47A43E890\r\n"),
            [Frame::Reply(REPLY[..7].into())]
        );
        assert_eq!(
            found(ascii, &REQUEST, b":F00304D47A43E891\r\n"),
            [Frame::Garbage(ErrorKind::Checksum)]
        );
    }

    #[test]
    fn an_echo_that_is_shaped_like_a_reply_is_no_reply() {
        // 24 coils from 0x0300: the address's high byte reads as the right byte count.
        let request = with_crc(&[1, 1, 3, 0, 0, 24]);
        assert_eq!(found(Mode::Rtu, &request, &request), [Frame::Echo]);
    }

    #[test]
    fn another_masters_request_is_known_and_a_frame_inside_the_replys_data_is_not_one() {
        let other = with_crc(&[7, 3, 1, 44, 0, 2]);
        assert_eq!(found(Mode::Rtu, &REQUEST, &other), [Frame::OtherTraffic(7)]);
        let reply = [&[1, 3, 10], &other[..], &[0, 0]].concat();
        let asked = with_crc(&[1, 3, 0, 0, 0, 5]);
        assert_eq!(found(Mode::Rtu, &asked, &with_crc(&reply)), [Frame::Reply(reply)]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn arbitrary_bytes_give_no_reply_and_no_growth(
            chunks in prop::collection::vec(prop::collection::vec(prop_oneof![any::<u8>(), prop::sample::select(&b"\0\x03\x04\x2B\xF0:F0\n"[..])], 0..300), 0..12),
        ) {
            let identify = [0xF0, 0x2B, 0x0E, 0x04, 0x80, 0, 0];
            for (mode, asked) in [
                (Mode::Rtu, &REQUEST[..]),
                (Mode::Rtu, &identify),
                (Mode::Ascii, &REQUEST),
            ] {
                let (mut framer, request) = (Framer::new(mode, false), request(asked));
                framer.encode(&request);
                for chunk in &chunks {
                    framer.push(chunk);
                    while let Some(found) = framer.next(Some(&request)) {
                        let answers = matches!(found, Frame::Reply(message) if request.check(&message).is_ok());
                        prop_assert!(!answers);
                    }
                    prop_assert!(framer.input.len() <= MAX_INPUT);
                }
            }
        }

        #[test]
        fn the_reply_is_found_behind_noise_and_an_echo(noise in prop::collection::vec(any::<u8>(), 0..40), echo: bool) {
            let input = [if echo { &REQUEST[..] } else { &[] }, &noise, &REPLY].concat();
            prop_assert_eq!(found(Mode::Rtu, &REQUEST, &input).pop(), Some(Frame::Reply(REPLY[..7].into())));
        }
    }
}
