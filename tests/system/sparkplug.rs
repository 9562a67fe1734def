//! The edge node, through Mosquitto, as pysparkplug decodes it. Tests are named for the specification's assertions.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::mqtt::Broker;
use crate::support::relay::Relay;
use crate::support::{
    PEROXD, Process, assert_has, assert_near, free_port, repository, run, wait_for, wait_for_port,
    wait_until,
};

pub struct Host(Process);

pub fn script(broker: &Broker) -> Command {
    let mut command = Command::new(repository("target/peers/bin/python"));
    command.arg(repository("tests/peers/sparkplug_host.py")).arg(broker.port.to_string());
    command
}

impl Host {
    pub fn on(broker: &Broker) -> Self {
        let host = Process::start(&mut script(broker));
        host.wait_for_output("{}");
        Self(host)
    }

    /// Anything that it could not decode fails here.
    pub fn all(&self) -> Vec<Value> {
        let output = self.0.output();
        let lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n')).skip(1);
        lines.map(|line| serde_json::from_str(line).expect(&output)).collect()
    }

    pub fn of(&self, kind: &str) -> Vec<Value> {
        self.all().into_iter().filter(|message| message["kind"] == kind).collect()
    }

    /// Counted from 0.
    #[track_caller]
    pub fn nth(&self, kind: &str, index: usize) -> Value {
        wait_for(kind, || self.of(kind).get(index).cloned())
    }

    /// The last word on a metric of `c`, once that has this value.
    #[track_caller]
    fn metric(&self, name: &str, test: impl Fn(&Value) -> bool) -> Value {
        wait_for(name, || {
            let last = self
                .all()
                .into_iter()
                .rfind(|it| it["device"] == "c" && it["values"].get(name).is_some())?;
            test(&last["values"][name]).then(|| metric(&last, name))
        })
    }
}

fn metric(message: &Value, name: &str) -> Value {
    message["raw"]["metrics"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["name"] == name)
        .unwrap()
        .clone()
}

fn property(metric: &Value, key: &str) -> Value {
    let place = metric["properties"]["keys"].as_array().unwrap().iter().position(|it| it == key);
    metric["properties"]["values"][place.unwrap()].clone()
}

fn bd_seq(message: &Value) -> u64 {
    metric(message, "bdSeq")["long_value"].as_str().unwrap().parse().unwrap()
}

struct Plant {
    daemon: Process,
    device: Device,
    _port: Port,
    config: String,
    site: Site,
    host: Host,
    cable: Relay,
    broker: Broker,
}

impl Plant {
    /// `more` continues `[sparkplug]`.
    fn start(more: &str) -> Self {
        let (device, broker) = (Device::probe(500.0), Broker::running());
        let (port, host, cable) =
            (device.attach(Wiring::Tcp), Host::on(&broker), Relay::to(broker.port, false));
        device.count_polls();
        let config = format!(
            "{}extra.n = 'probe.n'\n[sparkplug]\nurl = 'mqtt://127.0.0.1:{}'\ngroup = 'plant'\n{more}\n",
            port.probe_config("20ms"),
            cable.port.number
        );
        let site = Site::new(&config);
        Self { daemon: site.start(), device, _port: port, config, site, host, cable, broker }
    }

    fn command(&self, metric: &str) {
        run(script(&self.broker).args(["spBv1.0/plant/NCMD/gw", metric])).ok();
    }

    fn host_state(&self, online: bool, timestamp: u64) {
        let state = json!({"online": online, "timestamp": timestamp}).to_string();
        self.broker.publish("spBv1.0/STATE/scada", &state, true);
    }

    fn wait_for_data(&self) {
        self.host.nth("DDATA", self.host.of("DDATA").len() + 20);
    }

    fn connections(&self) -> Vec<String> {
        let log = self.broker.process.as_ref().unwrap().output();
        log.lines().filter(|it| it.contains("as peroxd-sparkplug")).map(String::from).collect()
    }
}

#[test]
fn principles_persistence_clean_session_50_and_payloads_ndeath_will_message_qos_and_topics_ndeath_payload()
 {
    let plant = Plant::start("");
    plant.host.nth("NBIRTH", 0);
    assert_has(&plant.connections()[0], "(p5, c1,");
    plant.daemon.signal(rustix::process::Signal::KILL);
    let will = plant.host.nth("NDEATH", 0);
    assert_eq!(
        [&will["qos"], &will["retain"], &will["raw"]["seq"]],
        [&json!(1), &json!(false), &Value::Null]
    );
    assert_eq!((will["raw"]["metrics"].as_array().unwrap().len(), bd_seq(&will)), (1, 0));
}

#[test]
fn topics_nbirth_bdseq_increment_and_payloads_nbirth_bdseq_repeat() {
    let mut plant = Plant::start("");
    plant.host.nth("NBIRTH", 0);
    plant.command("Node Control/Rebirth");
    assert_eq!(bd_seq(&plant.host.nth("NBIRTH", 1)), 0);
    plant.cable.port.hang_up();
    assert_eq!(
        [plant.host.nth("NDEATH", 0), plant.host.nth("NBIRTH", 2)].map(|it| bd_seq(&it)),
        [0, 1]
    );
    plant.daemon.terminate();
    let _daemon = plant.site.start();
    assert_eq!(bd_seq(&plant.host.nth("NBIRTH", 3)), 2);
}

#[test]
fn topics_nbirth_seq_num_and_payloads_sequence_num_incrementing() {
    let plant = Plant::start("[channel.other]\ndevice = 'probe'");
    plant.host.nth("DDATA", 280);
    for (index, message) in plant.host.all().iter().enumerate() {
        assert_eq!(message["raw"]["seq"], (index % 256).to_string());
    }
}

#[test]
fn payloads_nbirth_qos_and_payloads_dbirth_order_and_payloads_name_birth_data_requirement() {
    let plant = Plant::start("[channel.other]\ndevice = 'probe'");
    assert_near(&plant.host.metric("rs_pct", Value::is_number)["float_value"], 92.34, 0.005);
    plant.host.metric("alarm/near_saturation/state", |it| it == "unacknowledged");
    plant.device.set_float(0, 600.0);
    plant.host.metric("alarm/saturation/active", |it| it == true);
    let all = plant.host.all();
    assert_eq!([0, 1, 2].map(|it| &all[it]["kind"]), ["NBIRTH", "DBIRTH", "DBIRTH"]);
    assert_eq!(property(&metric(&all[1], "rs_pct"), "engUnit")["string_value"], "%RS");
    for message in &all {
        assert!(
            message["qos"] == 0
                && message["retain"] == false
                && message["raw"]["timestamp"].is_string()
        );
        let birth = all.iter().find(|it| it["device"] == message["device"]).unwrap();
        for own in message["raw"]["metrics"].as_array().unwrap() {
            assert_eq!(own["datatype"], metric(birth, own["name"].as_str().unwrap())["datatype"]);
            assert!(own["timestamp"].is_string());
        }
    }
}

#[test]
fn payloads_nbirth_rebirth_req_and_operational_behavior_data_commands_rebirth_action_1() {
    let plant = Plant::start("");
    assert_eq!(plant.host.nth("NBIRTH", 0)["values"]["Node Control/Rebirth"], false);
    plant.command("Node Control/Reboot");
    plant.broker.publish("spBv1.0/plant/NCMD/gw", "not protobuf", false);
    plant.wait_for_data();
    assert_eq!(plant.host.of("NBIRTH").len(), 1);
    plant.command("Node Control/Rebirth");
    assert_eq!(
        [plant.host.nth("NBIRTH", 1), plant.host.nth("DBIRTH", 1)]
            .map(|it| it["raw"]["seq"].clone()),
        ["0", "1"]
    );
    assert_eq!(plant.connections().len(), 1);
}

#[test]
fn message_flow_edge_node_birth_publish_phid_wait_and_phid_offline() {
    let plant = Plant::start("primary_host = 'scada'\nmax_outage = '1s'");
    assert_has(
        plant.site.alarm("sparkplug_fault", true)["message"].as_str().unwrap(),
        "waiting for the primary host scada",
    );
    assert!(plant.host.all().is_empty());
    plant.host_state(true, 2000);
    plant.host.nth("NBIRTH", 0);
    plant.host_state(false, 1000);
    plant.wait_for_data();
    assert!(plant.host.of("NDEATH").is_empty(), "that was an older connection's will");
    plant.host_state(false, 2000);
    plant.host.nth("NDEATH", 0);
    wait_until("the next connection", || plant.connections().len() == 2);
    plant.site.wait_for_readings(20);
    assert_eq!(plant.host.all().last().unwrap()["kind"], "NDEATH");
    plant.host_state(true, 3000);
    assert_eq!(bd_seq(&plant.host.nth("NBIRTH", 1)), 1);
}

#[test]
fn payloads_propertyset_quality_value_value_and_a_missing_value_is_null() {
    let plant = Plant::start("");
    let quality = |test: fn(&Value) -> bool| {
        let quality = property(&plant.host.metric("rs_pct", test), "Quality");
        assert_eq!(quality["type"], 3);
        quality["int_value"].clone()
    };
    assert_eq!(quality(Value::is_number), 192);
    plant.device.set(0x210, &[32]);
    assert_eq!(quality(Value::is_null), 0);
    plant.device.set(0x210, &[0]);
    assert_eq!(quality(Value::is_number), 192);
    plant.site.reload(
        &plant.daemon,
        &plant.config.replace("[device.probe]", "timeout = '20s'\n[device.probe]"),
    );
    plant.wait_for_data();
    plant.device.misbehave(|_, _| Vec::new());
    assert_eq!(quality(Value::is_null), 500);
}

#[test]
fn operational_behavior_device_ddeath_and_edge_node_intentional_disconnect_ndeath() {
    let mut plant = Plant::start("");
    plant.host.metric("rs_pct", Value::is_number);
    plant.device.misbehave(|_, _| Vec::new());
    assert_eq!(plant.host.nth("DDEATH", 0)["device"], "c");
    plant.host.metric("alarm/input_fault/active", |it| it == true);
    plant.device.count_polls();
    plant.host.nth("DBIRTH", 1);
    plant.host.metric("rs_pct", Value::is_number);
    assert!(plant.daemon.terminate().success());
    assert_eq!(bd_seq(&plant.host.nth("NDEATH", 0)), 0);
}

#[test]
fn only_a_reload_that_changes_the_metrics_brings_new_births() {
    let plant = Plant::start("");
    plant.wait_for_data();
    plant.site.reload(&plant.daemon, &plant.config.replace("extra.n", "label = 'new'\nextra.n"));
    plant.wait_for_data();
    assert_eq!(plant.host.of("NBIRTH").len(), 1);
    plant.site.reload(&plant.daemon, &plant.config.replace("[channel.c]", "[channel.d]"));
    assert_eq!(
        [plant.host.nth("DDEATH", 0), plant.host.nth("DBIRTH", 1)].map(|it| it["device"].clone()),
        ["c", "d"]
    );
    assert_eq!((plant.host.of("NBIRTH").len(), plant.connections().len()), (2, 1));
}

#[test]
fn it_takes_the_connection_of_mqtt_and_check_finds_a_denied_group() {
    let (device, mut broker) = (Device::probe(500.0), Broker::stopped());
    let acl = broker.file("acl", "topic readwrite #\ntopic deny spBv1.0/denied/#\n");
    broker.start(&format!("acl_file {}", acl.display()));
    let (port, host) = (device.attach(Wiring::Tcp), Host::on(&broker));
    let config = |group| {
        format!(
            "{}{}client_id = 'one'\n[sparkplug]\ngroup = '{group}'",
            port.probe_config("50ms"),
            broker.config()
        )
    };
    let site = Site::new(&config("denied"));
    assert_has(&site.run("check --connect").fails_with(1), "refuses spBv1.0/denied/NDEATH/gw");
    site.configure(&config("plant"));
    site.run("check --connect").ok();
    let _daemon = site.start();
    host.metric("rs_pct", Value::is_number);
    site.wait_for_delivery();
    wait_until("the status", || site.run("status").ok().contains("sparkplug: plant/gw is online"));
}

#[test]
fn the_demo_serves_both() {
    let (broker, temporary, listen) =
        (Broker::running(), tempfile::TempDir::new().unwrap(), free_port());
    let (host, flags) = (
        Host::on(&broker),
        format!(
            "demo --listen 127.0.0.1:0 --sparkplug mqtt://127.0.0.1:{} --modbus-server 127.0.0.1:{listen}",
            broker.port
        ),
    );
    let _demo =
        Process::start(Command::new(PEROXD).args(flags.split(' ')).env("TMPDIR", temporary.path()));
    host.nth("DBIRTH", 2);
    assert_eq!(
        host.nth("NBIRTH", 0)["values"]["chamber/isolator1/alarm/cycle_cannot_pass/active"],
        false
    );
    wait_for_port(listen);
}

#[test]
fn check_tries_settings_that_the_daemon_has_not_loaded_and_a_rebound_channel_loses_its_values() {
    let plant = Plant::start("");
    plant.host.metric("rs_pct", Value::is_number);
    plant.site.configure(&format!("{}primary_host = 'nobody'", plant.config));
    assert_has(&plant.site.run("check --connect").fails_with(1), "nobody is not online");
    assert!(plant.host.of("NDEATH").is_empty());
    plant.site.reload(&plant.daemon, &plant.config.replace("20ms", "1h"));
    plant.site.good_reading();
    plant.site.reload(
        &plant.daemon,
        &plant.config.replace("20ms", "1h").replace("extra.n", "pressure = '900 hPa'\nextra.n"),
    );
    plant.host.metric("rs_pct", Value::is_null);
}
