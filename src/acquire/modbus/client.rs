//! The one module that uses tokio-modbus.
//!
//! The client talks to a pipe in memory, and [`GuardedLine`] carries its frames over the real wire. So it
//! only ever sees a whole, checked reply to the request that it has just made.

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::Instant;
use tokio_modbus::client::{Client, Context, rtu, tcp};
use tokio_modbus::prelude::ReadCode;
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{Request, Response, Slave};

use super::late_replies::GuardedLine;
use crate::acquire::{BusSettings, DataTable, Failure, Protocol, Span};
use crate::model::ErrorKind;

const MALFORMED: Failure = Failure::NoReply(ErrorKind::Malformed);

/// A Modbus master that can only read.
pub struct Modbus {
    protocol: Protocol,
    client: Context,
    pipe: DuplexStream,
    line: GuardedLine,
}

fn attach(protocol: Protocol) -> (Context, DuplexStream) {
    let (near, far) = tokio::io::duplex(512);
    (if protocol == Protocol::ModbusTcp { tcp::attach(near) } else { rtu::attach(near) }, far)
}

impl Modbus {
    pub fn new(bus: &BusSettings) -> Self {
        let (client, pipe) = attach(bus.protocol);
        Self { protocol: bus.protocol, client, pipe, line: GuardedLine::new(bus) }
    }

    /// Registers as they are, and bits as 0 or 1.
    pub async fn read(
        &mut self,
        unit: u8,
        Span { table, address, count }: Span,
    ) -> Result<Vec<u16>, Failure> {
        let request = match table {
            DataTable::Holding => Request::ReadHoldingRegisters(address, count),
            DataTable::Input => Request::ReadInputRegisters(address, count),
            DataTable::Coil => Request::ReadCoils(address, count),
            DataTable::Discrete => Request::ReadDiscreteInputs(address, count),
        };
        let words = match self.call(unit, request).await? {
            Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => words,
            Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => {
                bits.into_iter().take(count.into()).map(u16::from).collect()
            }
            _ => Vec::new(),
        };
        if words.len() == usize::from(count) { Ok(words) } else { Err(MALFORMED) }
    }

    /// One device identification object (function 43/14), as printable text; `None` if it is empty.
    pub async fn object(&mut self, unit: u8, id: u8) -> Result<Option<String>, Failure> {
        let Response::ReadDeviceIdentification(reply) =
            self.call(unit, Request::ReadDeviceIdentification(ReadCode::Specific, id)).await?
        else {
            return Err(MALFORMED);
        };
        let bytes = reply
            .device_id_objects
            .iter()
            .find(|object| object.id == id)
            .map(|object| &object.value[..]);
        let text = String::from_utf8_lossy(bytes.unwrap_or_default()).replace(char::is_control, "");
        Ok(Some(text.trim().to_owned()).filter(|text| !text.is_empty()))
    }

    pub fn ready_at(&self, unit: u8) -> Option<Instant> {
        self.line.ready_at(unit)
    }

    /// What has been passed over on the way to good replies, since the last call.
    pub fn take_flaws(&mut self) -> impl Iterator<Item = ErrorKind> + '_ {
        self.line.flaws.drain(..)
    }

    async fn call(&mut self, unit: u8, request: Request<'_>) -> Result<Response, Failure> {
        self.client.set_slave(Slave(unit));
        let relay = async {
            let mut frame = [0; 16];
            let length = self.pipe.read(&mut frame).await.map_err(|_| MALFORMED)?;
            let reply = self.line.exchange(unit, &frame[..length]).await?;
            self.pipe.write_all(&reply).await.map_err(|_| MALFORMED)?;
            // The client decodes the reply at once, unless it takes the frame for unfinished.
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            Ok(())
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.client.call(request) => outcome.ok(),
            relayed = relay => relayed.map(|()| None)?,
        };
        let Some(outcome) = outcome else {
            // After a frame that it cannot decode, the client fails its next call too.
            (self.client, self.pipe) = attach(self.protocol);
            return Err(MALFORMED);
        };
        outcome.map_err(|exception| Failure::Exception(exception.into()))
    }
}
