//! The simulated wire of one bus, between the gateway and the stand-in units.
//!
//! It accepts the gateway's connections in memory, passes each request to its unit, and sends the
//! reply at the pace of the baud rate. It injects the faults of the wire: replies that are lost,
//! late, repeated or damaged, stray bytes, a second master, and hang-ups.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::rc::Rc;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::sleep_until;

use super::faults::{EpisodeKind, FaultTarget};
use super::site::{Bus, Wiring};
use super::unit_response::UnitResponse;
use super::world::{World, elapsed, instant};
use super::{Millis, modbus_unit, text_unit};
use crate::acquire::{Endpoint, memory};

/// Faults that need no request, such as stray bytes, get a chance to strike this often.
const UNASKED_FAULT_INTERVAL: Millis = 330;
/// A unit that is this far behind drops further requests.
const MAX_QUEUE_TIME: Millis = 2500;

enum WireAction {
    Bytes(Vec<u8>),
    HangUp,
}

struct SimulatedWire {
    world: Rc<World>,
    index: usize,
    connection: Option<DuplexStream>,
    /// What is still to be done, by its time and then in the order in which it was planned.
    planned: BTreeMap<(Millis, u64), WireAction>,
    actions_planned: u64,
    /// What is on the wire, each part with the time at which it arrives.
    sending: VecDeque<(Millis, WireAction)>,
    /// A unit takes one request at a time.
    busy_until: BTreeMap<usize, Millis>,
    /// No further reply may be overtaken before this time.
    overtaken_until: Millis,
    /// The server is about to close this connection, and reads no more of it.
    is_closing: bool,
}

/// Starts a wire for every bus of the site, and routes the gateway's connections to them.
pub fn connect_all(world: &Rc<World>) {
    let mut senders = Vec::new();
    for index in 0..world.site.buses.len() {
        let (sender, arrivals) = unbounded_channel();
        let wire = SimulatedWire {
            world: world.clone(),
            index,
            connection: None,
            planned: BTreeMap::new(),
            actions_planned: 0,
            sending: VecDeque::new(),
            busy_until: BTreeMap::new(),
            overtaken_until: 0,
            is_closing: false,
        };
        tokio::task::spawn_local(wire.serve(arrivals));
        senders.push(sender);
    }
    let world = world.clone();
    memory::answer_with(move |endpoint| {
        let name = match endpoint {
            Endpoint::Serial { path, .. } => path.to_str().unwrap(),
            Endpoint::Tcp(host) => host.rsplit(':').next().unwrap(),
        };
        let index = name.parse::<usize>().unwrap() - 1;
        if world.strikes(FaultTarget::Bus(index), EpisodeKind::Unplugged) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let (near, far) = tokio::io::duplex(1 << 16);
        senders[index].send(far).unwrap();
        Ok(near)
    });
}

impl SimulatedWire {
    fn bus(&self) -> &Bus {
        &self.world.site.buses[self.index]
    }

    fn units(&self) -> Vec<usize> {
        let units = &self.world.site.units;
        (0..units.len()).filter(|&unit| units[unit].bus == self.index).collect()
    }

    async fn serve(mut self, mut arrivals: UnboundedReceiver<DuplexStream>) {
        let mut request = [0; 64];
        let mut unasked_fault_at = self.world.below(UNASKED_FAULT_INTERVAL);
        let mut stream_at =
            if self.bus().wiring == Wiring::StreamedText { 100 } else { Millis::MAX };
        loop {
            let due = [
                self.planned.keys().next().map(|&(time, _)| time),
                self.sending.front().map(|&(time, _)| time),
            ];
            let wake = due.into_iter().flatten().fold(unasked_fault_at.min(stream_at), Millis::min);
            let connection = self.connection.as_mut();
            tokio::select! {
                biased;
                Some(connection) = arrivals.recv() => self.accept(connection),
                Some(length) = async { connection?.read(&mut request).await.ok() } => match length {
                    0 => self.connection = None,
                    _ if self.is_closing => {}
                    _ => self.take_request(&request[..length]),
                },
                () = sleep_until(instant(wake)) => {}
            }
            if elapsed() >= unasked_fault_at {
                unasked_fault_at += UNASKED_FAULT_INTERVAL;
                self.misbehave_unasked();
            }
            if elapsed() >= stream_at {
                let unit = self.units()[0];
                stream_at += self.world.site.units[unit].interval;
                self.plan_reply(text_unit::measurement_line(&self.world, unit), elapsed());
            }
            self.transmit().await;
        }
    }

    fn accept(&mut self, connection: DuplexStream) {
        self.connection = Some(connection);
        self.is_closing = false;
        if self.world.strikes(FaultTarget::Bus(self.index), EpisodeKind::StrayBytes) {
            self.plan(elapsed(), WireAction::Bytes(b"Serial server 2.1 ready\r\n".into()));
        }
    }

    fn plan(&mut self, time: Millis, action: WireAction) {
        self.actions_planned += 1;
        self.planned.insert((time, self.actions_planned), action);
    }

    /// Sends what is due. Frames take turns on the wire, and a serial frame arrives in two parts.
    /// As with a serial server, the bytes go to whichever connection is open when they arrive.
    async fn transmit(&mut self) {
        let now = elapsed();
        while let Some(entry) = self.planned.first_entry().filter(|entry| entry.key().0 <= now) {
            let start = self.sending.back().map_or(now, |&(time, _)| time);
            match entry.remove() {
                WireAction::Bytes(mut bytes)
                    if self.bus().wiring != Wiring::Tcp && bytes.len() > 1 =>
                {
                    let end = start + self.bus().time_for(bytes.len());
                    let rest = bytes.split_off(1);
                    self.sending
                        .push_back((start + self.bus().time_for(1), WireAction::Bytes(bytes)));
                    self.sending.push_back((end, WireAction::Bytes(rest)));
                }
                whole => self.sending.push_back((start, whole)),
            }
        }
        while let Some((_, action)) = self.sending.pop_front_if(|(time, _)| *time <= now) {
            match (action, &mut self.connection) {
                (WireAction::Bytes(bytes), Some(connection)) => {
                    drop(connection.write_all(&bytes).await)
                }
                (WireAction::HangUp, connection) if self.is_closing => *connection = None,
                _ => {}
            }
        }
    }

    fn misbehave_unasked(&mut self) {
        let world = self.world.clone();
        let target = FaultTarget::Bus(self.index);
        let now = elapsed();
        if world.strikes(target, EpisodeKind::Unplugged)
            || world.strikes(target, EpisodeKind::HangUp)
        {
            self.connection = None;
        }
        if world.strikes(target, EpisodeKind::StrayBytes) {
            self.plan(now, WireAction::Bytes(self.junk()));
        }
        let asked_by_another =
            world.strikes(target, EpisodeKind::SecondMaster).then(|| self.units()[0]);
        let unasked = self
            .units()
            .into_iter()
            .filter(|&unit| world.strikes(FaultTarget::Unit(unit), EpisodeKind::Unasked));
        for unit in unasked.chain(asked_by_another).collect::<Vec<_>>() {
            let frame = match self.bus().wiring.is_text() {
                true => text_unit::measurement_line(&world, unit).reply.unwrap(),
                false => modbus_unit::foreign_reply(&world, unit),
            };
            self.plan(now + world.below(100), WireAction::Bytes(frame));
        }
    }

    fn junk(&self) -> Vec<u8> {
        let byte = |_| match self.bus().wiring.is_text() {
            true => self.world.pick(&[0, 0xFF, 0xFE, 0x1B]),
            false => self.world.below(256) as u8,
        };
        (0..1 + self.world.below(4)).map(byte).collect()
    }

    fn take_request(&mut self, request: &[u8]) {
        let unit_with = |id: u8| self.units()[usize::from(id) - 1];
        if self.world.strikes(FaultTarget::Bus(self.index), EpisodeKind::Unplugged) {
            self.connection = None;
            return;
        }
        let response = match self.bus().wiring.is_text() {
            true => text_unit::measurement_line(&self.world, unit_with(request[5] - b'0')),
            false => modbus_unit::respond(&self.world, self.bus().wiring, request, unit_with),
        };
        if response.hangs_up {
            self.connection = None;
            return;
        }
        let arrival = elapsed() + self.bus().time_for(request.len());
        self.plan_reply(response, arrival);
    }

    /// Schedules a reply, with any faults that strike it. `arrival` is when the request reached the
    /// unit.
    fn plan_reply(
        &mut self,
        UnitResponse { unit, reply, exception, .. }: UnitResponse,
        arrival: Millis,
    ) {
        let world = self.world.clone();
        let timeout = self.bus().timeout;
        let strikes = |kind| world.strikes(FaultTarget::Unit(unit), kind);
        let silences = [EpisodeKind::Off, EpisodeKind::Swap, EpisodeKind::Lost];
        let Some(mut reply) = reply.filter(|_| !silences.into_iter().any(strikes)) else { return };
        let mut time =
            arrival.max(self.busy_until.get(&unit).copied().unwrap_or(0)) + world.latency(unit);
        if time > arrival + MAX_QUEUE_TIME {
            return;
        }
        match world
            .strike(FaultTarget::Unit(unit), |kind| {
                matches!(kind, EpisodeKind::Slow(_) | EpisodeKind::Distant(_))
            })
            .map(|episode| episode.kind)
        {
            Some(EpisodeKind::Slow(tenths)) => time += tenths * timeout / 10,
            Some(EpisodeKind::Distant(tenths)) => time = time.max(arrival + tenths * timeout / 10),
            _ => {}
        }
        let lateness = || world.below(timeout * world.pick(&[1, 2, 5]));
        if let Some(exception) = exception {
            if strikes(EpisodeKind::Exception) {
                reply = exception;
            } else if strikes(EpisodeKind::ExceptionThenReply) {
                self.plan(time, WireAction::Bytes(exception));
                time += lateness();
            }
        }
        // On a shared text line any late reply is overtaken, by the next instrument's.
        let may_be_overtaken = time > self.overtaken_until;
        let is_shared_text = self.bus().wiring == Wiring::PolledText;
        if (may_be_overtaken || !is_shared_text) && strikes(EpisodeKind::Late) {
            time += lateness();
            self.overtaken_until = time + 4 * timeout;
        }
        self.busy_until.insert(unit, time);
        if may_be_overtaken && strikes(EpisodeKind::Overtaken) {
            time += lateness();
            self.overtaken_until = time + 4 * timeout;
        }
        if strikes(EpisodeKind::Repeated) {
            let delay = world.pick(&[0, 10, 60, timeout - 30])
                + world.below(10)
                + self.bus().time_for(reply.len());
            self.plan(time + delay + 1, WireAction::Bytes(reply.clone()));
        }
        self.damage(&mut reply, strikes);
        self.plan(time, WireAction::Bytes(reply));
        if time < arrival + 50
            && world.strikes(FaultTarget::Bus(self.index), EpisodeKind::HangUpAfterEach)
        {
            self.is_closing = true;
            self.plan(time + world.below(3), WireAction::HangUp);
        }
    }

    fn damage(&self, reply: &mut Vec<u8>, strikes: impl Fn(EpisodeKind) -> bool) {
        let world = &self.world;
        let wiring = self.bus().wiring;
        let within =
            |range: std::ops::Range<usize>| range.start + world.below(range.len() as u64) as usize;
        // TCP and text have no checksum, so they get only damage that breaks the form of a reply.
        if strikes(EpisodeKind::Corrupt) {
            match wiring {
                Wiring::Tcp => reply[within(2..8)] ^= 0x40,
                Wiring::PolledText | Wiring::StreamedText => {
                    let at = within(1..reply.len());
                    reply[at] = world.pick(&[0, 0xFF]);
                }
                _ => {
                    let at = within(0..reply.len());
                    reply[at] ^= 1 << world.below(8);
                }
            }
        }
        if strikes(EpisodeKind::Cut) {
            reply.truncate(within(1..reply.len()));
        }
        if strikes(EpisodeKind::Padded) {
            reply.extend(self.junk());
        }
    }
}
