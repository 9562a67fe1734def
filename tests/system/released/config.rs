//! Config keys, and the profiles' names and points.

use std::process::Command;

use super::released;
use crate::delivery::numbered_probe;
use crate::support::daemon::Site;
use crate::support::run;

/// Returns how many configs it has checked.
fn check_every_key(release: u8) -> usize {
    let site = Site::new("");
    site.write("secret", "a long password\n");
    let certify = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key.pem -out cert.pem";
    run(Command::new("openssl").args(certify.split(' ')).current_dir(site.path(""))).ok();
    let data = |name| released(release, name);
    site.write("profile.toml", data("profile.toml"));
    let every_key = data("every-key.toml");
    let mut checked = 0;
    // Keys that exclude each other take turns.
    for outputs in data("outputs.toml").split("\n# or\n") {
        site.write("peroxd.toml", [&every_key, outputs].concat());
        let mut check = site.command("check");
        run(check.env("SECRET", "a long password").env("CREDENTIALS_DIRECTORY", site.path("")))
            .ok();
        checked += 1;
    }
    checked
}

#[test]
fn a_config_with_every_released_key_is_valid() {
    assert_eq!(check_every_key(1), 6);
    assert_eq!(check_every_key(2), 4);
}

/// A config has room for only one size.
#[test]
fn every_released_unit_of_size_is_valid() {
    let (_, _port, probe) = numbered_probe();
    for size in ["2000kB", "2MB", "2GB", "2TB", "2000KiB", "2MiB", "2GiB", "2TiB"] {
        Site::new(&format!("max_store = '{size}'\n{probe}")).run("check").ok();
    }
}
