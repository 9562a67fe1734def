//! Chambers and recipes on the built binary: three probes and a PLC over Modbus TCP.

use serde_json::{Value, json};

use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::mqtt::Broker;
use crate::support::{assert_has, assert_near, get, wait_for, wait_until};

const NAMES: [&str; 3] = ["inlet", "corner", "far"];
const PHASE: u16 = 0;
const WINDOW: u16 = 1;

struct Chamber {
    probes: [Device; 3],
    plc: Device,
    _ports: Vec<Port>,
    devices: String,
}

impl Chamber {
    /// The probes are at 20 °C and 20 %RH, and the window at 25 °C.
    fn new() -> Self {
        let (probes, plc) = (NAMES.map(|_| Device::probe(0.0)), Device::default());
        probes.iter().for_each(|probe| probe.set_float(6, 20.0));
        plc.set(PHASE, &[0, 25]);
        let ports: Vec<_> = probes.iter().chain([&plc]).map(|it| it.attach(Wiring::Tcp)).collect();
        let mut devices = format!(
            "[bus.plc]\n{}\n[device.plc]\nbus = 'plc'\ninterval = '20ms'\npoint.phase.address = {PHASE}
            point.window = {{ address = {WINDOW}, unit = 'C' }}\n",
            ports[3].keys
        );
        for (name, port) in NAMES.iter().zip(&ports) {
            devices += &format!(
                "[bus.{name}]\n{}\n[device.{name}]\nbus = '{name}'\nprofile = 'vaisala-hpp272'\ninterval = '100ms'
                [channel.{name}]\ndevice = '{name}'\nsurfaces = 'plc.window'\n",
                port.keys
            );
        }
        Self { probes, plc, _ports: ports, devices }
    }

    /// `more` continues the recipe's table.
    fn config(&self, more: &str) -> String {
        format!(
            "{}[chamber.room]\nchannels = {NAMES:?}\npoint = 'plc.phase'\nrecipe = 'standard'\nabort = [9]
            phases = {{ 1 = 'dwell', 2 = 'aeration' }}\n[recipe.standard]\nmax_gap = '1min'\n{more}",
            self.devices
        )
    }

    /// Returns once the daemon has read it. NaN is a fault.
    fn gas(&self, site: &Site, levels: [f32; 3]) {
        self.probes.iter().zip(levels).for_each(|(probe, ppm)| probe.set_float(0, ppm));
        wait_until("the ppm", || {
            let channels = site.status()["channels"].take();
            (0..3).all(|index| match levels[index] {
                ppm if ppm.is_nan() => channels[index]["faults"]["h2o2"].is_string(),
                ppm => {
                    channels[index]["values"]["h2o2_ppm"] == f64::from(ppm)
                        && channels[index]["quality"] == "good"
                }
            })
        });
    }

    fn start(&self, site: &Site, levels: [f32; 3]) {
        self.gas(site, levels);
        self.plc.set(PHASE, &[1]);
        running(site, |cycle| cycle["channels"]["inlet"]["dose_ppm_min"].as_f64() > Some(0.0));
    }

    fn end(&self, site: &Site) -> Value {
        let id = running(site, |_| true)["id"].take();
        self.plc.set(PHASE, &[0]);
        wait_for("the record", || {
            site.run("cycles --json").json().get(0).cloned().filter(|it| it["id"] == id)
        })
    }
}

#[track_caller]
fn running(site: &Site, test: impl Fn(&Value) -> bool) -> Value {
    let cycle = || site.status()["chambers"][0].get("cycle").cloned();
    wait_for("the running cycle", || cycle().filter(|it| test(it)))
}

const HOLD: &str =
    "limit.hold = { quantity = 'h2o2_ppm', min = 300, for = '1s', phase = 'dwell' }\n";

#[test]
fn a_cycle_shows_its_progress_takes_notes_and_passes_on_the_recipe_that_it_started_with() {
    let (chamber, broker) = (Chamber::new(), Broker::running());
    let outputs = broker.config() + "commands = true\n";
    let (site, subscriber) =
        (Site::new(&chamber.config(&format!("{HOLD}{outputs}"))), broker.subscribe());
    let daemon = site.start();
    assert_has(&site.run("note room --lot =L42 --operator anna").ok(), "next cycle");
    chamber.start(&site, [500.0, 100.0, 400.0]);
    assert_has(&site.run("status").ok(), "held 0 of 1 s at corner in dwell");
    subscriber.wait("/room/cycle", |cycle| cycle["progress"][0]["channel"] == "corner");
    let note =
        json!({"action": "note", "chamber": "room", "load": "<b>6</b> trays", "operator": "mes"});
    broker.publish("peroxd/gw/command", &note.to_string(), false);
    assert_eq!(subscriber.wait("/command/result", |_| true), json!({"ok": true, "cycle": 1}));

    let stricter = HOLD.replace("300", "450")
        + "[recipe.lax]\nmax_gap = '1min'\nmin_peak_ppm = 350\n"
        + &outputs;
    site.reload(&daemon, &chamber.config(&stricter));
    drop(daemon);
    let _daemon = site.start();
    chamber.gas(&site, [500.0, 350.0, 400.0]);
    running(&site, |cycle| cycle["progress"][0]["state"] == "met");
    site.wait_for_readings(15);
    let cycle = chamber.end(&site);
    assert_eq!(
        [&cycle["verdict"], &cycle["recipe"]["limits"][0]["min"]],
        [&json!("pass"), &json!(300.0)]
    );
    assert_eq!(
        [&cycle["worst"]["dose_ppm_min"], &cycle["spread"]["peak_ppm"]],
        [&json!("corner"), &json!(150.0)]
    );
    subscriber.wait("/room/cycle", |cycle| cycle["verdict"] == "pass");

    site.run("note room --cycle 1 -m recounted").ok();
    assert_has(&site.run("note room --cycle 2 -m early").fails_with(1), "no cycle 2");
    let notes = site.run("cycles --json").json()[0]["notes"].take();
    assert_eq!(
        [&notes[0]["operator"], &notes[1]["via"], &notes[2]["later"]],
        [&json!("anna"), &json!("mqtt"), &json!(true)]
    );
    let report = get(&site.url("/report/1")).1;
    for text in ["PASS", "&lt;b&gt;6&lt;/b&gt; trays", "after the cycle", "at least 300 ppm for 1s"]
    {
        assert_has(&report, text);
    }

    let events = site.stored_events().len();
    assert_has(&site.run("judge 1").ok(), "pass");
    assert_has(&site.run("judge 1 --recipe lax").ok(), "reached 350 of 350 ppm at corner");
    let strict = site.run("judge 1 --recipe standard --json");
    assert_eq!(strict.code, Some(1));
    assert_eq!(serde_json::from_str::<Value>(&strict.stdout).unwrap()[0]["verdict"], "fail");
    assert_eq!(site.stored_events().len(), events);
}

#[test]
fn each_way_to_lose_a_cycle_warns_before_its_end_and_is_named_in_its_record() {
    let chamber = Chamber::new();
    let site = Site::new(&chamber.config(&format!("{HOLD}min_dew_margin_k = 1")));
    let _daemon = site.start();
    let lost = |cause: &str| {
        assert_has(site.alarm("cycle_cannot_pass", true)["message"].as_str().unwrap(), cause);
        let cycle = chamber.end(&site);
        site.alarm("cycle_cannot_pass", false);
        assert_eq!(cycle["verdict"], "fail");
        assert_eq!(site.run(&format!("judge {}", cycle["id"])).code, Some(1));
        let mut checks = cycle["checks"].as_array().unwrap().iter();
        checks.rfind(|check| check["verdict"] == "fail").unwrap().clone()
    };

    chamber.start(&site, [400.0, 15.0, f32::NAN]);
    chamber.plc.set(PHASE, &[2]);
    assert_eq!(lost("in its last phase")["channel"], "corner");

    // For one poll of the PLC, which falls between two readings.
    for (words, cause) in [([1, 2], "min_dew_margin_k"), ([9, 25], "abort")] {
        chamber.start(&site, [400.0; 3]);
        running(&site, |cycle| cycle["progress"][1]["state"] == "met");
        let mut once = Some(words);
        chamber.plc.misbehave(move |asked, reply| {
            crate::support::device::now(once.take().map_or(reply, |words| asked.words(&words)))
        });
        assert_eq!(lost(cause)["name"], cause);
    }
}

#[test]
fn a_probe_that_warns_makes_the_cycle_incomplete() {
    let chamber = Chamber::new();
    let site = Site::new(&chamber.config("min_peak_ppm = 300"));
    let _daemon = site.start();
    chamber.gas(&site, [400.0; 3]);
    chamber.probes[1].set(0x200, &[4]);
    wait_until("the warning", || site.status()["channels"][1]["quality"] == "uncertain");
    chamber.plc.set(PHASE, &[1]);
    running(&site, |cycle| cycle["duration_s"].as_f64() > Some(1.5));
    let check = chamber.end(&site)["checks"][0].take();
    assert_eq!([&check["verdict"], &check["channel"]], ["incomplete", "corner"]);
    assert_has(check["text"].as_str().unwrap(), "the device reports a warning");
}

/// Up to `top` in 5 minutes, 40 minutes there, and down in 5: 45 minutes at `top`, in all.
fn logger_file(top: f64, row: impl Fn(u32, f64) -> String) -> String {
    let ppm = |minute: f64| top * ((minute - 2.0) / 5.0).min((52.0 - minute) / 5.0).clamp(0.0, 1.0);
    (0..56).map(|minute| row(minute, ppm(minute.into())) + "\n").collect()
}

#[test]
fn a_recipe_is_tried_on_loggers_files() {
    let site = Site::new(
        "[recipe.standard.limit]
        hold = { quantity = 'h2o2_ppm', min = 400, for = '30min' }
        dose = { quantity = 'h2o2_ppm', min_total = 20000, channels = ['inlet', 'corner'] }",
    );
    let plain = |minute, ppm| format!("2026-01-15 08:{minute:02}:00,23.0,30,{ppm}");
    let german = |minute, ppm: f64| format!("15.01.2026;08:{minute:02};23,0;30;{ppm:.0}");
    let heading = "Time,T (°C),RH (%),H2O2 (ppm)\n";
    site.write("a.csv", heading.to_owned() + &logger_file(600.0, plain));
    site.write(
        "b.csv",
        "Datum;Zeit;T (°C);RH (%);H2O2 (ppm)\n".to_owned() + &logger_file(400.0, german),
    );
    let judge = |files: &str| {
        let mut command = site.command(&format!("judge {files} --recipe standard --json"));
        let outcome = crate::support::run(command.current_dir(site.path("")));
        let cycle =
            serde_json::from_str::<Value>(&outcome.stdout).expect(&outcome.stderr)[0].take();
        assert_eq!(outcome.code == Some(0), cycle["verdict"] == "pass");
        cycle
    };
    let alone = judge("a.csv");
    assert_eq!([&alone["verdict"], &alone["start"]], ["pass", "2026-01-15T08:02:00.000Z"]);
    assert_near(&alone["checks"][1]["value"], 600.0 * 45.0, 0.01);
    let both = judge("inlet=a.csv corner=b.csv")["checks"].take();
    assert_eq!(
        [&both[0]["verdict"], &both[1]["verdict"], &both[1]["channel"]],
        ["pass", "fail", "corner"]
    );
    assert_near(&both[0]["value"], 40.0 * 60.0, 0.0);
    assert_near(&both[1]["value"], 400.0 * 45.0, 0.01);

    let holed =
        |minute, ppm| if (20..23).contains(&minute) { String::new() } else { plain(minute, ppm) };
    site.write("holed.csv", heading.to_owned() + &logger_file(600.0, holed));
    assert_eq!(judge("holed.csv")["verdict"], "incomplete");
    site.write(
        "flat.csv",
        "Elapsed (min),H2O2 (ppm)\n".to_owned()
            + &logger_file(0.0, |minute, _| format!("{minute},500")),
    );
    assert_eq!(
        [&judge("flat.csv")["verdict"], &judge("flat.csv --whole")["verdict"]],
        ["incomplete", "pass"]
    );
}

#[test]
fn judge_refuses_files_that_cover_less_than_the_limits_do() {
    let even = "[recipe.even]\nlimit.even = { quantity = 'h2o2_ppm', max_spread = 100 }";
    let site = Site::new(&Chamber::new().config(&format!("min_peak_ppm = 300\n{even}")));
    let rows = logger_file(600.0, |minute, ppm| format!("{minute},{ppm}"));
    site.write("a.csv", "Elapsed (min),H2O2 (ppm)\n".to_owned() + &rows);
    let file = site.path("a.csv").display().to_string();
    assert_has(
        &site.run(&format!("judge inlet={file} --recipe standard")).fails_with(1),
        "need corner too",
    );
    assert_has(&site.run(&format!("judge {file} --recipe even")).fails_with(1), "only one");
}

#[test]
fn a_cold_surface_is_named_and_an_abort_comes_first_everywhere() {
    let chamber = Chamber::new();
    let site =
        Site::new(&chamber.config(&format!("{}max_peak_rs_pct = 100", HOLD.replace("1s", "1h"))));
    let _daemon = site.start();
    chamber.start(&site, [400.0; 3]);
    chamber.plc.set(PHASE, &[1, 5]);
    site.alarm("saturation", true);
    chamber.plc.set(PHASE, &[9]);
    running(&site, |cycle| cycle["phases"][1].is_object());
    let cycle = chamber.end(&site);
    let check = cycle["checks"]
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["name"] == "max_peak_rs_pct")
        .unwrap();
    assert_has(check["text"].as_str().unwrap(), "at inlet (window)");
    let report = site.run("report 1").ok();
    assert!(report.contains("at inlet (window)") && report.contains("°C, coldest place"));
    assert!(report.find("abort") < report.find("held 0"));
    for said in [site.run("cycles").ok(), site.run("cycles --csv").ok(), site.run("status").ok()] {
        assert!(said.contains("abort: ") && !said.contains("hold: "), "{said}");
    }
}

#[test]
fn a_purge_in_aeration_leaves_the_finished_hold_alone_and_a_recipe_can_allow_it() {
    for (allowance, verdict) in [("", "incomplete"), ("max_gap_in = { aeration = '1min' }", "pass")]
    {
        let chamber = Chamber::new();
        let site = Site::new(
            &chamber
                .config(&format!("{HOLD}{allowance}"))
                .replace("max_gap = '1min'", "max_gap = '2s'"),
        );
        let _daemon = site.start();
        chamber.start(&site, [400.0; 3]);
        running(&site, |cycle| cycle["progress"][0]["state"] == "met");
        chamber.plc.set(PHASE, &[2]);
        running(&site, |cycle| cycle["phases"][1].is_object());
        site.wait_for_readings(9);
        chamber.probes[0].set(0x210, &[32]);
        site.fault("h2o2", "purge");
        let began = running(&site, |_| true)["duration_s"].as_f64().unwrap();
        running(&site, |cycle| cycle["duration_s"].as_f64() > Some(began + 3.0));
        chamber.probes[0].set(0x210, &[0]);
        site.good_reading();
        let cycle = chamber.end(&site);
        let checks: Vec<_> = cycle["checks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| (it["name"].as_str().unwrap(), it["verdict"].as_str().unwrap()))
            .collect();
        assert_eq!(cycle["verdict"], verdict, "{cycle}");
        assert!(checks.contains(&("hold", "pass")), "{checks:?}");
        assert_eq!(checks.contains(&("max_gap", "incomplete")), allowance.is_empty());
    }
}
