//! Every dashboard query, against a real InfluxDB that the daemon filled. Grafana itself is not packaged.

use std::process::Command;

use serde_json::Value;

use crate::support::daemon::Site;
use crate::support::device::{Device, Wiring};
use crate::support::influx::Influx;
use crate::support::{PEROXD, Process, repository, wait_until};

fn collect_queries(json: &Value, found: &mut Vec<String>) {
    found.extend(
        json["query"]
            .as_str()
            .filter(|query| query.starts_with("SELECT") || query.starts_with("SHOW"))
            .map(String::from),
    );
    let children = json
        .as_array()
        .into_iter()
        .flatten()
        .chain(json.as_object().into_iter().flat_map(|object| object.values()));
    children.for_each(|child| collect_queries(child, found));
}

/// A dashboard's queries, with the variables filled in as Grafana would.
fn queries(dashboard: &str, gateway: &str) -> Vec<String> {
    let (text, mut found) = (
        std::fs::read_to_string(repository(&format!("config/grafana/dashboards/{dashboard}.json")))
            .unwrap(),
        Vec::new(),
    );
    collect_queries(&serde_json::from_str(&text).unwrap(), &mut found);
    assert!(found.len() >= 8, "{dashboard}");
    let values = [
        ("$timeFilter", "time >= now() - 1h"),
        ("$__interval", "10s"),
        ("$gateway", gateway),
        ("$channel", "isolator"),
        ("$chamber", "isolator1"),
        ("$probes", "(corner|exhaust|isolator)"),
    ];
    found
        .iter()
        .map(|query| {
            values.iter().fold(query.clone(), |query, (name, value)| query.replace(name, value))
        })
        .collect()
}

fn assert_answered(influx: &Influx, query: &str) {
    let has_data = |row: &Value| {
        row.as_object().unwrap().iter().any(|(key, value)| {
            !["time", "gateway", "channel"].contains(&&**key) && !value.is_null()
        })
    };
    wait_until(query, || influx.query(query).iter().any(has_data));
}

#[test]
fn every_query_of_each_dashboard_returns_data() {
    let (mut influx, temporary) = (Influx::stopped(), tempfile::TempDir::new().unwrap());
    influx.start("");
    let arguments = [
        "demo",
        "--speed",
        "60",
        "--listen",
        "127.0.0.1:0",
        "--influxdb",
        &influx.url(),
        "--database",
        "edge",
    ];
    let demo = Process::start(Command::new(PEROXD).args(arguments).env("TMPDIR", temporary.path()));
    demo.wait_for_output("cycle 2 ended");
    ["chamber", "probes", "fleet"]
        .iter()
        .flat_map(|dashboard| queries(dashboard, "demo"))
        .for_each(|query| assert_answered(&influx, &query));
    let column = |part: &str, key: &str| {
        let query = queries("probes", "demo").into_iter().find(|query| query.contains(part));
        let rows = influx.query(&query.unwrap());
        let mut cells: Vec<_> = rows.iter().filter_map(|row| row[key].as_str()).collect();
        cells.dedup();
        cells.join(" ")
    };
    assert_eq!(column("KEY = \"channel\"", "value"), "corner exhaust isolator");
    assert_eq!(column("max(\"h2o2_ppm\")", "channel"), "corner exhaust isolator");
    wait_until("both verdicts", || column("\"verdict\"", "verdict") == "fail pass");
}

#[test]
fn twenty_gateways_share_one_broker_and_one_database() {
    let (broker, influx, device) =
        (crate::support::mqtt::Broker::running(), Influx::running(), Device::probe(0.0));
    let (subscriber, port) = (broker.subscribe(), device.attach(Wiring::Tcp));
    let start = |number: u32| {
        let site = Site::new(
            &(port.probe_config("500ms")
                + "cycle.end_delay = '0s'\n"
                + &broker.config()
                + &influx.config()),
        );
        site.write(
            "peroxd.toml",
            std::fs::read_to_string(site.path("peroxd.toml"))
                .unwrap()
                .replace("'gw'", &format!("'line{number}'")),
        );
        let daemon = site.start();
        site.good_reading();
        (daemon, site)
    };
    let _fleet: Vec<_> = (1..=20).map(start).collect();
    for (ppm, active) in [(600.0, true), (0.0, false)] {
        device.set_float(0, ppm);
        let changed = |alarm: &&Value| alarm["active"] == active && alarm["value"].is_number();
        wait_until("every gateway's alarm", || {
            subscriber.on("/alarm/saturation").iter().filter(changed).count() == 20
        });
    }
    for query in queries("fleet", ".*") {
        assert_answered(&influx, &query);
        if query.contains("GROUP BY")
            && query.rsplit("GROUP BY").next().unwrap().contains("gateway")
        {
            let gateways = || {
                influx
                    .query(&query)
                    .iter()
                    .map(|row| row["gateway"].to_string())
                    .collect::<std::collections::BTreeSet<_>>()
            };
            wait_until(&query, || gateways().len() == 20);
        }
    }
}

#[test]
fn the_dashboards_suit_influxdb_3_and_grafanas_names_for_columns() {
    for dashboard in ["chamber", "probes", "fleet"] {
        for query in queries(dashboard, "gw") {
            let look_back = query.split_once("now() - ").map(|it| it.1.split(' ').next().unwrap());
            assert!(look_back.is_some_and(|it| ["1m", "1h", "2d"].contains(&it)), "{query}");
        }
        let text = std::fs::read_to_string(repository(&format!(
            "config/grafana/dashboards/{dashboard}.json"
        )))
        .unwrap();
        assert!(text.contains(r#""timeEndColumn": "peroxd_cycle.end_ms""#), "{dashboard}");
    }
}
