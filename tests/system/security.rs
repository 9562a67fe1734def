//! TLS to the servers, and secrets.

use std::process::Command;

use crate::delivery::numbered_probe;
use crate::support::daemon::Site;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{assert_has, free_port, get, run};

/// Two authorities, and from the first a server's certificate for `localhost` and a client's.
pub fn certificates(site: &Site) {
    let openssl = |name: &str, more: &str| {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
        );
        run(Command::new("openssl").current_dir(site.path("")).args(arguments.split_whitespace()))
            .ok();
    };
    openssl("ca", "");
    openssl("stranger", "");
    openssl(
        "server",
        "-CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:localhost,IP:::ffff:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    openssl("client", "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE");
}

fn assert_refused(site: &Site, config: &str, cause: &str) {
    site.configure(config);
    assert_has(&site.run("check --connect").fails_with(1), cause);
}

#[test]
fn mqtt_over_tls_takes_a_private_ca_and_a_client_certificate_and_refuses_impostors() {
    let ((_, _port, probe), mut broker, site, port) =
        (numbered_probe(), Broker::stopped(), Site::new(""), free_port());
    certificates(&site);
    let [ca, cert, key] = ["ca.pem", "server.pem", "server.key"].map(|name| {
        broker.file(name, std::fs::read(site.path(name)).unwrap()).display().to_string()
    });
    broker.start(&format!("listener {port} 127.0.0.1\ncafile {ca}\ncertfile {cert}\nkeyfile {key}\nrequire_certificate true"));
    let good = format!(
        "{probe}[mqtt]\nurl = 'mqtts://localhost:{port}'\nca_file = 'ca.pem'\ncert_file = 'client.pem'\nkey_file = 'client.key'"
    );
    assert_refused(&site, &good.replace("'ca.pem", "'stranger.pem"), "not from a trusted CA");
    assert_refused(&site, &good.replace("ca_file = 'ca.pem'", ""), "not from a trusted CA");
    assert_refused(&site, &good.replace("//localhost", "//127.0.0.1"), "for another host name");
    assert_refused(&site, good.split("cert_file").next().unwrap(), "FAILED mqtt");
    site.configure(&good.replace("client.key", "ca.pem"));
    assert_has(&site.run("check").fails_with(78), "PKCS#8");
    site.configure(&good);
    let (subscriber, _daemon) = (broker.subscribe(), site.start());
    subscriber.wait("/reading", |reading| reading["quality"] == "good");
}

#[test]
fn mqtt_over_tls_takes_an_ipv6_address_from_the_certificate() {
    let ((_, _port, probe), mut broker, site, port) =
        (numbered_probe(), Broker::stopped(), Site::new(""), free_port());
    certificates(&site);
    let [cert, key] = ["server.pem", "server.key"]
        .map(|name| broker.file(name, std::fs::read(site.path(name)).unwrap()));
    broker.start(&format!(
        "listener {port} 127.0.0.1\ncertfile {}\nkeyfile {}",
        cert.display(),
        key.display()
    ));
    // Not every machine has ::1.
    site.configure(&format!(
        "{probe}[mqtt]\nurl = 'mqtts://[::ffff:127.0.0.1]:{port}'\nca_file = 'ca.pem'"
    ));
    site.run("check --connect").ok();
}

#[test]
fn influxdb_over_tls_takes_a_private_ca_and_refuses_impostors() {
    let ((_, _port, probe), mut influx, site) =
        (numbered_probe(), Influx::running(), Site::new(""));
    certificates(&site);
    influx.process = None;
    influx.start(&format!(
        "https-enabled = true\nhttps-certificate = '{}'\nhttps-private-key = '{}'",
        site.path("server.pem").display(),
        site.path("server.key").display()
    ));
    let good = format!(
        "{probe}[influxdb]\nurl = 'https://localhost:{}'\ndatabase = 'edge'\nca_file = 'ca.pem'",
        influx.port
    );
    assert_refused(&site, &good.replace("'ca.pem", "'stranger.pem"), "not from a trusted CA");
    assert_refused(&site, &good.replace("//localhost", "//127.0.0.1"), "for another host name");
    // The 2.x client must verify too.
    assert_refused(
        &site,
        &good.replace("database", "bucket").replace("'ca.pem", "'stranger.pem"),
        "not from a trusted CA",
    );
    site.configure(&good);
    let _daemon = site.start();
    site.wait_for_readings(100);
    site.wait_for_delivery();
    influx.process = None;
    influx.start("");
    assert_eq!(influx.wait("SELECT last(h2o2_ppm) FROM peroxd")["last"], 500.0);
}

#[test]
fn a_secret_reaches_its_server_and_no_log_page_or_file() {
    const SECRET: &str = "correct-horse-battery";
    let ((_, _port, probe), mut broker, influx) =
        (numbered_probe(), Broker::stopped(), Influx::running());
    let passwords = broker.file("passwords", "");
    run(Command::new("mosquitto_passwd").arg("-b").arg(&passwords).args(["gw", SECRET])).ok();
    broker.start(&format!("password_file {}\nallow_anonymous false", passwords.display()));
    let (mqtt, database) = (broker.config(), influx.config().replace("edge", "absent"));
    let site = Site::new(&format!(
        "{probe}{mqtt}username = 'gw'\npassword_credential = 'p'\n{database}username = 'u'\npassword_env = 'P'\n[operator.o]\npassword_file = 'p'"
    ));
    site.write("p", SECRET);
    let mut daemon = site.start_as(
        site.command("run --log trace")
            .env("P", SECRET)
            .env("CREDENTIALS_DIRECTORY", site.path("")),
    );
    site.alarm("influxdb_refused", true);
    daemon.wait_for_output("mqtt: connected");
    let mut seen = ["/api/state", "/metrics"].map(|path| get(&site.url(path)).1).concat();
    site.write("p", "another-password");
    daemon.signal(rustix::process::Signal::HUP);
    assert_has(
        site.alarm("mqtt_refused", true)["message"].as_str().unwrap(),
        "check username and password",
    );
    daemon.terminate();
    seen += &(daemon.output()
        + &String::from_utf8_lossy(&std::fs::read(site.path("data/peroxd.db")).unwrap()));
    assert!(!seen.contains(SECRET) && !seen.contains("another-password"));
}
