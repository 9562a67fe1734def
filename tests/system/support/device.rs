//! A Modbus device that misbehaves on request, which no real server can be made to do.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use super::{free_port, ms};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wiring {
    Tcp,
    Serial,
    RtuOverTcp,
}

pub const EVERY_WIRING: [Wiring; 3] = [Wiring::Tcp, Wiring::Serial, Wiring::RtuOverTcp];

#[derive(Debug, Clone)]
pub struct Asked {
    pub unit: u8,
    pub function: u8,
    pub address: u16,
    pub count: u16,
    pub bytes: Vec<u8>,
    pub at: Instant,
    pub connected: Instant,
    numbered: bool,
}

impl Asked {
    /// A whole frame that answers this request, as from `unit`.
    pub fn frame(&self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        let body = [&[unit], pdu].concat();
        if self.numbered {
            return [&self.bytes[..4], &(body.len() as u16).to_be_bytes(), &body].concat();
        }
        let crc = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS).checksum(&body);
        [&body[..], &crc.to_le_bytes()].concat()
    }

    pub fn words(&self, words: &[u16]) -> Vec<u8> {
        let data = words.iter().flat_map(|word| word.to_be_bytes());
        self.frame(
            self.unit,
            &[self.function, 2 * words.len() as u8].into_iter().chain(data).collect::<Vec<_>>(),
        )
    }

    pub fn exception(&self, code: u8) -> Vec<u8> {
        self.frame(self.unit, &[self.function | 0x80, code])
    }
}

/// Given a request and its proper reply, what to send instead: each piece after a pause.
type Quirk = Box<dyn FnMut(&Asked, Vec<u8>) -> Vec<(Duration, Vec<u8>)> + Send>;

pub fn now(bytes: Vec<u8>) -> Vec<(Duration, Vec<u8>)> {
    vec![(Duration::ZERO, bytes)]
}

#[derive(Default)]
struct State {
    /// The same for every unit and table.
    registers: HashMap<u16, u16>,
    objects: HashMap<u8, String>,
    quirk: Option<Quirk>,
    asked: Vec<Asked>,
}

#[derive(Clone, Default)]
pub struct Device(Arc<Mutex<State>>);

impl Device {
    /// An HPP272 at 20 °C, 42 %RH and this much peroxide.
    pub fn probe(ppm: f32) -> Self {
        let device = Self::default();
        device.set(0x200, &[0]);
        device.set(0x210, &[0; 4]);
        for (address, value) in [(0, ppm), (2, 0.0), (4, 20.0), (6, 42.0), (0x222, 95.0)] {
            device.set_float(address, value);
        }
        device
    }

    pub fn set(&self, address: u16, words: &[u16]) {
        self.0.lock().unwrap().registers.extend((address..).zip(words.iter().copied()));
    }

    /// Low word first.
    pub fn set_float(&self, address: u16, value: f32) {
        self.set(address, &[value.to_bits() as u16, (value.to_bits() >> 16) as u16]);
    }

    pub fn set_object(&self, id: u8, text: &str) {
        self.0.lock().unwrap().objects.insert(id, text.into());
    }

    pub fn misbehave(
        &self,
        quirk: impl FnMut(&Asked, Vec<u8>) -> Vec<(Duration, Vec<u8>)> + Send + 'static,
    ) {
        self.0.lock().unwrap().quirk = Some(Box::new(quirk));
    }

    pub fn behave(&self) {
        self.0.lock().unwrap().quirk = None;
    }

    /// Register 100 then counts the polls that read it, from 1.
    pub fn count_polls(&self) {
        let mut count = 0;
        self.misbehave(move |asked, reply| {
            count += u16::from(asked.address == 100);
            now(if asked.address == 100 { asked.words(&[count]) } else { reply })
        });
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.0.lock().unwrap().asked.clone()
    }

    pub fn attach(&self, wiring: Wiring) -> Port {
        self.attach_at(wiring, free_port())
    }

    pub fn attach_at(&self, wiring: Wiring, port: u16) -> Port {
        let device = self.clone();
        let serve = move |stream: &mut dyn Stream| device.serve(stream, wiring == Wiring::Tcp);
        let mut port = if wiring == Wiring::Serial {
            Port::terminal(serve)
        } else {
            Port::socket(port, serve)
        };
        port.keys += if wiring == Wiring::Tcp {
            "\nprotocol = 'modbus-tcp'"
        } else {
            "\nprotocol = 'modbus-rtu'"
        };
        port
    }

    fn serve(&self, stream: &mut dyn Stream, numbered: bool) -> Option<()> {
        let (connected, start) = (Instant::now(), if numbered { 6 } else { 0 });
        loop {
            let mut bytes = vec![0; start + 2];
            stream.read_exact(&mut bytes).ok()?;
            bytes.resize(
                start + if bytes[start + 1] == 0x2B { 5 } else { 6 } + if numbered { 0 } else { 2 },
                0,
            );
            stream.read_exact(&mut bytes[start + 2..]).ok()?;
            let word = |at: usize| {
                u16::from_be_bytes([
                    bytes[start + at],
                    bytes.get(start + at + 1).copied().unwrap_or(0),
                ])
            };
            let (unit, function, address, count) =
                (bytes[start], bytes[start + 1], word(2), word(4));
            for (pause, piece) in self.answer(Asked {
                unit,
                function,
                address,
                count,
                bytes,
                at: Instant::now(),
                connected,
                numbered,
            }) {
                std::thread::sleep(pause);
                stream.write_all(&piece).ok()?;
            }
        }
    }

    fn answer(&self, asked: Asked) -> Vec<(Duration, Vec<u8>)> {
        let state = &mut *self.0.lock().unwrap();
        let id = (asked.count >> 8) as u8;
        let reply = match asked.function {
            3 | 4 => (0..asked.count)
                .map(|offset| state.registers.get(&(asked.address + offset)).copied())
                .collect::<Option<Vec<_>>>()
                .map(|words| asked.words(&words)),
            0x2B => state.objects.get(&id).map(|text| {
                asked.frame(
                    asked.unit,
                    &[&[0x2B, 0x0E, 4, 0x83, 0, 0, 1, id, text.len() as u8], text.as_bytes()]
                        .concat(),
                )
            }),
            _ => Some(asked.exception(1)),
        }
        .unwrap_or_else(|| asked.exception(2));
        let pieces = match &mut state.quirk {
            Some(quirk) => quirk(&asked, reply),
            None => now(reply),
        };
        state.asked.push(asked);
        pieces
    }
}

pub trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

/// Where a device is reached. Dropping it unplugs the device.
pub struct Port {
    /// The keys of its `[bus.NAME]` table.
    pub keys: String,
    pub path: PathBuf,
    pub number: u16,
    unplugged: Arc<AtomicBool>,
    sockets: Arc<Mutex<Vec<TcpStream>>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Port {
    /// Runs `serve` for each connection.
    pub fn socket(
        number: u16,
        serve: impl Fn(&mut dyn Stream) -> Option<()> + Send + Sync + 'static,
    ) -> Self {
        let serve = Arc::new(serve);
        Self::listen(number, move |mut stream| {
            let serve = serve.clone();
            std::thread::spawn(move || (serve(&mut stream), stream.shutdown(Shutdown::Both)));
        })
    }

    pub fn listen(number: u16, mut accept: impl FnMut(TcpStream) + Send + 'static) -> Self {
        let listener =
            super::wait_for("the port", || TcpListener::bind(("127.0.0.1", number)).ok());
        let mut port = Self::new(format!("host = '127.0.0.1:{number}'"), PathBuf::new(), number);
        let (unplugged, sockets) = (port.unplugged.clone(), port.sockets.clone());
        port.thread = Some(std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !unplugged.load(Relaxed)) {
                stream.set_nodelay(true).unwrap();
                sockets.lock().unwrap().push(stream.try_clone().unwrap());
                accept(stream);
            }
        }));
        port
    }

    /// Runs `serve` on the far end of a pseudo-terminal.
    pub fn terminal(serve: impl FnOnce(&mut dyn Stream) -> Option<()> + Send + 'static) -> Self {
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let path = PathBuf::from(ptsname(&master, Vec::new()).unwrap().into_string().unwrap());
        // Holding the near end open keeps the terminal alive between clients.
        let held =
            rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())
                .unwrap();
        let mut settings = tcgetattr(&held).unwrap();
        settings.make_raw();
        tcsetattr(&held, OptionalActions::Now, &settings).unwrap();
        let port = Self::new(format!("port = '{}'", path.display()), path, 0);
        let mut terminal = Terminal { master: master.into(), unplugged: port.unplugged.clone() };
        std::thread::spawn(move || (serve(&mut terminal), held));
        port
    }

    fn new(keys: String, path: PathBuf, number: u16) -> Self {
        Self {
            keys,
            path,
            number,
            unplugged: Arc::default(),
            sockets: Arc::default(),
            thread: None,
        }
    }

    pub fn link_from(&self, link: &Path) {
        let _ = std::fs::remove_file(link);
        std::os::unix::fs::symlink(&self.path, link).unwrap();
    }

    pub fn connections(&self) -> usize {
        self.sockets.lock().unwrap().len()
    }

    pub fn hang_up(&self) {
        self.sockets
            .lock()
            .unwrap()
            .iter()
            .for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    /// The start of a config with one HPP272 on this port. It ends in `[channel.c]`.
    pub fn probe_config(&self, interval: &str) -> String {
        format!(
            "[bus.b]\n{}\n[device.probe]\nbus = 'b'\nprofile = 'vaisala-hpp272'\ninterval = '{interval}'\npoint.n.address = 100\n[channel.c]\ndevice = 'probe'\n",
            self.keys
        )
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.unplugged.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            let _ = (TcpStream::connect(("127.0.0.1", self.number)), thread.join());
        }
        self.hang_up();
    }
}

struct Terminal {
    master: File,
    unplugged: Arc<AtomicBool>,
}

impl Read for Terminal {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        use rustix::event::{PollFd, PollFlags, poll};
        while !self.unplugged.load(Relaxed) {
            if poll(
                &mut [PollFd::new(&self.master, PollFlags::IN)],
                ms(20).try_into().ok().as_ref(),
            )? > 0
            {
                return self.master.read(buffer);
            }
        }
        Ok(0)
    }
}

impl Write for Terminal {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if self.unplugged.load(Relaxed) { Ok(0) } else { self.master.write(bytes) }
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
