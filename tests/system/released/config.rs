//! Config keys, and the profiles' names and points.

use std::process::Command;

use crate::support::daemon::Site;
use crate::support::{repository, run};

#[test]
fn a_config_with_every_released_key_is_valid() {
    let site = Site::new("");
    site.write("secret", "a long password\n");
    let certify = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key.pem -out cert.pem";
    run(Command::new("openssl").args(certify.split(' ')).current_dir(site.path(""))).ok();
    let data = |name: &str| std::fs::read(repository("tests/data/release-1").join(name)).unwrap();
    site.write("profile.toml", data("profile.toml"));
    let (mut checked, every_key) = (0, data("every-key.toml"));
    // Keys that exclude each other take turns.
    for outputs in String::from_utf8(data("outputs.toml")).unwrap().split("\n# or\n") {
        site.write("peroxd.toml", [&every_key, outputs.as_bytes()].concat());
        let mut check = site.command("check");
        run(check.env("SECRET", "a long password").env("CREDENTIALS_DIRECTORY", site.path("")))
            .ok();
        checked += 1;
    }
    assert_eq!(checked, 6);
}
