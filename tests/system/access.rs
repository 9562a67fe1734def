//! Who may use the page.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use base64::Engine;
use serde_json::json;

use crate::delivery::numbered_probe;
use crate::security::certificates;
use crate::support::daemon::Site;
use crate::support::{PEROXD, assert_has, http, run, wait_for, wait_until};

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

pub fn hash_of(password: &str) -> String {
    let mut command = Command::new(PEROXD);
    let mut child =
        command.arg("password").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writeln!(child.stdin.take().unwrap(), "{password}").unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap().trim().into()
}

/// The header that carries the session.
pub fn sign_in(site: &Site, name: &str, password: &str) -> String {
    let answer = http()
        .post(site.url("/api/session"))
        .send_json(json!({"name": name, "password": password}));
    let cookie = answer.unwrap().headers()["set-cookie"].to_str().unwrap().to_owned();
    assert_has(&cookie, "HttpOnly; SameSite=Strict");
    format!("Cookie: {}", cookie.split(';').next().unwrap())
}

#[test]
fn wrong_passwords_lock_one_name_and_go_on_record() {
    let (_port, site) = site_with_operators();
    let _daemon = site.start();
    let session = sign_in(&site, "day", "pässword1");
    let ask = |header: &str| status(&site, "GET /api/operator", &[header], "");
    for credential in ["day:guess", "hunter22:x"] {
        assert!((0..10).all(|_| ask(&login(credential)) == 401));
    }
    assert_eq!(
        [login("day:pässword1"), login("viewer:pässword1"), session].map(|it| ask(&it)),
        [429, 200, 200]
    );
    let locks = wait_for("both locks", || {
        let all = site.stored_events().into_iter().filter(|it| it["type"] == "sign_in_locked");
        Some(all.map(|it| json!([it["operator"], it["address"]])).collect::<Vec<_>>())
            .filter(|it| it.len() == 2)
    });
    assert_eq!(locks, [json!(["day", "127.0.0.1"]), json!([null, "127.0.0.1"])]);
}

#[test]
fn idle_and_slow_connections_make_way_for_a_new_one() {
    let (_port, site) = site_with_operators();
    let _daemon = site.start();
    assert_eq!(status(&site, "GET /healthz", &[], ""), 200);
    let starts = [
        "",
        "GET / HTTP/1.1\r\nHo",
        "POST /api/session HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n",
    ];
    let crowd = Vec::from_iter(starts.iter().cycle().take(100).map(|start| {
        let mut stream = TcpStream::connect(("127.0.0.1", site.web_port)).unwrap();
        stream.write_all(start.as_bytes()).and(stream.set_nonblocking(true)).unwrap();
        stream
    }));
    assert_eq!(status(&site, "GET /api/state", &[], ""), 200);
    let is_open = |it: &&TcpStream| {
        it.peek(&mut [0]).is_err_and(|it| it.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert!(
        (50..64).contains(&crowd.iter().filter(is_open).count()),
        "it did not wait for their timeouts"
    );
}

#[test]
fn a_hashed_password_serves_basic_and_sessions_which_end_and_stays_off_the_record() {
    let ((_, _port, probe), hash) = (numbered_probe(), hash_of("pässword1"));
    let site = Site::new(&format!("{probe}[operator.day]\npassword_hash = '{hash}'"));
    let daemon = site.start();
    site.alarm("near_saturation", true);
    let ask = |header: &str| status(&site, "GET /api/operator", &[header], "");
    assert_eq!(
        ["day:guess", "day:pässword1", "day:guess"].map(|it| ask(&login(it))),
        [401, 200, 401]
    );
    let (session, json) = (sign_in(&site, "day", "pässword1"), "Content-Type: application/json");
    let disable = |comment| {
        let body =
            json!({"action": "disable", "channel": "c", "rule": "saturation", "comment": comment});
        status(&site, "POST /api/alarms", &[json, &session], &body.to_string())
    };
    assert_eq!([disable(" "), disable("the probe is away")], [400, 200]);
    assert_eq!([status(&site, "DELETE /api/session", &[&session], ""), ask(&session)], [200, 401]);

    let (path, other) = (site.path("peroxd.toml"), hash_of("password2"));
    let text = std::fs::read_to_string(&path).unwrap().replace(&hash, &other);
    site.write("peroxd.toml", format!("web.session_timeout = '3s'\n{text}"));
    daemon.signal(rustix::process::Signal::HUP);
    let changes = site.event("config_changed")["changes"].to_string();
    let record = changes.clone() + &site.run("export --config-at 0s").ok();
    assert!(
        changes.contains("operator.day.password_hash") && !record.contains("argon2"),
        "{record}"
    );
    wait_until("the new password", || {
        http()
            .get(site.url("/api/operator"))
            .header("Authorization", &login("day:password2")[15..])
            .call()
            .is_ok_and(|it| it.status() == 200)
    });
    let session = sign_in(&site, "day", "password2");
    wait_until("the session to end", || ask(&session) == 401);
}

#[test]
fn https_speaks_tls_1_3_and_its_mistakes_are_named() {
    let (_port, site) = site_with_operators();
    certificates(&site);
    let plain = std::fs::read_to_string(site.path("peroxd.toml")).unwrap();
    let configure = |keys: &str| {
        site.write("peroxd.toml", format!("web.cert_file = 'server.pem'\n{keys}\n{plain}"))
    };
    for (keys, cause) in [
        ("", "needs both"),
        ("web.key_file = 'ca.key'", "does not belong"),
        ("web.key_file = 'ca.pem'", "no unencrypted PEM key"),
    ] {
        configure(keys);
        assert_has(&site.run("check").fails_with(78), cause);
    }
    configure("web.key_file = 'server.key'");
    let _daemon = site.start();
    assert_eq!(status(&site, "GET /", &[], ""), 400);
    let arguments = format!(
        "s_client -connect 127.0.0.1:{} -tls1_3 -CAfile ca.pem -verify_return_error",
        site.web_port
    );
    let mut client = Command::new("openssl");
    assert_has(&run(client.current_dir(site.path("")).args(arguments.split(' '))).ok(), "TLSv1.3");
}
