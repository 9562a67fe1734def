//! The site that the second release's lists were taken from: a chamber with a PLC, and a lone probe.

use serde_json::Value;

use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::{wait_for, wait_until};

pub const PHASE: u16 = 0;
pub const RECIPE: u16 = 1;
pub const WINDOW: u16 = 2;
pub const DOOR: u16 = 3;
pub const ABORT: u16 = 9;
pub const NO_VALUE: u16 = 0xFFFF;

const CONFIG: &str = "
[device.plc]
bus = 'plc'
interval = '100ms'
point.phase = { address = 0, invalid = 0xFFFF }
point.recipe.address = 1
point.window = { address = 2, invalid = 0xFFFF, scale = 0.1, unit = 'C' }
point.door.address = 3
point.exhaust = { address = 4, unit = 'ppm' }

[channel.inlet]
device = 'inlet'
surfaces = 'plc.window'
extra.door = 'plc.door'
tolerance.rh = '2%'
forecast_window = '1s'
publish = ['h2o2_ppm_mass', 'h2o_ppm_dry', 'h2o_ppm_mass', 'h2o_ppm_mass_dry', 'mixing_ratio_g_kg',
           'enthalpy_kj_kg', 'wet_bulb_c', 'pw_pa', 'ph_pa', 'pws_pa', 'phs_pa', 'pms_pa']

[channel]
corner = { device = 'corner' }
exhaust = { h2o2 = 'plc.exhaust', publish = ['h2o2_15min_ppm', 'h2o2_8h_ppm'] }
dry = { temperature = '-5 C', rh = 'corner.rh', publish = ['rh_ice_pct'] }
lone = { device = 'lone', cycle = { max_gap = '1min', min_peak_ppm = 100 } }

[chamber.room]
channels = ['inlet', 'corner', 'exhaust']
point = 'plc.phase'
phases = { 1 = 'dwell', 2 = 'aeration' }
abort = [9]
recipe_point = 'plc.recipe'
recipes = { 1 = 'standard' }

[recipe.standard]
max_gap = '10min'
max_duration = '1h'
limit.hold = { quantity = 'h2o2_ppm', min = 200, for = '500ms', phase = 'dwell', channels = ['inlet', 'corner'] }
limit.shut = { quantity = 'door', max = 0 }

[alarm]
probe_drift = { above = 5, on_delay = '1h' }
saturation_forecast.below = 1800
door_open = { quantity = 'door', above = 1, advice = 'Shut it.' }
";

pub struct Isolator {
    pub inlet: Device,
    pub corner: Device,
    pub lone: Device,
    pub plc: Device,
    pub site: Site,
    /// Without what [`Isolator::new`] was given.
    pub config: String,
    _ports: Vec<Port>,
}

impl Isolator {
    /// It is idle, at 0 ppm, and its window is at 19.9 °C.
    pub fn new(more: &str) -> Self {
        let [inlet, corner, lone] = [(); 3].map(|()| identified_probe());
        let plc = Device::default();
        plc.set(PHASE, &[0, 1, 199, 0, 0]);
        let mut config = String::from("time_zone = 'Europe/Berlin'\n");
        let mut ports = Vec::new();
        for (name, device) in
            [("inlet", &inlet), ("corner", &corner), ("lone", &lone), ("plc", &plc)]
        {
            let port = device.attach(Wiring::Tcp);
            config += &format!("[bus.{name}]\n{}\ntimeout = '10s'\n", port.keys);
            ports.push(port);
        }
        for name in ["inlet", "corner", "lone"] {
            config += &format!(
                "[device.{name}]\nbus = '{name}'\nprofile = 'vaisala-hpp272'\ninterval = '100ms'\n"
            );
        }
        config += CONFIG;
        let site = Site::new(&format!("{config}{more}"));
        Self { inlet, corner, lone, plc, site, config, _ports: ports }
    }

    fn chamber(&self, name: &str) -> Value {
        let status = self.site.status();
        status["chambers"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap().clone()
    }

    pub fn channel(&self, name: &str) -> Value {
        let status = self.site.status();
        status["channels"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["channel"] == name)
            .unwrap()
            .clone()
    }

    /// Waits until a channel lacks this input.
    #[track_caller]
    pub fn fault(&self, channel: &str, input: &str) {
        wait_until(input, || self.channel(channel)["faults"][input].is_string());
    }

    /// Waits until a chamber's running cycle passes `test`.
    #[track_caller]
    pub fn running(&self, name: &str, test: impl Fn(&Value) -> bool) -> Value {
        wait_for("the running cycle", || self.chamber(name).get("cycle").cloned().filter(&test))
    }

    /// Waits until every channel has a good reading.
    pub fn settle(&self) {
        wait_until("good readings", || {
            let status = self.site.status();
            status["channels"].as_array().unwrap().iter().all(|it| it["quality"] == "good")
        });
    }

    /// Starts a cycle of the chamber, and returns once its hold is met.
    pub fn dwell(&self) {
        self.settle();
        self.plc.set(PHASE, &[1]);
        self.running("room", |_| true);
        self.inlet.set_float(0, 300.0);
        self.corner.set_float(0, 250.0);
        self.running("room", |cycle| cycle["progress"][0]["state"] == "met");
    }

    /// Ends the chamber's cycle, and returns its record.
    pub fn end(&self) -> Value {
        let id = self.running("room", |_| true)["id"].take();
        self.plc.set(PHASE, &[0]);
        wait_for("the record", || {
            self.site.run("cycles --json").json().get(0).cloned().filter(|it| it["id"] == id)
        })
    }
}

fn identified_probe() -> Device {
    let probe = Device::probe(0.0);
    for (id, text) in [(4, "HPP272"), (0x80, "A1"), (0x81, "2026-01-01")] {
        probe.set_object(id, text);
    }
    probe
}
