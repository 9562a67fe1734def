//! What gives the plant its live values: the Modbus server, and the Sparkplug node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;

use tokio::task::JoinHandle;

use super::handover::hand_over;
use crate::config::Config;
use crate::control::Control;
use crate::engine::Engine;
use crate::model::{Condition, GatewayFault, ServiceHealth};
use crate::output::plc::Server;
use crate::output::sparkplug::{self, Sparkplug};

pub struct Services {
    modbus: Option<Server>,
    sparkplug: Option<(Arc<Sparkplug>, JoinHandle<()>)>,
    bd_seq: Arc<AtomicU8>,
}

impl Services {
    pub fn new(saved: &mut BTreeMap<String, String>) -> Self {
        let bd_seq = saved.remove(sparkplug::SAVED_KEY).and_then(|it| it.parse().ok());
        Self { modbus: None, sparkplug: None, bd_seq: Arc::new(AtomicU8::new(bd_seq.unwrap_or(0))) }
    }

    /// Connections are kept wherever they can be.
    pub fn configure(&mut self, config: &Config, engine: &Engine, control: &Control) {
        let wanted = config.modbus_server.as_ref();
        self.modbus.take_if(|server| wanted.is_none_or(|it| it.listen != server.listen));
        if let Some(settings) = wanted {
            let server =
                self.modbus.get_or_insert_with(|| Server::start(settings, control.clone()));
            server.gate.set_rules(settings.rules.clone());
        }
        if self.sparkplug().map(|node| &node.settings) != config.sparkplug.as_ref() {
            let next = config.sparkplug.clone().map(|settings| Arc::new(Sparkplug::new(settings)));
            let running =
                next.clone().map(|node| node.run(control.store.clone(), self.bd_seq.clone()));
            let task = hand_over(self.close_sparkplug(), running);
            self.sparkplug = next.map(|node| (node, task));
        }
        self.sparkplug().inspect(|node| node.configure(&config.engine.channels, engine));
    }

    pub fn sparkplug(&self) -> Option<&Sparkplug> {
        self.sparkplug.as_ref().map(|running| &*running.0)
    }

    pub fn conditions(&self) -> [(GatewayFault, Condition); 2] {
        [
            (
                GatewayFault::ModbusServerFault,
                self.modbus.as_ref().map_or(Condition::Absent, Server::condition),
            ),
            (
                GatewayFault::SparkplugFault,
                self.sparkplug().map_or(Condition::Absent, Sparkplug::condition),
            ),
        ]
    }

    pub fn health(&self) -> Vec<ServiceHealth> {
        self.modbus
            .iter()
            .map(Server::health)
            .chain(self.sparkplug().map(Sparkplug::health))
            .collect()
    }

    fn close_sparkplug(&mut self) -> Option<JoinHandle<()>> {
        self.sparkplug.take().inspect(|running| running.0.close()).map(|running| running.1)
    }

    /// Returns the task that has yet to say goodbye.
    pub fn close(&mut self) -> Option<JoinHandle<()>> {
        self.modbus = None;
        self.close_sparkplug()
    }
}
