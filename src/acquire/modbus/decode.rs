//! Decodes a reply's values with tokio-modbus.
//!
//! Its client is not used, because that takes the first frame that comes for the reply. Our own code
//! finds the frame and matches it to the request, and hands only that frame to the decoder.

use bytes::Bytes;
use tokio_modbus::{ExceptionResponse, Response};

use super::request::{Request, is_exception};
use crate::acquire::Failure;
use crate::model::ErrorKind;

const MALFORMED: Failure = Failure::NoReply(ErrorKind::Malformed);

/// The `count` registers of a reply as they are, or its bits as 0 or 1.
pub fn words(request: &Request, message: Vec<u8>, count: u16) -> Result<Vec<u16>, Failure> {
    let mut words = match response(request, message)? {
        Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => words,
        Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => {
            bits.into_iter().map(u16::from).collect()
        }
        _ => return Err(MALFORMED),
    };
    // Bits come in whole bytes.
    words.truncate(count.into());
    if words.len() == usize::from(count) { Ok(words) } else { Err(MALFORMED) }
}

/// The device identification object `id` as printable text, or `None` if it is empty. A byte that
/// is not text becomes the replacement character, unless it pads either end.
pub fn object(request: &Request, message: Vec<u8>, id: u8) -> Result<Option<String>, Failure> {
    let Response::ReadDeviceIdentification(reply) = response(request, message)? else {
        return Err(MALFORMED);
    };
    let object = reply.device_id_objects.iter().find(|object| object.id == id);
    let bytes = object.map(|object| &object.value[..]).unwrap_or_default();
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_matches(|c: char| c.is_control() || c.is_whitespace());
    Ok(Some(text.replace(char::is_control, "\u{fffd}")).filter(|text| !text.is_empty()))
}

fn response(request: &Request, message: Vec<u8>) -> Result<Response, Failure> {
    // A panic would end the daemon, so the decoder sees only a reply of the right function and length.
    request.check(&message).map_err(Failure::NoReply)?;
    let is_exception = is_exception(&message);
    let pdu = Bytes::from(request.trim(message));
    if is_exception {
        let response = ExceptionResponse::try_from(pdu).map_err(|_| MALFORMED)?;
        return Err(Failure::Exception(response.exception.into()));
    }
    Response::try_from(pdu).map_err(|_| MALFORMED)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::acquire::modbus::ReplyQuirks;
    use crate::acquire::modbus::request::Station;

    fn request(pdu: &[u8]) -> Request {
        Request::new(Station::plain(1), pdu)
    }

    /// The examples are those of the Modbus application protocol, sections 6.1 and 6.3.
    #[test]
    fn the_specifications_replies_give_its_values() {
        let registers = vec![1, 3, 6, 0x02, 0x2B, 0, 0, 0, 0x64];
        assert_eq!(words(&request(&[3, 0, 0x6B, 0, 3]), registers, 3), Ok(vec![555, 0, 100]));
        let coils = words(&request(&[1, 0, 0x13, 0, 19]), vec![1, 1, 3, 0xCD, 0x6B, 0x05], 19);
        assert_eq!(coils.unwrap(), [1, 0, 1, 1, 0, 0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 0, 1, 0, 1]);
    }

    #[test]
    fn every_exception_keeps_its_code() {
        for code in 0..=255 {
            let outcome = words(&request(&[3, 0, 0, 0, 1]), vec![1, 0x83, code], 1);
            assert_eq!(outcome, Err(Failure::Exception(code)));
        }
    }

    #[test]
    fn padding_and_surplus_registers_are_cut_off() {
        let quirks = ReplyQuirks { unit_id: None, padded: true, long: true };
        let request = Request::new(Station { unit_id: 1, quirks }, &[3, 0, 0, 0, 1]);
        for reply in [&[1, 3, 2, 0, 7, 9][..], &[1, 3, 3, 0, 7, 9], &[1, 3, 4, 0, 7, 9, 9]] {
            assert_eq!(words(&request, reply.into(), 1), Ok(vec![7]), "{reply:?}");
        }
    }

    #[test]
    fn an_object_loses_its_control_characters() {
        let reply = [&[1, 0x2B, 0x0E, 4, 0x81, 0, 0, 1, 0x80, 5], &b" K1\n\0"[..]].concat();
        assert_eq!(object(&request(&[0x2B, 0x0E, 4, 0x80]), reply, 0x80), Ok(Some("K1".into())));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn arbitrary_replies_give_the_right_count_or_an_error(
            function in prop::sample::select(&[1u8, 2, 3, 4, 0x2B][..]),
            count in 1..4u8,
            long: bool,
            rest in prop::collection::vec(prop_oneof![0..8u8, any::<u8>()], 0..12),
        ) {
            let station = Station { unit_id: 1, quirks: ReplyQuirks { long, ..ReplyQuirks::default() } };
            let request = Request::new(station, &[function, 0, 0, 0, count]);
            let message = [&[1, function], &rest[..]].concat();
            let _ = object(&request, message.clone(), 0);
            if let Ok(words) = words(&request, message, count.into()) {
                prop_assert_eq!(words.len(), usize::from(count));
            }
        }
    }
}
