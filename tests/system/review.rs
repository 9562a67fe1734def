//! From signing in to the signed PDF, and the page's charts and journal.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::access::{hash_of, sign_in};
use crate::security::certificates;
use crate::support::browser::Browser;
use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::{
    PEROXD, assert_has, get, http, repository, run, wait_for, wait_for_port, wait_until,
};

const PASSWORD: &str = "pässword1";
const LOT: &str = "<b>L42</b> (批)";

/// One probe at 0 ppm, whose cycles pass, and an account of each role.
fn site(web: &str) -> (Device, Port, Site) {
    let (device, hash) = (Device::probe(0.0), hash_of(PASSWORD));
    let port = device.attach(Wiring::Tcp);
    let accounts = ["viewer", "operator", "reviewer"].map(|role| {
        format!("[operator.{role}]\nrole = '{role}'\nfull_name = 'The <{role}>'\npassword_hash = '{hash}'\n")
    });
    let cycle = "cycle = { end_delay = '0s', max_gap = '1min', limit.hold = { quantity = 'h2o2_ppm', min = 100, for = '1s' } }";
    let site = Site::new(&format!("{}{cycle}\n{}", port.probe_config("50ms"), accounts.concat()));
    let rest = std::fs::read_to_string(site.path("peroxd.toml")).unwrap();
    let rest = rest.replace("[gateway]", "[gateway]\ntime_zone = 'Asia/Kolkata'");
    site.write("peroxd.toml", format!("{web}\n{rest}"));
    (device, port, site)
}

fn end_cycle(site: &Site, device: &Device) {
    wait_until("the hold", || {
        site.status()["chambers"][0]["cycle"]["progress"][0]["state"] == "met"
    });
    device.set_float(0, 0.0);
    site.event("cycle_end");
}

/// On one line, once qpdf has found nothing wrong.
pub fn text_of(pdf: &Path) -> String {
    assert_has(
        &run(Command::new("qpdf").arg("--check").arg(pdf)).ok(),
        "No syntax or stream encoding errors",
    );
    let text = run(Command::new("pdftotext").arg("-raw").arg(pdf).arg("-")).ok();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn over_https_a_lot_is_entered_an_alarm_acknowledged_a_chart_read_and_the_cycle_signed() {
    let (device, _port, site) = site(
        "web.cert_file = 'server.pem'\nweb.key_file = 'server.key'\nweb.anonymous_read = false",
    );
    certificates(&site);
    let (_daemon, browser) = (site.start(), Browser::start());
    let enter = |fields: &[(&str, &str)]| {
        fields.iter().for_each(|(selector, text)| browser.type_into(selector, text));
        browser.click("#confirm");
    };
    let sign_in = |name| {
        enter(&[("#name", name), ("#password", PASSWORD)]);
        browser.sees("#session", &format!("Sign out {name}"));
    };
    let post = |path: &str, body: Value| {
        let options = json!({"method": "POST", "headers": {"Content-Type": "application/json"}, "body": body.to_string()});
        browser.evaluate(&format!("fetch('{path}', {options}).then(it => it.status)"))
    };
    let signing = || json!({"cycle": 1, "meaning": "approved", "password": PASSWORD});
    wait_for_port(site.web_port);
    browser.resize(1280, 720);
    browser.open(&site.url("/").replace("http:", "https:"));

    sign_in("operator");
    let kept = "JSON.stringify([{...sessionStorage}, {...localStorage}, document.cookie, document.getElementById('password').value])";
    assert_eq!(browser.evaluate(kept), r#"[{},{},"",""]"#);
    browser.click("#sound");
    browser.sees("#sound", "Sound on");
    browser.evaluate("(window.beeps = 0, OscillatorNode.prototype.start = () => beeps++, OscillatorNode.prototype.stop = () => {}, 0)");
    browser.click(".chamber button[data-action=note]");
    enter(&[("#lot", LOT)]);
    browser.sees(".chamber", LOT);
    device.set_float(0, 500.0);
    browser.sees("#banner", "The air is at 92.3 %RS");
    wait_until("the sound", || browser.evaluate("beeps > 0") == true);
    browser.click("#banner button[data-action=ack]");
    enter(&[]);
    browser.sees("#banner", "acknowledged");

    // The last third of the chart is to lie at 500 ppm.
    site.wait_for_readings(site.status()["health"]["readings"].as_u64().unwrap());
    browser.screenshots("one-live");
    browser.sweep("#trend", &[[170, 270]]);
    browser.sees("#unzoom", "Zoom out");
    browser.sweep("#trend", &[[0, 0]]);
    browser.sees("#trend .readout", "Saturation\n92.3 %RS\nH₂O₂\n500.0 ppm");
    browser.screenshot("one-zoomed");
    browser.click("#unzoom");
    browser.sweep("#trend", &[[-40, -120], [40, 120]]);
    browser.sees("#unzoom", "Zoom out");

    end_cycle(&site, &device);
    assert_eq!(post("api/signatures", signing()), 403);
    browser.click("#session");
    sign_in("viewer");
    let (ack, note) = (json!({"action": "ack"}), json!({"chamber": "c", "lot": "x"}));
    assert_eq!(
        [post("api/alarms", ack), post("api/notes", note), post("api/signatures", signing())],
        [403; 3]
    );
    browser.click("#session");
    sign_in("reviewer");
    for view in ["alarms", "journal", "health", "cycles"] {
        browser.click(&format!("a[href='#{view}']"));
        browser
            .sees(&format!("#view-{view}"), if view == "journal" { "cycle 1 ended" } else { "a" });
        browser.screenshots(&format!("one-{view}"));
    }
    browser.click("button[data-action=sign]");
    browser.sees("#subject", LOT);
    browser.click("#meaning option[value=approved]");
    // After an error the dialog fetches the notes again. The late note must come after that.
    browser.evaluate("(document.getElementById('subject').textContent = '')");
    enter(&[("#comment", "<script>fine</script>"), ("#password", "wrong")]);
    browser.sees("#dialog-problem", "wrong name or password");
    browser.sees("#subject", LOT);
    site.run("note c --cycle 1 --operator reviewer -m late").ok();
    enter(&[("#password", PASSWORD)]);
    browser.sees("#dialog-problem", "a note has been added meanwhile");
    browser.sees("#subject", "after the cycle, by “reviewer” (cli, uid");
    browser.screenshots("signing");
    enter(&[("#password", PASSWORD)]);
    browser.sees("#cycle-list", "approved by The <reviewer>");

    browser.download_into(&site.path(""));
    browser.click("a[href='report/1.pdf']");
    wait_until("the download", || site.path("cycle-1.pdf").exists());
    let text = text_of(&site.path("cycle-1.pdf"));
    for part in [
        "PASS: within every acceptance limit",
        "Lot <b>L42</b> ([U+6279])",
        "approved by The <reviewer> (reviewer)",
        "<script>fine</script>",
        "+05:30",
        "Page 1 of",
    ] {
        assert_has(&text, part);
    }
    assert_has(
        &run(Command::new("pdfinfo").arg("-meta").arg(site.path("cycle-1.pdf"))).ok(),
        "pdfaid:part>2<",
    );
    assert_eq!(browser.errors(), [Value::Null; 0]);
    browser.click("a[href='report/1']");
    browser.switch_to_new_tab();
    browser.sees("body", LOT);
    browser.sees("body", "<script>fine</script>");
}

#[test]
fn a_signature_is_bound_to_its_record_on_every_copy_and_what_came_later_shows_as_later() {
    let (device, _port, site) = site("");
    let _daemon = site.start();
    site.good_reading();
    let session = sign_in(&site, "reviewer", PASSWORD);
    let sign = |notes: u32| {
        let body = json!({"cycle": 1, "meaning": "approved", "password": PASSWORD, "notes": notes});
        http()
            .post(site.url("/api/signatures"))
            .header("Cookie", &session[8..])
            .send_json(body)
            .unwrap()
            .status()
    };
    device.set_float(0, 500.0);
    site.alarm("near_saturation", true);
    site.run("alarm ack --operator reviewer").ok();
    site.run("note c --lot L1").ok();
    assert_eq!(sign(1), 409, "it is still running");
    end_cycle(&site, &device);
    assert_eq!([sign(0), sign(1)], [409, 200]);
    assert_eq!(site.event("cycle_signed")["cycle_hash"], site.event("cycle_end")["hash"]);
    site.run(&format!("note c --cycle 1 --lot L2 -m {}", "long".repeat(250))).ok();

    let (copy, pdf) = (site.path("copy.db"), site.path("copy.PDF"));
    site.run(&format!("backup {}", copy.display())).ok();
    run(Command::new(PEROXD).args(["report", "1", "--data-dir"]).arg(&copy).arg("-o").arg(&pdf))
        .ok();
    let (html, text) = (get(&site.url("/report/1")).1, text_of(&pdf));
    let typed =
        format!("“reviewer” (cli, uid {}; name as typed)", rustix::process::getuid().as_raw());
    for part in [
        "which was given for lot L1",
        "later than a signature",
        "(reviewer), before a later note",
        &typed,
        "Asia/Kolkata",
    ] {
        assert_has(&html, part);
        assert_has(&text, part);
    }
    // The word is broken over lines, and a page's foot may come between two of them.
    let pieces = text
        .split(' ')
        .filter(|word| word.chars().all(|letter| "long".contains(letter)) && word.len() > 3);
    assert_has(&pieces.collect::<String>(), &"long".repeat(249));
    let start =
        site.event("cycle_end")["start"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let local =
        (start + jiff::SignedDuration::from_mins(330)).strftime("%Y-%m-%d %H:%M:%S").to_string();
    assert_has(&text, &format!("Start {local} +05:30"));
    assert_has(&site.run("cycles").ok(), "approved, before a later note");
    assert_has(&site.run("cycles").ok(), &format!("{local} +05:30"));
    assert_has(
        &site.run(&format!("export --events --from {}", local.replace(' ', "T"))).ok(),
        "cycle_signed",
    );
}

#[test]
fn the_journal_filters_pages_and_counts() {
    let (device, _port, site) = site("");
    let _daemon = site.start();
    for ppm in [500.0, 0.0, 500.0, 0.0] {
        device.set_float(0, ppm);
        site.alarm("near_saturation", ppm > 0.0);
    }
    site.run("alarm ack c near_saturation -m 100%_\"Sure\"").ok();
    let ask = |query: &str| serde_json::from_str::<Vec<Value>>(&get(&site.url(query)).1).unwrap();
    let changes = |query: &str| {
        Vec::from_iter(ask(query).iter().map(|it| it["change"].as_str().unwrap().to_owned()))
    };
    let all = "/api/events?type=alarm&channel=c&severity=warning&last=1h&text=near%20saturation";
    assert_eq!(changes(all), ["acknowledged", "cleared", "raised", "cleared", "raised"]);
    assert_eq!(
        changes(&format!("{all}&limit=2&before={}", ask(all)[0]["seq"])),
        ["cleared", "raised"]
    );
    assert_eq!(changes("/api/events?text=%22sure"), ["acknowledged"]);
    assert!(
        ask("/api/events?channel=other").is_empty() && ask("/api/events?to=2026-01-02").is_empty()
    );
    let frequent =
        ask("/api/alarms/frequent?last=1d").into_iter().find(|it| it["rule"] == "near_saturation");
    assert_eq!(frequent.unwrap()["count"], 2);
    assert_eq!(get(&site.url("/api/events?severity=grave")).0, 400);
}

#[test]
fn forty_channels_fit_and_a_missing_surface_shows_on_the_line() {
    let (probe, window, browser) = (Device::probe(0.0), Device::probe(0.0), Browser::start());
    let ports = [probe.attach(Wiring::Tcp), window.attach(Wiring::Tcp)];
    let names: Vec<_> = (1..40).map(|number| format!("p{number}")).collect();
    let others =
        String::from_iter(names.iter().map(|it| format!("[channel.{it}]\ndevice = 'probe'\n")));
    let site = Site::new(&format!(
        "[bus.w]\n{}\n[device.window]\nbus = 'w'\nprofile = 'vaisala-hpp272'\ninterval = '200ms'
         {}surfaces = ['window.temperature']\n{others}[chamber.hall]\nchannels = {}\nend_delay = '0s'\nmin_peak_ppm = 100",
        ports[1].keys,
        ports[0].probe_config("200ms"),
        json!([&["c".into()], &names[..]].concat())
    ));
    let _daemon = site.start();
    site.good_reading();
    browser.resize(1280, 720);
    browser.open(&site.url("/"));
    probe.set_float(0, 500.0);
    site.wait_for_readings(600);
    window.misbehave(|_, _| Vec::new());
    site.alarm("input_fault", true);
    window.behave();
    wait_for("the mark", || {
        browser
            .evaluate("document.querySelector('#trend svg svg .partial')?.tagName")
            .as_str()
            .map(drop)
    });
    browser.screenshots("forty-live");
    browser.click("a[href='#alarms']");
    browser.screenshots("forty-alarms");
    probe.set_float(0, 0.0);
    site.event("cycle_end");
    for (view, text) in [("journal", "near saturation"), ("health", "window"), ("cycles", "Chart")]
    {
        browser.click(&format!("a[href='#{view}']"));
        browser.sees(&format!("#view-{view}"), text);
        browser.screenshots(&format!("forty-{view}"));
    }
    assert_eq!(browser.errors(), [Value::Null; 0]);
    let pdf = repository("target/screenshots/forty.pdf");
    site.run(&format!("report 1 --output {}", pdf.display())).ok();
    let text = text_of(&pdf);
    assert!(names.iter().all(|name| text.contains(name)) && text.contains("a surface was missing"));
}
