//! A broker with the limits and habits that no packaged one has, written from the MQTT specifications.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::device::Port;
use super::mqtt::Message;
use super::relay::read_packet;
use super::{free_port, ms};

/// How it says no.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum No {
    Code(u8),
    Disconnect(u8),
    #[default]
    HangUp,
    Silence,
}

#[derive(Debug, Clone, Default)]
pub struct Habits {
    /// It speaks only 3.1.1, and answers MQTT 5 so.
    pub legacy: Option<No>,
    pub connack: Option<u8>,
    pub refuses_wills: bool,
    /// The limits that its CONNACK tells.
    pub max_packet: Option<u32>,
    pub receive_maximum: Option<u16>,
    pub keep_alive: Option<u16>,
    pub no_retain: bool,
    pub only_qos_0: bool,
    pub untold_max_packet: Option<usize>,
    /// Topics, by a part of their names.
    pub denied: Option<(&'static str, No)>,
    /// The same, by a part of the payload.
    pub poison: Option<(&'static str, No)>,
    /// The next publishes, whatever they are.
    pub next: Vec<No>,
    /// Publishes a second.
    pub rate: Option<(usize, No)>,
    pub reorders: bool,
    /// The chance of a hang-up at each publish.
    pub hang_ups: f64,
}

#[derive(Default)]
pub struct Books {
    pub habits: Habits,
    pub taken: Vec<Message>,
    /// What went against its CONNACK.
    pub breaches: Vec<String>,
    pub connections: usize,
    pub refusals: usize,
    second: Option<(Instant, usize)>,
}

pub struct OddBroker {
    port: Port,
    books: Arc<Mutex<Books>>,
}

impl OddBroker {
    pub fn new(habits: Habits, seed: u64) -> Self {
        let books = Arc::new(Mutex::new(Books { habits, ..Books::default() }));
        let (shared, mut random) = (books.clone(), fastrand::Rng::with_seed(seed));
        let port = Port::listen(free_port(), move |stream| {
            let (books, random) = (shared.clone(), random.fork());
            std::thread::spawn(move || {
                (serve(&stream, &books, random), stream.shutdown(Shutdown::Both))
            });
        });
        Self { port, books }
    }

    pub fn config(&self) -> String {
        format!("[mqtt]\nurl = 'mqtt://127.0.0.1:{}'\n", self.port.number)
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The payloads taken on topics that end so.
    pub fn on(&self, ending: &str) -> Vec<Value> {
        self.books()
            .taken
            .iter()
            .filter(|it| it.topic.ends_with(ending))
            .map(|it| it.payload.clone())
            .collect()
    }
}

fn connack(habits: &Habits, is_v5: bool, flags: u8) -> Result<Vec<u8>, Vec<u8>> {
    let (has_will, will_qos, will_retains) = (flags & 4 != 0, flags >> 3 & 3, flags & 0x20 != 0);
    let refusal = match habits.legacy {
        Some(No::Code(_)) if is_v5 => return Err(vec![0x20, 2, 0, 1]),
        Some(_) if is_v5 => return Err(Vec::new()),
        _ if habits.refuses_wills && has_will => Some(if is_v5 { 0x87 } else { 5 }),
        _ if habits.no_retain && will_retains => Some(0x9A),
        _ if habits.only_qos_0 && will_qos > 0 => Some(0x9B),
        _ => habits.connack,
    };
    let mut properties = Vec::new();
    properties
        .extend(habits.max_packet.iter().flat_map(|it| [&[0x27][..], &it.to_be_bytes()].concat()));
    properties.extend(
        habits.receive_maximum.iter().flat_map(|it| [&[0x21][..], &it.to_be_bytes()].concat()),
    );
    properties
        .extend(habits.keep_alive.iter().flat_map(|it| [&[0x13][..], &it.to_be_bytes()].concat()));
    properties.extend(if habits.no_retain { &[0x25, 0][..] } else { &[] });
    properties.extend(if habits.only_qos_0 { &[0x24, 0][..] } else { &[] });
    // Every other property that a CONNACK may have.
    properties.extend(
        b"\x11\0\0\0\0\x12\0\x01i\x22\0\x05\x26\0\x01k\0\x01v\x28\0\x29\0\x2A\0\x1A\0\x01r",
    );
    properties.extend(refusal.iter().flat_map(|_| b"\x1F\0\x05words\x1C\0\x09elsewhere"));
    let tail =
        if is_v5 { [&[properties.len() as u8][..], &properties].concat() } else { Vec::new() };
    let packet = [&[0x20, 2 + tail.len() as u8, 0, refusal.unwrap_or(0)][..], &tail].concat();
    if refusal.is_some() { Err(packet) } else { Ok(packet) }
}

impl Books {
    fn judge(&mut self, message: Message, size: usize, random: &mut fastrand::Rng) -> Option<No> {
        let habits = &mut self.habits;
        let second = self
            .second
            .filter(|it| it.0.elapsed() < Duration::from_secs(1))
            .unwrap_or((Instant::now(), 0));
        let no = habits
            .next
            .pop()
            .or((random.f64() < habits.hang_ups
                || habits.untold_max_packet.is_some_and(|most| size > most))
            .then_some(No::HangUp))
            .or(habits.denied.filter(|it| message.topic.contains(it.0)).map(|it| it.1))
            .or(habits
                .poison
                .filter(|it| message.payload.to_string().contains(it.0))
                .map(|it| it.1))
            .or(habits.rate.filter(|it| second.1 >= it.0).map(|it| it.1));
        self.second = Some((second.0, second.1 + usize::from(no.is_none())));
        self.refusals += usize::from(no.is_some());
        self.taken.extend(no.is_none().then_some(message));
        no
    }
}

fn serve(mut stream: &TcpStream, books: &Mutex<Books>, mut random: fastrand::Rng) -> Option<()> {
    let mut reader = BufReader::new(stream);
    let (_, connect, _) = read_packet(&mut reader).ok()?;
    let (is_v5, told) = (connect[6] == 5, books.lock().ok()?.habits.clone());
    match connack(&told, is_v5, connect[7]) {
        Ok(packet) => stream.write_all(&packet).ok()?,
        Err(packet) => return stream.write_all(&packet).ok(),
    }
    books.lock().ok()?.connections += 1;
    let (mut owed, mut heard): (Vec<Vec<u8>>, _) = (Vec::new(), Instant::now());
    loop {
        // It answers when the client pauses, and so sees how much that sends unanswered.
        stream.set_read_timeout(Some(ms(if told.reorders { 20 } else { 1 }))).ok()?;
        let is_idle =
            (reader.buffer().is_empty() && !owed.is_empty()) && reader.fill_buf().is_err();
        if is_idle || owed.len() >= 32 {
            if told.reorders {
                random.shuffle(&mut owed);
            }
            stream.write_all(&std::mem::take(&mut owed).concat()).ok()?;
        }
        stream.set_read_timeout(None).ok()?;
        let (first, body, bytes) = read_packet(&mut reader).ok()?;
        let (mut books, silence) =
            (books.lock().ok()?, std::mem::replace(&mut heard, Instant::now()).elapsed());
        let (qos, retained) = (first >> 1 & 3, first & 1 == 1);
        let breaches = [
            (
                told.keep_alive.is_some_and(|it| silence.as_secs_f64() > 1.5 * f64::from(it)),
                "keep alive",
            ),
            (told.max_packet.is_some_and(|most| bytes.len() > most as usize), "size"),
            (first >> 4 == 3 && retained && told.no_retain, "retain"),
            (first >> 4 == 3 && qos > 0 && told.only_qos_0, "QoS"),
            (
                first >> 4 == 3
                    && qos > 0
                    && told.receive_maximum.is_some_and(|most| owed.len() >= most.into()),
                "window",
            ),
        ];
        books.breaches.extend(breaches.iter().filter(|it| it.0).map(|it| it.1.to_owned()));
        match first >> 4 {
            3 => {
                let (topic, rest) =
                    body[2..].split_at(u16::from_be_bytes([body[0], body[1]]).into());
                let (id, rest) = rest.split_at(2 * usize::from(qos));
                let payload =
                    serde_json::from_slice(&rest[usize::from(is_v5)..]).unwrap_or_default();
                let message =
                    Message { retained, topic: String::from_utf8_lossy(topic).into(), payload };
                match books.judge(message, bytes.len(), &mut random) {
                    Some(No::HangUp) => return None,
                    Some(No::Disconnect(code)) => {
                        stream.write_all(&[0xE0, 1, code]).ok()?;
                        drop(books);
                        return std::io::copy(&mut reader, &mut std::io::sink()).ok().map(drop);
                    }
                    Some(No::Code(code)) if qos > 0 => owed.push(vec![0x40, 3, id[0], id[1], code]),
                    None if qos > 0 => owed.push(vec![0x40, 2, id[0], id[1]]),
                    _ => {}
                }
            }
            8 if is_v5 => stream.write_all(&[0x90, 4, body[0], body[1], 0, 0x87]).ok()?,
            8 => stream.write_all(&[0x90, 3, body[0], body[1], 0x80]).ok()?,
            12 => stream.write_all(&[0xD0, 0]).ok()?,
            _ => return None,
        }
    }
}
