//! The running output tasks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::handover::{end, hand_over};
use super::services::Services;
use crate::config::Config;
use crate::control::Control;
use crate::engine::Engine;
use crate::model::{AlarmStatus, Condition, Cycle, GatewayFault, Health, Timed};
use crate::output::influx::Influx;
use crate::output::mqtt::{Memory, Mqtt};
use crate::output::{Conditions, Outbox};
use crate::store::Heads;

pub struct Outputs {
    mqtt: Option<(Arc<Mqtt>, JoinHandle<()>)>,
    mqtt_memory: Memory,
    influx: Option<(Arc<Influx>, JoinHandle<()>)>,
    pub services: Services,
}

impl Outputs {
    pub fn new(saved: &mut BTreeMap<String, String>) -> Self {
        Self {
            mqtt: None,
            mqtt_memory: Memory::restore(saved),
            influx: None,
            services: Services::new(saved),
        }
    }

    /// An output whose settings are unchanged keeps its connection.
    pub fn configure(&mut self, config: &Config, engine: &Engine, control: &Control) {
        if self.mqtt.as_ref().map(|running| &running.0.settings) != config.mqtt.as_ref() {
            let old = self.mqtt.take().map(|(mqtt, task)| {
                self.mqtt_memory = mqtt.memory();
                mqtt.outbox.close();
                task
            });
            let next = config
                .mqtt
                .clone()
                .map(|settings| Arc::new(Mqtt::new(settings, &control.store, &self.mqtt_memory)));
            let task = hand_over(old, next.clone().map(|mqtt| mqtt.run(control.clone())));
            self.mqtt = next.map(|mqtt| (mqtt, task));
        }
        if let Some((mqtt, _)) = &self.mqtt {
            let chambers = config.engine.chambers.iter().map(|chamber| &chamber.cycles);
            let judged = chambers.filter(|chamber| chamber.recipes.demand_anything());
            mqtt.set_topics(engine.alarms(), judged.map(|chamber| &chamber.name));
        }
        if self.influx.as_ref().map(|running| &running.0.settings) != config.influx.as_ref() {
            let old = self
                .influx
                .take()
                .inspect(|running| running.0.outbox.close())
                .map(|running| running.1);
            let next = config
                .influx
                .clone()
                .map(|settings| Arc::new(Influx::new(settings, &control.store)));
            let task = hand_over(old, next.clone().map(Influx::run));
            self.influx = next.map(|influx| (influx, task));
        }
        self.influx.iter().for_each(|running| running.0.set_alarms(engine.alarms()));
        self.outboxes().for_each(Outbox::retry_now);
        self.services.configure(config, engine, control);
    }

    fn each(&self) -> [Option<&Outbox>; 2] {
        [
            self.mqtt.as_ref().map(|running| &*running.0.outbox),
            self.influx.as_ref().map(|running| &*running.0.outbox),
        ]
    }

    pub fn outboxes(&self) -> impl Iterator<Item = &Outbox> {
        self.each().into_iter().flatten()
    }

    pub fn alarm_changed(&self, alarm: &Timed<AlarmStatus>) {
        self.services.sparkplug().inspect(|node| node.alarm_changed(&alarm.body));
        self.mqtt.iter().for_each(|running| running.0.alarm_changed(alarm));
        self.influx.iter().for_each(|running| running.0.alarm_changed(alarm));
    }

    pub fn cycle_changed(&self, cycle: &Timed<Cycle>) {
        self.mqtt.iter().for_each(|running| running.0.cycle_changed(cycle));
    }

    pub fn set_health(&self, health: Timed<&Health>, heads: Heads, config: &Config) {
        let chambers = config.engine.chambers.iter().map(|chamber| &chamber.cycles);
        let members = chambers.flat_map(|it| it.places.iter().map(|place| (&it.name, &place.name)));
        let members = members.filter(|(chamber, channel)| chamber != channel);
        self.mqtt.iter().for_each(|running| running.0.set_health(health.clone(), heads));
        if let Some((influx, _)) = &self.influx {
            influx.set_health(health, heads, members);
        }
    }

    pub fn conditions(&self) -> [(GatewayFault, Condition); 6] {
        let [mqtt, influx] =
            self.each().map(|it| it.map_or_else(Conditions::absent, Outbox::conditions));
        [
            (GatewayFault::MqttRefused, mqtt.refused),
            (GatewayFault::MqttLimited, mqtt.limited),
            (GatewayFault::MqttUnreachable, mqtt.unreachable),
            (GatewayFault::InfluxRefused, influx.refused),
            (GatewayFault::InfluxRejected, influx.rejected),
            (GatewayFault::InfluxUnreachable, influx.unreachable),
        ]
    }

    /// Whatever is not delivered in time stays in the store for the next run.
    pub async fn close(&mut self, time_limit: Duration) {
        self.outboxes().for_each(Outbox::close);
        let deadline = Instant::now() + time_limit;
        end(self.services.close(), deadline).await;
        end(self.mqtt.take().map(|running| running.1), deadline).await;
        end(self.influx.take().map(|running| running.1), deadline).await;
    }
}
