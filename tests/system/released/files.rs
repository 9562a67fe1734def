//! What commands print about files and stores, and the exit codes that the documents state.

use super::Names;
use crate::support::daemon::Site;
use crate::support::{Outcome, json_lines, peroxd, repository};

const CONFIG: &str = "retention = '1h'
[bus.b]
protocol = 'modbus-rtu'
port = 'absent'
[device.probe]
bus = 'b'
profile = 'vaisala-hpp272'
point.barometer = { address = 50, unit = 'hPa' }
[channel.c]
device = 'probe'
pressure = 'probe.barometer'
cycle.recipe = 'low'
[recipe.low]
min_peak_ppm = 100
[recipe.high]
min_peak_ppm = 900
";
const LOG: &str = "time,T (°C),RH (%),H2O2 (ppm),Window (°C)
2026-01-15 08:30:00,20,42,300,19
2026-01-15 08:30:01,20,42,400,19
2026-01-15 08:30:02,20,42,300,19
";
const MORE_FIELDS: &str = "h2o2_ppm_mass,h2o_ppm_dry,h2o_ppm_mass,h2o_ppm_mass_dry,mixing_ratio_g_kg,enthalpy_kj_kg,wet_bulb_c,pw_pa,ph_pa,pws_pa,phs_pa,pms_pa";

fn add_code(names: &mut Names, case: &str, outcome: &Outcome) {
    names.add(format!("{case} exits with {}", outcome.code.unwrap()));
}

fn add_outcome(names: &mut Names, case: &str, outcome: Outcome) {
    add_code(names, case, &outcome);
    names.add_json(case, &serde_json::from_str(&outcome.stdout).expect(&outcome.stderr));
}

#[test]
fn every_released_key_and_code_of_check_judge_and_convert_remains() {
    let mut names = Names::default();
    let site = Site::new(CONFIG);
    add_outcome(&mut names, "check", site.run("check --json"));
    add_outcome(&mut names, "check --connect (no device)", site.run("check --connect --json"));
    add_outcome(&mut names, "read (no device)", site.run("read --json"));

    let log = |contents: &str| {
        site.write("log.csv", contents);
        site.path("log.csv").display().to_string()
    };
    for (case, recipe) in [("judge FILE (pass)", "low"), ("judge FILE (fail)", "high")] {
        let judge = format!("judge c={} --recipe {recipe} --whole --json", log(LOG));
        add_outcome(&mut names, case, site.run(&judge));
    }
    for (case, contents, flags) in [
        ("convert", LOG, &*format!(" --publish {MORE_FIELDS} --tolerance rh=2")),
        ("convert (water)", "T (°C),RH (%)\n-5,42\n", " --publish rh_ice_pct"),
        ("convert (own names)", "temperature_c,rh_pct,h2o2_ppm\n20,42,300\n", ""),
        ("convert (a bad row)", "T (°C),RH (%)\n20,42\n20,\n", ""),
        ("convert (a question)", "T,RH (%)\n20,42\n", ""),
    ] {
        let outcome = peroxd(&format!("convert {}{flags}", log(contents)));
        add_code(&mut names, case, &outcome);
        names.add_columns(case, &outcome.stdout);
    }

    add_code(&mut names, "an unknown flag", &peroxd("check --absent"));
    add_code(&mut names, "calc (out of range)", &peroxd("calc solution --mass-percent 200"));
    site.configure("unknown = 1");
    add_outcome(&mut names, "check (a mistake)", site.run("check --json"));
    add_code(&mut names, "run (a mistake)", &site.run("run"));
    names.assert_keeps(2, "files.txt");
}

#[test]
fn every_released_key_and_code_of_verify_backup_and_export_remains() {
    let mut names = Names::default();
    let site = Site::new(CONFIG);
    let sample = |name| std::fs::read(repository("tests/data/store-2-pruned").join(name)).unwrap();
    std::fs::create_dir(site.path("data")).unwrap();
    site.write("data/peroxd.db", sample("peroxd.db"));
    add_outcome(&mut names, "verify", site.run("verify --json"));
    let backup = format!("backup {} --json", site.path("copy.db").display());
    add_outcome(&mut names, "backup", site.run(&backup));
    add_outcome(&mut names, "export --config-at", site.run("export --config-at 2100-01-01 --json"));

    let early = &json_lines(&String::from_utf8(sample("early-health.json")).unwrap())[0];
    let verify = format!("verify --json --head {}", early["head"].as_str().unwrap());
    add_outcome(&mut names, "verify (a pruned head)", site.run(&verify));
    site.database().execute_batch("DELETE FROM events WHERE kind = 'cycle_end'").unwrap();
    add_outcome(&mut names, "verify (damage)", site.run("verify --json"));

    site.write("data/peroxd.db", "This is no store.".repeat(100));
    let mut daemon = site.start();
    site.alarm("store_damaged", true);
    names.add(format!("run (SIGTERM) exits with {}", daemon.terminate().code().unwrap()));
    add_outcome(&mut names, "verify (a replaced store)", site.run("verify --json"));
    names.assert_keeps(2, "stores.txt");
}
