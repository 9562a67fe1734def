//! TLS, secrets, and who may use the page.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use base64::Engine;
use serde_json::json;

use crate::delivery::numbered_probe;
use crate::support::daemon::Site;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{assert_has, free_port, get, run};

/// Two authorities, and from the first a server's certificate for `localhost` and a client's.
fn certificates(site: &Site) {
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

/// The status of one raw request.
fn status(site: &Site, line: &str, headers: &[&str], body: &str) -> u16 {
    let host = if headers.iter().any(|header| header.starts_with("Host")) {
        ""
    } else {
        "Host: 127.0.0.1\r\n"
    };
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let mut stream = TcpStream::connect(("127.0.0.1", site.web_port)).unwrap();
    stream
        .write_all(
            format!(
                "{line} HTTP/1.1\r\n{host}{headers}Content-Length: {}\r\n\r\n{body}",
                body.len()
            )
            .as_bytes(),
        )
        .unwrap();
    let mut answer = [0; 12];
    stream.read_exact(&mut answer).unwrap();
    String::from_utf8_lossy(&answer[9..]).parse().unwrap()
}

fn login(credential: &str) -> String {
    format!("Authorization: Basic {}", base64::engine::general_purpose::STANDARD.encode(credential))
}

fn site_with_operators() -> (crate::support::device::Port, Site) {
    let (_, port, probe) = numbered_probe();
    let site = Site::new(&format!(
        "{probe}[operator.day]\npassword_file = 'p'\n[operator.viewer]\npassword_file = 'p'\nread_only = true"
    ));
    site.write("p", "pässword1\n");
    (port, site)
}

#[test]
fn a_change_needs_an_operators_credential_and_must_come_from_the_page_itself() {
    let (_port, site) = site_with_operators();
    let _daemon = site.start();
    site.alarm("near_saturation", true);
    let (ack, json, day) = (
        json!({"action": "ack", "operator": "someone else"}).to_string(),
        "Content-Type: application/json",
        login("day:pässword1"),
    );
    for (headers, expected) in [
        (vec![json], 401),
        (vec![json, &login("day:wrong")], 401),
        (vec![json, &login("viewer:pässword1")], 403),
        (vec![json, &day, "Origin: http://other.example"], 403),
        (vec![json, &day, "Origin: null"], 403),
        (vec![json, &day, "Sec-Fetch-Site: cross-site"], 403),
        (vec![json, &day, "Host: rebound.example", "Origin: http://rebound.example"], 403),
        (vec!["Content-Type: text/plain", &day], 415),
    ] {
        assert_eq!(status(&site, "POST /api/alarms", &headers, &ack), expected, "{headers:?}");
    }
    assert_eq!(status(&site, "GET /api/channels", &["Host: rebound.example"], ""), 403);
    assert_eq!(status(&site, "POST /api/alarms", &[json, &day], &" ".repeat(17_000)), 413);
    assert_eq!(site.alarm("near_saturation", true)["acknowledged"], false);
    assert_eq!(
        status(&site, "POST /api/alarms", &[json, &day, "Origin: http://127.0.0.1"], &ack),
        200
    );
    assert_eq!(site.event("alarm")["operator"], "day");
    // Twice the limit, in case a new minute starts the count again.
    assert!((0..22).any(|_| status(&site, "GET /api/operator", &[&login("day:guess")], "") == 429));
}

#[test]
fn reading_can_need_a_credential_too_and_a_request_that_never_ends_is_dropped() {
    let (_port, site) = site_with_operators();
    site.write(
        "peroxd.toml",
        format!(
            "web.anonymous_read = false\n{}",
            std::fs::read_to_string(site.path("peroxd.toml")).unwrap()
        ),
    );
    let _daemon = site.start();
    for path in [
        "/api/state",
        "/api/channels",
        "/api/alarms",
        "/api/history?channel=c",
        "/api/cycles",
        "/chart/trend?channel=c",
        "/metrics",
    ] {
        assert_eq!(
            [
                status(&site, &format!("GET {path}"), &[], ""),
                status(&site, &format!("GET {path}"), &[&login("viewer:pässword1")], "")
            ],
            [401, 200],
            "{path}"
        );
    }
    assert_eq!(
        [status(&site, "GET /report/1", &[], ""), status(&site, "GET /healthz", &[], "")],
        [401, 200]
    );
    let mut stream = TcpStream::connect(("127.0.0.1", site.web_port)).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    stream.write_all(b"GET / HTTP/1.1\r\nHost: 127").unwrap();
    assert!(stream.read_to_end(&mut Vec::new()).is_ok());
}
