//! Finds the reply to one request among whatever a Modbus line delivers.
//!
//! Requests and replies here are in the form that tokio-modbus writes and reads: with an MBAP
//! header for TCP, and with a CRC for RTU and ASCII alike.

use crate::acquire::Protocol;
use crate::model::ErrorKind;

/// Room for an echo, the longest ASCII reply, and some noise.
pub const MOST_INPUT: usize = 1536;
const MBAP_HEADER: usize = 6;
/// Keeps the ids on the wire from starting at 0, which a server that ignores them would match.
const ID_MASK: u8 = 0x40;
const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

#[derive(Debug, Default, PartialEq)]
pub struct Sifted {
    pub reply: Option<Vec<u8>>,
    /// What was passed over; without a reply, the best guess at why there is none.
    pub flaw: Option<ErrorKind>,
    pub echoed: bool,
    /// The answer came and was unusable, so there is nothing more to wait for.
    pub spoiled: bool,
}

impl Sifted {
    fn note(&mut self, flaw: ErrorKind, spoiled: bool) {
        (self.flaw, self.spoiled) = (Some(flaw), spoiled);
    }
}

/// The bytes to send.
pub fn encode(protocol: Protocol, request: &[u8]) -> Vec<u8> {
    let mut bytes = request.to_vec();
    match protocol {
        Protocol::ModbusTcp => bytes[0] ^= ID_MASK,
        Protocol::ModbusAscii => {
            bytes.truncate(request.len() - 2);
            bytes.push(lrc(&bytes));
            bytes = format!(":{}\r\n", hex::encode_upper(bytes)).into_bytes();
        }
        Protocol::ModbusRtu | Protocol::Text => {}
    }
    bytes
}

/// Looks through `input` for the reply to `sent`, which came from [`encode`].
pub fn scan(
    protocol: Protocol,
    sent: &[u8],
    input: &mut Vec<u8>,
    may_echo: bool,
    scan: &mut Sifted,
) {
    match protocol {
        Protocol::ModbusTcp => scan_tcp(sent, input, scan),
        Protocol::ModbusAscii => scan_ascii(sent, input, scan),
        Protocol::ModbusRtu | Protocol::Text => scan_rtu(sent, input, may_echo, scan),
    }
    if input.len() > MOST_INPUT {
        input.drain(..input.len() - MOST_INPUT / 2);
        scan.note(ErrorKind::Noise, false);
    }
}

/// How many bytes of data the reply to a read carries; `None` for device identification.
fn data_length(ask: &[u8]) -> Option<usize> {
    let count = usize::from(u16::from_be_bytes([*ask.get(4)?, *ask.get(5)?]));
    match ask[1] {
        1 | 2 => Some(count.div_ceil(8)),
        3 | 4 => Some(count * 2),
        _ => None,
    }
}

/// The length that a message (unit, function, data) claims for itself, once that can be told.
fn claimed_length(message: &[u8]) -> Option<usize> {
    match *message.get(1)? {
        0x81.. => Some(3),
        1..=4 => Some(3 + usize::from(*message.get(2)?)),
        0x2B => (0..*message.get(7)?)
            .try_fold(8, |at: usize, _| Some(at + 2 + usize::from(*message.get(at + 1)?))),
        _ => None,
    }
}

/// Whether an intact message answers `ask`. Both start at the unit.
fn check(ask: &[u8], message: &[u8]) -> Result<(), ErrorKind> {
    let [unit, function, ..] = *message else { return Err(ErrorKind::ShortReply) };
    if unit != ask[0] {
        return Err(ErrorKind::WrongUnit);
    }
    if function & 0x7F != ask[1] {
        return Err(ErrorKind::Malformed);
    }
    let claimed = claimed_length(message);
    let due = if function == ask[1] {
        data_length(ask).map(|data| 3 + data).or(claimed)
    } else {
        Some(3)
    };
    match due {
        Some(due) if message.len() == due && claimed == Some(due) => Ok(()),
        Some(due) if message.len() >= due => Err(ErrorKind::Malformed),
        _ => Err(ErrorKind::ShortReply),
    }
}

/// Frames that answer earlier requests are dropped, so `input` must carry over between requests.
fn scan_tcp(sent: &[u8], input: &mut Vec<u8>, scan: &mut Sifted) {
    while let [id_high, id_low, protocol_high, protocol_low, length_high, length_low, ..] =
        input[..]
    {
        let length = usize::from(u16::from_be_bytes([length_high, length_low]));
        if [protocol_high, protocol_low] != [0, 0] || !(2..=254).contains(&length) {
            return scan.note(ErrorKind::Malformed, true);
        }
        if input.len() < MBAP_HEADER + length {
            break;
        }
        let mut frame: Vec<u8> = input.drain(..MBAP_HEADER + length).collect();
        if [id_high, id_low] != sent[..2] {
            scan.note(ErrorKind::WrongTransaction, false);
            continue;
        }
        frame[0] ^= ID_MASK;
        match check(&sent[MBAP_HEADER..], &frame[MBAP_HEADER..]) {
            Ok(()) => scan.reply = Some(frame),
            Err(flaw) => scan.note(flaw, true),
        }
        return;
    }
}

fn scan_rtu(sent: &[u8], input: &[u8], may_echo: bool, scan: &mut Sifted) {
    // An echo, or the start of one, can pass for a reply with a good CRC.
    if may_echo && input.len() < sent.len() && sent.starts_with(input) {
        return;
    }
    let echo_end =
        input.windows(sent.len()).position(|window| window == sent).map(|start| start + sent.len());
    let (input, ask) = (&input[echo_end.unwrap_or(0)..], &sent[..sent.len() - 2]);
    *scan = Sifted { echoed: echo_end.is_some(), ..Sifted::default() };
    let intact = |start: usize| {
        let length = claimed_length(&input[start..])?;
        let frame = input.get(start..start + length + 2)?;
        (CRC.checksum(frame) == 0).then_some(frame)
    };
    let mut start = 0;
    while start < input.len() {
        let Some(frame) = intact(start) else {
            start += 1;
            continue;
        };
        match check(ask, &frame[..frame.len() - 2]) {
            Ok(()) => {
                scan.reply = Some(frame.to_vec());
                scan.flaw = scan.flaw.or((start > 0).then_some(ErrorKind::Noise));
                return;
            }
            // It may answer an earlier request, with ours still to come.
            Err(flaw) => scan.note(flaw, false),
        }
        start += frame.len();
    }
    if scan.flaw.is_none() && !input.is_empty() {
        let due = data_length(ask).map_or(0, |data| data + 5);
        scan.flaw = Some(match input.starts_with(&ask[..2]) {
            true if input.len() < due => ErrorKind::ShortReply,
            true => ErrorKind::Checksum,
            false => ErrorKind::Noise,
        });
    }
}

fn scan_ascii(sent: &[u8], input: &mut Vec<u8>, scan: &mut Sifted) {
    let decode = |line: &[u8]| {
        hex::decode(line[line.iter().rposition(|&byte| byte == b':')? + 1..].trim_ascii()).ok()
    };
    let Some(asked) = decode(sent) else { return };
    while let Some(end) = input.iter().position(|&byte| byte == b'\n') {
        let line: Vec<u8> = input.drain(..=end).collect();
        let Some(mut message) = decode(&line).filter(|message| !message.is_empty()) else {
            scan.note(ErrorKind::Noise, false);
            continue;
        };
        if message == asked && !scan.echoed {
            scan.echoed = true;
        } else if lrc(&message) != 0 {
            scan.note(ErrorKind::Checksum, false);
        } else {
            message.pop();
            match check(&asked[..asked.len() - 1], &message) {
                Ok(()) => {
                    message.extend(CRC.checksum(&message).to_le_bytes());
                    scan.reply = Some(message);
                    return;
                }
                Err(flaw) => scan.note(flaw, false),
            }
        }
    }
}

fn lrc(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The HPP272 manual's own exchange.
    const REQUEST: [u8; 8] = [0xF0, 0x03, 0x00, 0x00, 0x00, 0x02, 0xD1, 0x2A];
    const REPLY: [u8; 9] = [0xF0, 0x03, 0x04, 0xD4, 0x7A, 0x43, 0xE8, 0x33, 0xAB];

    fn scanned(protocol: Protocol, request: &[u8], input: &[u8]) -> Sifted {
        let mut found = Sifted::default();
        scan(protocol, &encode(protocol, request), &mut input.to_vec(), true, &mut found);
        found
    }

    #[test]
    fn ascii_frames_follow_the_specifications_checksum() {
        // 0x100 − (0xF0 + 3 + 2) = 0x0B; the reply's bytes add up to 0x370.
        assert_eq!(encode(Protocol::ModbusAscii, &REQUEST), b":F003000000020B\r\n");
        assert_eq!(
            scanned(Protocol::ModbusAscii, &REQUEST, b":F00304D47A43E890\r\n").reply.unwrap(),
            REPLY
        );
        assert_eq!(
            scanned(Protocol::ModbusAscii, &REQUEST, b":F00304D47A43E891\r\n").flaw,
            Some(ErrorKind::Checksum)
        );
    }

    #[test]
    fn an_echo_that_is_shaped_like_a_reply_is_no_reply() {
        // 24 coils from 0x0300: the address's high byte reads as the right byte count.
        let mut request = vec![1, 1, 3, 0, 0, 24];
        request.extend(CRC.checksum(&request).to_le_bytes());
        assert_eq!(
            scanned(Protocol::ModbusRtu, &request, &request),
            Sifted { echoed: true, ..Sifted::default() }
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn arbitrary_bytes_give_no_reply_and_no_growth(
            chunks in prop::collection::vec(prop::collection::vec(prop_oneof![any::<u8>(), prop::sample::select(&b"\0\x03\x04\x2B\xF0:F0\n"[..])], 0..300), 0..12),
        ) {
            let over_tcp = [&[0, 1, 0, 0, 0, 6], &REQUEST[..6]].concat();
            let identify = [0xF0, 0x2B, 0x0E, 0x04, 0x80, 0, 0];
            for (protocol, request) in [
                (Protocol::ModbusRtu, &REQUEST[..]),
                (Protocol::ModbusRtu, &identify),
                (Protocol::ModbusAscii, &REQUEST),
                (Protocol::ModbusTcp, &over_tcp),
            ] {
                let (mut input, mut found) = (Vec::new(), Sifted::default());
                for chunk in &chunks {
                    input.extend(chunk);
                    scan(protocol, &encode(protocol, request), &mut input, true, &mut found);
                    prop_assert!(found.reply.is_none() && input.len() <= MOST_INPUT);
                }
            }
        }

        #[test]
        fn the_reply_is_found_behind_noise_and_an_echo(noise in prop::collection::vec(any::<u8>(), 0..40), echo: bool) {
            let input = [if echo { &REQUEST[..] } else { &[] }, &noise, &REPLY].concat();
            prop_assert_eq!(scanned(Protocol::ModbusRtu, &REQUEST, &input).reply, Some(REPLY.to_vec()));
        }
    }
}
