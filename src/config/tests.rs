//! Tests of the config reader: what it accepts, and the errors and warnings that it gives.

use super::*;
use crate::engine::Limit;

const PROBE: &str = r#"
[bus.line]
protocol = "modbus-rtu"
port = "/dev/ttyUSB0"
[device.probe]
bus = "line"
profile = "vaisala-hpp272"
[channel.isolator]
device = "probe"
"#;

fn parsed(text: &str) -> Result<Config, ConfigErrors> {
    parse("site.toml".as_ref(), text.as_bytes(), Secrets::Skip)
}

/// The errors that `PROBE` has with `more` after it, which starts on line 10.
fn errors(more: &str) -> String {
    parsed(&format!("{PROBE}{more}")).unwrap_err().to_string()
}

#[test]
fn the_example_is_valid_as_shipped_and_with_every_option_uncommented() {
    let example = include_str!("../../config/peroxd.toml");
    assert_eq!(parsed(example).unwrap().warnings, [""; 0]);
    let uncomment = |line: &'static str| {
        line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
    };
    let full = parsed(&example.lines().map(uncomment).collect::<Vec<_>>().join("\n")).unwrap();
    assert!(full.mqtt.is_some() && full.influx.is_some() && full.buses.len() == 2);
}

#[test]
fn every_built_in_profile_loads_and_names_its_source() {
    for (name, text) in profile::BUILT_IN {
        let protocol = if text.contains("text = true") { "text" } else { "modbus-rtu" };
        let config = parsed(&format!(
            "bus.b = {{ protocol = '{protocol}', port = 'p' }}\ndevice.d = {{ bus = 'b', profile = '{name}' }}"
        ));
        assert!(
            !config.unwrap().spare_points["d"].is_empty() && text.contains("\nsource = "),
            "{name}"
        );
    }
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/profiles")).unwrap();
    assert_eq!(files.count(), profile::BUILT_IN.len());
}

#[test]
fn all_errors_are_reported_at_once_with_file_line_key_and_remedy() {
    let reported = errors(
        "presure = '1 bara'\nsurfaces = ['probe.probe_temp']\n[mqtt]\nurl = 'tcp://x'\n[gateway]\nretention = 90",
    );
    assert_eq!(
        reported.lines().collect::<Vec<_>>(),
        [
            "site.toml:10: channel.isolator.presure: `presure` is not a key here; did you mean `pressure`?",
            "site.toml:11: channel.isolator.surfaces: `probe_temp` is not a point of `probe`; did you mean `probe_temperature`?",
            "site.toml:13: mqtt.url: must be a URL that starts with mqtt:// or mqtts://, such as \"mqtt://127.0.0.1:1883\"",
            "site.toml:15: gateway.retention: needs a unit, in quotes, such as \"500ms\" or \"3s\"",
        ]
    );
}

#[test]
fn each_common_error_names_its_cause() {
    for (more, cause) in [
        ("pressure = '7 bar'", "absolute or gauge"),
        ("pressure = '20 degC'", "pressure cannot be in °C"),
        ("pressure = '-5 hPa'", "outside its range"),
        ("label = “Isolator”", "site.toml:10: label: curly quotes"),
        ("[alarm.near_saturation]\nabove = 85,5", "site.toml:11: above: a decimal comma"),
        ("[alarm.near_saturation]\non_delay = 3s", "needs quotes"),
        ("[alarm.near_saturaton]\nabove = 85", "did you mean `near_saturation`?"),
        ("[alarm.cold]\nquantity = 'coldest_c'\nbelow = 5", "could never ring"),
        ("[alarm.probe_drift]\non_delay = '5s'", "has no limit"),
        ("[alarm.saturation]\nadd_uncertainty = true", "[channel.isolator.tolerance]"),
        (
            "[channel.bare]\nh2o2 = 'probe.h2o2'\ntemperature = '20 C'",
            "add one of `rh`, `dew_point`",
        ),
        ("[channel.bare]\nrh = 'probe.rh'", "add `temperature`"),
        ("[channel.gateway]\ndevice = 'probe'", "kept for the gateway"),
        ("[channel.'a/b']\ndevice = 'probe'", "is not a name"),
        ("extra = { rs_pct = 'probe.rs' }", "already uses this name"),
        ("publish = ['frost_point_c']", "do not give frost_point_c"),
        ("[device.probe.point]\nx = { address = 65535, type = 'f32' }", "from 0 to 65534"),
        ("[device.d]\nbus = 'line'\nunit_id = 0\npoint.x.address = 0", "from 1 to 255"),
        ("[device.d]\nbus = 'line'\ninterval = '1ms'\npoint.x.address = 0", "outside 10ms to 1d"),
        ("[device.d]\nbus = 'line'\nprofile = 'vaisala-text-humidity'", "not for a modbus-rtu bus"),
        ("surfaces = ['d.x']\n[device.d]\nbus = 'line'\npoint.x.address = 0", "d.x has no unit"),
        (
            "rh = 'd.ch1'\n[device.d]\nbus = 'line'\nprofile = 'waveshare-ai8ch'",
            "rh cannot be in mA; give the point its transmitter's span",
        ),
        ("cycle = { min_peak_ppm = 9, max_peak_ppm = 1 }", "no cycle could pass"),
        ("[bus.twin]\nprotocol = 'text'\nport = '/dev/ttyUSB0'", "already has this port"),
        ("[web]\nlisten = '0.0.0.0:9272'", "reading needs a credential"),
        ("[mqtt]\nurl = 'mqtt://h'\nprefix = 'a/#'", "no +, #"),
        ("[mqtt]\nurl = 'mqtt://h'\nca_file = 'ca.pem'", "mqtts://"),
        ("[influxdb]\nurl = 'http://h'", "give database"),
    ] {
        let reported = errors(more);
        assert!(reported.contains(cause) && reported.lines().count() == 1, "{more}\n→ {reported}");
    }
}

#[test]
fn a_secret_typed_into_the_config_is_refused_and_never_repeated() {
    for more in [
        "[mqtt]\nurl = 'mqtt://me:hunter2@h'",
        "[mqtt]\nurl = 'mqtt://h'\npassword = 'hunter2'",
        "[mqtt]\npassword = hunter2",
    ] {
        assert!(!errors(more).contains("hunter2"), "{more}");
    }
}

#[test]
fn every_way_of_saving_the_file_gives_the_same_config() {
    let text = format!("{PROBE}label = \"Abfüllung – 20 °C\"\n");
    let wide = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let expected = parsed(&text).unwrap().engine.channels;
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        wide("\u{feff}", u16::to_le_bytes),
        wide("\u{feff}", u16::to_be_bytes),
        wide("", u16::to_le_bytes),
    ] {
        assert_eq!(
            parse("site.toml".as_ref(), &bytes, Secrets::Skip).unwrap().engine.channels,
            expected
        );
    }
}

#[test]
fn a_built_in_changed_for_one_channel_stays_as_it_was_on_the_others() {
    let config = parsed(&format!("{PROBE}[channel.other]\ndevice = 'probe'\n[alarm.near_saturation]\nchannels = ['other']\nabove = 85")).unwrap();
    let rule = |channel: usize| {
        config.engine.channels[channel]
            .rules
            .iter()
            .find(|rule| &*rule.name == "near_saturation")
            .unwrap()
    };
    assert_eq!(
        [rule(0).limit, rule(1).limit],
        [Some(Limit::Above(90.0)), Some(Limit::Above(85.0))]
    );
    assert_eq!(rule(1).deadband, 2.0);
}

#[test]
fn counts_and_rates_past_the_limits_are_refused() {
    let devices = |count: usize, interval: &str| -> String {
        (0..count)
            .map(|n| {
                format!(
                    "[device.d{n}]\nbus = 'line'\ninterval = '{interval}'\npoint.x.address = 0\n"
                )
            })
            .collect()
    };
    assert!(errors(&devices(5001, "1s")).contains("the limit is 5000"));
    assert!(errors(&devices(201, "10ms")).contains("the limit is 20000"));
    assert!(
        load("/dev/zero".as_ref(), Secrets::Skip)
            .unwrap_err()
            .to_string()
            .contains("limit of 4 MiB")
    );
}

#[test]
fn a_probe_whose_humidity_is_misnamed_is_not_taken_for_a_low_level_sensor() {
    let device = "[device.d]\nbus = 'line'\npoint.h2o2 = { address = 0, unit = 'mg/m3' }\npoint.temperature = { address = 1, unit = 'C' }\npoint.humidity.address = 2\n[channel.room]\n";
    assert!(errors(&format!("{device}device = 'd'")).contains("H₂O₂ alone does not fix"));
    assert!(errors(&format!("{device}h2o2 = 'd.h2o2'")).contains("only with the gas temperature"));
    let meant = parsed(&format!("{PROBE}{device}h2o2 = 'd.h2o2'\ntemperature = '20 C'")).unwrap();
    assert_eq!(meant.warnings, [""; 0]);
}

const CHAMBER: &str = "[channel.corner]\ndevice = 'probe'\n[device.plc]\nbus = 'line'\nunit_id = 2\npoint.phase.address = 0
[chamber.room]\nchannels = ['isolator', 'corner']\n";

#[test]
fn each_error_in_a_chamber_or_a_recipe_is_reported_once() {
    for (more, cause) in [
        ("recipe = 'standrd'\n[recipe.standard]", "did you mean `standard`?"),
        ("abort = [9]", "add point ="),
        ("point = 'plc.phase'\nabort = [0]", "0 is idle"),
        ("recipe_point = 'plc.phase'", "say what its values mean"),
        ("[chamber.twin]\nchannels = ['corner']", "already in `room`"),
        ("[chamber.twin]\nchannels = ['corne']", "did you mean `corner`?"),
        (
            "[channel.x]\ndevice = 'probe'\n[chamber.corner]\nchannels = ['x']",
            "a channel has this name",
        ),
        ("[channel.corner.cycle]\nmin_peak_ppm = 90", "move these keys to [chamber.room]"),
        ("limit.a = { quantity = 'h2o2_pmm', min = 1 }", "did you mean `h2o2_ppm`?"),
        ("limit.a = { quantity = 'rh_pct' }", "demands nothing"),
        (
            "limit.a = { quantity = 'rh_pct', min_total = 1, for = '1s' }",
            "applies to `min` and `max`",
        ),
        (
            "limit.a = { quantity = 'rh_pct', max = 9, for = '1s', at = 'end' }",
            "write a second one",
        ),
        (
            "limit.a = { quantity = 'rh_pct', max = 9, channels = ['corner', 'far'] }",
            "`far` is in no chamber",
        ),
        (
            "limit.a = { quantity = 'coldest_c', min = 9, channels = ['corner'] }",
            "does not have coldest_c",
        ),
        ("limit.abort = { quantity = 'rh_pct', max = 9 }", "kept for another check"),
        ("recipe = 'r'\nmax_gap = '1s'\n[recipe.r]\nmax_gap = '2s'", "its recipe sets another"),
        ("recipe = 'r'\nmin_peak_ppm = 90\n[recipe.r]\nmin_peak_ppm = 90", "has this limit too"),
    ] {
        let reported = errors(&format!("{CHAMBER}{more}"));
        assert!(reported.contains(cause) && reported.lines().count() == 1, "{more}\n→ {reported}");
    }
}

#[test]
fn a_limit_that_can_never_pass_or_never_fail_is_warned_of() {
    let limit = |keys| format!("limit.a = {{ quantity = {keys} }}");
    for (more, expected) in [
        (limit("'temperature_c', min = 35, max = 20"), "pass: its least is above"),
        (limit("'rh_pct', min = 150"), "pass: `isolator` gives at most 110 %RH"),
        (limit("'h2o2_ppm', max = -1"), "pass: `isolator` gives at least 0 ppm"),
        (limit("'h2o2_ppm', min = 400"), "pass: a cycle ends only at or below end_ppm"),
        (limit("'h2o2_ppm', min = 400, phase = 'dwel'"), "pass: no phase is called `dwel`"),
        (
            limit("'h2o2_ppm', min = 400, for = '2h'") + "\nmax_duration = '1h'",
            "pass: max_duration",
        ),
        (
            limit("'h2o2_ppm', min = 400, for = '2h'") + "\nmax_peak_ppm = 300",
            "pass: `max_peak_ppm` forbids",
        ),
        (
            "min_dose_ppm_min = 20000\nmax_peak_ppm = 300\nmax_duration = '1h'".into(),
            "pass: `isolator` gives at most 18000",
        ),
        ("max_peak_ppm = 15".into(), "pass: every cycle reaches start_ppm"),
        (
            "max_peak_rs_pct = 95\ncondensation = 'intended'".into(),
            "pass: it forbids the condensation",
        ),
        ("min_dose_ppm_min = 0".into(), "fail: every value"),
        (limit("'rh_pct', min = 0, max = 500"), "fail: every value"),
        (limit("'pressure_hpa', min = 900"), "fail: every value"),
        (
            limit("'h2o2_ppm', max_spread = 5, channels = 'corner'"),
            "fail: one channel has no spread",
        ),
        (limit("'h2o2_ppm', max = 30, at = 'end'"), "fail: a cycle ends only"),
    ] {
        let reported =
            parsed(&format!("{PROBE}extra.x = 'plc.phase'\n{CHAMBER}{more}")).unwrap().warnings;
        assert!(
            reported.len() == 1 && reported[0].contains(&format!("can never {expected}")),
            "{more}\n→ {reported:?}"
        );
    }
}

#[test]
fn a_minimum_ppm_in_a_possible_vacuum_gets_the_advice_to_limit_mass() {
    let gauge = |unit| {
        format!(
            "pressure = 'g.p'\n[device.g]\nbus = 'line'\nunit_id = 2\npoint.p = {{ address = 0, unit = '{unit}' }}"
        )
    };
    for (more, counts) in
        [("pressure = '1 Torr'".into(), (2, 0)), (gauge("Torr"), (1, 0)), (gauge("hPa"), (0, 1))]
    {
        let Config { warnings, minor_warnings, .. } =
            parsed(&format!("{PROBE}cycle.min_peak_ppm = 90\n{more}")).unwrap();
        assert_eq!((warnings.len(), minor_warnings.len()), counts, "{more}");
        assert!([warnings, minor_warnings].concat().concat().contains("h2o2_mg_m3"));
    }
}

#[test]
fn the_record_gets_the_config_as_written_but_for_comments_that_may_hold_a_secret() {
    let plain = format!("{PROBE}label = 'token # 1' # a remark\n#password_file = 'x'\n");
    assert_eq!(parsed(&plain).unwrap().files[0].text, plain);
    for comment in [
        "# password = hunter2",
        "#url = 'mqtt://me:hunter2@h'",
        "label = \"a\\\"#\" # the TOKEN is hunter2",
    ] {
        let files = parsed(&format!("{PROBE}{comment}\n")).unwrap().files;
        assert!(
            !files[0].text.contains("hunter2")
                && parsed(&files[0].text).is_ok()
                && files.len() == 2,
            "{comment}"
        );
    }
}

#[test]
fn a_suspicious_setting_is_warned_of_with_what_was_likely_meant_and_a_sound_one_is_not() {
    let warnings = |more: &str| parsed(&format!("{PROBE}{more}")).unwrap().warnings.join("\n");
    let own = |keys: &str| format!("[alarm]\nown = {{ {keys} }}");
    for (more, warning) in [
        (
            "[alarm.near_saturation]\nabove = 850".into(),
            "can never rise: the value stays at or below 150; is 85 meant?",
        ),
        ("[alarm.near_saturation]\nabove = 105".into(), "only once vapour is condensing"),
        ("[alarm.near_saturation]\nabove = 0.85".into(), "is 85 meant?"),
        ("[alarm.saturation]\nbelow = 100".into(), "is `above` meant?"),
        (
            "[alarm.saturation]\ndeadband = 200".into(),
            "deadband: at `isolator` this alarm can never clear",
        ),
        ("[alarm.saturation]\non_delay = '500m'".into(), "back for 8.3 hours"),
        ("[alarm.saturation_forecast]\nbelow = -120".into(), "can never rise"),
        ("[alarm.low_vitality]\nbelow = 400".into(), "can never clear"),
        (own("quantity = 'h2o2_ppm', above = 1, deadband = 2"), "would have to fall below -1"),
        (own("quantity = 'rh_pct', above = 600"), "is 60 meant?"),
        (own("quantity = 'pressure_hpa', below = 900"), "can never rise"),
        ("pressure = '1013 Pa'".into(), "is \"1013 hPa\" meant?"),
        ("pressure = '1013 kPa'".into(), "is \"1013 hPa\" meant?"),
        ("pressure = '50 Pa'".into(), "\"50 Pag\""),
        ("surfaces = ['68 C']".into(), "is °F meant?"),
        ("[gateway]\nmax_store = '1MB'".into(), "holds only about"),
    ] {
        let said = warnings(&more);
        assert!(said.contains(warning), "{more}: {said}");
    }
    for more in [
        "pressure = '830 hPa'\n[gateway]\nretention = '1y'\nmax_store = '10GB'".into(),
        "pressure = '50 Pag'\n[alarm.near_saturation]\nabove = 85\n[alarm.saturation]\nabove = 98"
            .into(),
        "[alarm.saturation_forecast]\nbelow = 1800\n[alarm.probe_drift]\nabove = 3".into(),
        own("quantity = 'dew_margin_k', below = -0.5, deadband = 0.2"),
        own("quantity = 'h2o2_ppm', above = 1, deadband = 0.2, on_delay = '15min'"),
    ] {
        assert_eq!(warnings(&more), "", "{more}");
    }
}
