//! A cable between the daemon and a real server, which can be cut, and on which MQTT can be watched.

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::device::Port;
use super::free_port;
use super::mqtt::Message;

#[derive(Default)]
pub struct Watch {
    pub cut: AtomicBool,
    /// Drop the next acknowledgement of a reading.
    pub withhold: AtomicBool,
    /// What the broker has acknowledged to the daemon, in order.
    acknowledged: Mutex<Vec<Message>>,
    withheld: Mutex<Option<Message>>,
}

pub struct Relay {
    pub port: Port,
    pub watch: Arc<Watch>,
}

impl Relay {
    pub fn to(server: u16, is_mqtt: bool) -> Self {
        let watch = Arc::new(Watch::default());
        let shared = watch.clone();
        let port = Port::listen(free_port(), move |near| {
            let Some(far) = TcpStream::connect(("127.0.0.1", server))
                .ok()
                .filter(|_| !shared.cut.load(Relaxed))
            else {
                return drop(near.shutdown(Shutdown::Both));
            };
            far.set_nodelay(true).unwrap();
            let pending = Arc::new(Mutex::new(HashMap::new()));
            for (from, to) in [(&near, &far), (&far, &near)] {
                let (mut from, mut to, watch, pending) = (
                    from.try_clone().unwrap(),
                    to.try_clone().unwrap(),
                    shared.clone(),
                    pending.clone(),
                );
                std::thread::spawn(move || {
                    let _ = if is_mqtt {
                        watch.carry(&from, &mut to, &pending)
                    } else {
                        std::io::copy(&mut from, &mut to).map(drop)
                    };
                    (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both))
                });
            }
        });
        Self { port, watch }
    }

    pub fn cut(&self, cut: bool) {
        self.watch.cut.store(cut, Relaxed);
        if cut {
            self.port.hang_up();
        }
    }

    pub fn acknowledged(&self) -> Vec<Message> {
        self.watch.acknowledged.lock().unwrap().clone()
    }

    pub fn withheld(&self) -> Option<Message> {
        self.watch.withheld.lock().unwrap().clone()
    }
}

/// One MQTT packet: its first byte, its body, and all its bytes.
pub fn read_packet(from: &mut impl Read) -> std::io::Result<(u8, Vec<u8>, Vec<u8>)> {
    let mut header = vec![0; 2];
    from.read_exact(&mut header)?;
    while header[header.len() - 1] & 0x80 != 0 {
        header.push(0);
        let last = header.len() - 1;
        from.read_exact(&mut header[last..])?;
    }
    let mut body =
        vec![
            0;
            header[1..].iter().rev().fold(0, |length, byte| length << 7 | usize::from(byte & 0x7F))
        ];
    from.read_exact(&mut body)?;
    Ok((header[0], body.clone(), [header, body].concat()))
}

impl Watch {
    /// Knows MQTT 5 publishes at QoS 1 without properties, which is what peroxd sends.
    fn carry(
        &self,
        from: &TcpStream,
        to: &mut TcpStream,
        pending: &Mutex<HashMap<Vec<u8>, Message>>,
    ) -> std::io::Result<()> {
        let mut from = BufReader::new(from);
        loop {
            let (kind, body, bytes) = read_packet(&mut from)?;
            if kind & 0xF6 == 0x32 {
                let (topic, rest) =
                    body[2..].split_at(usize::from(u16::from_be_bytes([body[0], body[1]])));
                let payload = serde_json::from_slice(&rest[3..]).unwrap_or_default();
                pending.lock().unwrap().insert(
                    rest[..2].into(),
                    Message {
                        retained: kind & 1 == 1,
                        topic: String::from_utf8_lossy(topic).into(),
                        payload,
                    },
                );
            } else if let Some(message) =
                (kind == 0x40).then(|| pending.lock().unwrap().remove(&body[..2])).flatten()
            {
                if message.topic.ends_with("/reading") && self.withhold.swap(false, Relaxed) {
                    *self.withheld.lock().unwrap() = Some(message);
                    continue;
                }
                // A reason code from 0x80 up is a refusal.
                self.acknowledged.lock().unwrap().extend(
                    Some(message).filter(|_| body.get(2).is_none_or(|&reason| reason < 0x80)),
                );
            }
            to.write_all(&bytes)?;
        }
    }
}
