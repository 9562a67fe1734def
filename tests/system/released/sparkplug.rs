//! The edge node's topics, and the metrics of its births.

use serde_json::{Value, json};

use super::Names;
use super::isolator::{Isolator, NO_VALUE, PHASE};
use crate::sparkplug::{Host, script};
use crate::support::device::now;
use crate::support::mqtt::Broker;
use crate::support::{run, wait_until};

#[test]
fn every_released_sparkplug_topic_and_metric_remains() {
    let broker = Broker::running();
    let host = Host::on(&broker);
    let outputs = broker.config() + "[sparkplug]\ngroup = 'plant'\nprimary_host = 'scada'\n";
    let isolator = Isolator::new(&outputs);
    let online = json!({"online": true, "timestamp": 1});
    broker.publish("spBv1.0/STATE/scada", &online.to_string(), true);
    let mut daemon = isolator.site.start();
    let wait_for_topic = |ending: &str| {
        let is_it = |message: &Value| message["topic"].as_str().unwrap().ends_with(ending);
        wait_until(ending, || host.all().iter().any(is_it));
    };
    wait_for_topic("DBIRTH/gw/inlet");
    let births = host.of("NBIRTH").len();
    run(script(&broker).args(["spBv1.0/plant/NCMD/gw", "Node Control/Rebirth"])).ok();
    host.nth("NBIRTH", births);

    isolator.inlet.set_float(0, 300.0);
    wait_for_topic("DDATA/gw/inlet");
    isolator.plc.set(PHASE, &[NO_VALUE]);
    wait_for_topic("NDATA/gw");
    isolator.inlet.misbehave(|asked, _| now(asked.exception(0x0B)));
    wait_for_topic("DDEATH/gw/inlet");
    daemon.terminate();
    wait_for_topic("NDEATH/gw");

    let mut names = Names::default();
    host.all().iter().for_each(|message| add_message(&mut names, message));
    names.assert_keeps(2, "sparkplug.txt");
}

fn add_message(names: &mut Names, message: &Value) {
    let topic = message["topic"].as_str().unwrap();
    names.add(format!("{topic} has QoS {} and retain {}", message["qos"], message["retain"]));
    // Data carry only what has changed.
    if topic.contains("DATA/") {
        return;
    }
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    for metric in list(&message["raw"]["metrics"]) {
        let path = format!("{topic} {}", metric["name"].as_str().unwrap());
        names.add(format!("{path}: datatype {}", metric["datatype"]));
        let properties = &metric["properties"];
        for (key, value) in list(&properties["keys"]).iter().zip(list(&properties["values"])) {
            let text = value.get("string_value").map(|text| format!(" {text}"));
            let key = key.as_str().unwrap();
            names.add(format!(
                "{path} {key}: datatype {}{}",
                value["type"],
                text.unwrap_or_default()
            ));
        }
    }
}
