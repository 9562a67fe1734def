//! Sign-ins on record, and the audit trail as a signed document.

use serde_json::{Value, json};

use crate::access::sign_in;
use crate::review::text_of;
use crate::store_integrity::idle_probe;
use crate::support::daemon::Site;
use crate::support::plant::Plant;
use crate::support::{assert_has, get, http, wait_for, wait_until};

fn sign_in_events(site: &Site) -> Vec<Value> {
    site.stored_events()
        .into_iter()
        .filter(|it| it["type"].as_str().unwrap().starts_with("sign_"))
        .collect()
}

fn site_with_reviewer(web: &str) -> (crate::support::device::Port, Site) {
    let (_, port, probe) = idle_probe();
    let site = Site::new(&format!("{probe}[operator.qa]\nrole = 'reviewer'\npassword_file = 'p'"));
    site.write(
        "peroxd.toml",
        format!("{web}\n{}", std::fs::read_to_string(site.path("peroxd.toml")).unwrap()),
    );
    site.write("p", "password1");
    (port, site)
}

#[test]
fn wrong_passwords_a_failed_signature_a_sign_in_and_a_sign_out_are_on_record() {
    let (_port, site) = site_with_reviewer("");
    let daemon = site.start();
    for name in ["qa", "qa", "my-password-by-mistake"] {
        let answer = http()
            .post(site.url("/api/session"))
            .send_json(json!({"name": name, "password": "guess"}));
        assert_eq!(answer.unwrap().status(), 401);
    }
    let session = sign_in(&site, "qa", "password1");
    let signing = json!({"cycle": 1, "meaning": "approved", "password": "guess"});
    assert!(
        http()
            .post(site.url("/api/signatures"))
            .header("Cookie", &session[8..])
            .send_json(signing)
            .unwrap()
            .status()
            .is_client_error()
    );
    http().delete(site.url("/api/session")).header("Cookie", &session[8..]).call().unwrap();
    site.event("sign_out");
    let events = sign_in_events(&site);
    let said: Vec<_> =
        events.iter().map(|it| (it["type"].as_str().unwrap(), it["operator"].as_str())).collect();
    let failed = ("sign_in_failed", Some("qa"));
    assert_eq!(
        said,
        [
            failed,
            failed,
            ("sign_in_failed", None),
            ("sign_in", Some("qa")),
            failed,
            ("sign_out", Some("qa"))
        ]
    );
    assert_eq!([&events[4]["reason"], &events[4]["address"]], ["at a signature", "127.0.0.1"]);
    assert_has(&daemon.output(), "qa signed in from 127.0.0.1");
    assert!(!daemon.output().contains("my-password"));
}

#[test]
fn a_session_ends_when_nobody_acts_although_its_page_goes_on_asking() {
    let (_port, site) = site_with_reviewer("web.idle_timeout = '2s'");
    let _daemon = site.start();
    let session = sign_in(&site, "qa", "password1");
    let status = |path: &str| {
        http().get(site.url(path)).header("Cookie", &session[8..]).call().unwrap().status()
    };
    let ended = wait_for("the sign-out", || {
        status("/api/state");
        sign_in_events(&site).into_iter().find(|it| it["type"] == "sign_out")
    });
    assert_has(ended["reason"].as_str().unwrap(), "idle");
    assert_eq!(status("/api/operator"), 401);
}

/// `demo/history.rs` says what happens in the plant's 31 days.
#[test]
fn the_plants_audit_trail_answers_an_inspector_and_the_next_period_starts_where_the_signed_one_ended()
 {
    let plant = Plant::with_history(155);
    let pdf = plant.path("audit.pdf");
    let audit = |flags: &str| {
        plant.run(format!("audit --output {} {flags}", pdf.display()).trim_end()).ok();
        text_of(&pdf)
    };
    let text = audit("");
    for part in [
        "155, of which 8 did not pass and 13 are unsigned",
        "recipe standard: limit.hold.min was changed from 520 to 500",
        "change control CC-17",
        "operator day_shift was removed",
        "operator early_shift was added",
        "near_saturation at chamber1_inlet (warning) was shelved",
        "C-4430",
        "62 on chamber2",
        "ISA-18.2",
        "Nobody had signed",
    ] {
        assert_has(&text, part);
    }
    assert_has(&plant.run(&format!("verify {}", pdf.display())).ok(), "Issued");
    assert_eq!(get(&plant.url("/audit")).0, 401);

    let days_ago = |days: i64| {
        jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() - days * 86_400).unwrap()
    };
    let sign = |mut body: Value| {
        body["password"] = plant.password.clone().into();
        let request = http()
            .post(plant.url("/api/audit/signatures"))
            .header("Authorization", plant.authorization());
        request.send_json(body).unwrap().status()
    };
    let (first_end, later) = (days_ago(12), days_ago(5));
    assert_eq!(sign(json!({"to": days_ago(-1).to_string()})), 409);
    assert_eq!(sign(json!({"to": first_end.to_string(), "comment": "<b>no findings</b>"})), 200);
    assert_eq!(
        sign(json!({"from": later.to_string(), "to": days_ago(1).to_string()})),
        409,
        "a week would be left out"
    );
    wait_until("the signature", || {
        plant.run("export --events --from 1h").ok().contains("audit_signed")
    });
    let next = audit("");
    assert_has(&next, &first_end.strftime("From %Y-%m-%d %H:%M:%S").to_string());
    assert!(!next.contains("CC-17") && next.contains("day_shift was removed"));
    assert_has(&audit(&format!("--from 2026-01-01 --to {first_end}")), "<b>no findings</b>");
    assert_has(&plant.run("audit --from 2026-01-01").ok(), "&lt;b&gt;no findings");
}
