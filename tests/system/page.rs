//! The page, in a real browser, on the demo.

use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::support::browser::Browser;
use crate::support::mqtt::Broker;
use crate::support::{PEROXD, Process, assert_has, wait_until};

/// `PAGE_LABEL` gives the screenshots a plainer one.
const LABEL: &str = "<script>document.title='hacked'</script> Isolator 1";

#[test]
fn an_operator_sees_the_demos_alarm_acknowledges_it_and_opens_the_cycles_report() {
    let (broker, browser, label) =
        (Broker::running(), Browser::start(), std::env::var("PAGE_LABEL").unwrap_or(LABEL.into()));
    let (subscriber, temporary) = (broker.subscribe(), tempfile::TempDir::new().unwrap());
    let arguments = [
        "demo",
        "--listen",
        "127.0.0.1:0",
        "--label",
        &label,
        "--mqtt",
        &format!("mqtt://127.0.0.1:{}", broker.port),
    ];
    let mut demo =
        Process::start(Command::new(PEROXD).args(arguments).env("TMPDIR", temporary.path()));
    let address = demo.word_after("http://");
    let (address, password) = address.split_once("/#demo=").unwrap();
    browser.resize(1280, 640);
    wait_until("the page", || std::net::TcpStream::connect(address).is_ok());
    browser.open(&format!("http://{address}/#demo={password}"));
    browser.sees(".chamber", &label);
    browser.sees("#session", "Sign out demo");
    browser.click(".chamber button[data-action=note]");
    browser.type_into("#lot", "<i>L42</i>");
    browser.click("#confirm");
    browser.sees(".chamber", "lot <i>L42</i>");
    browser.click("#session");
    browser.sees("#session", "Sign in");
    browser.evaluate("document.getElementById('range').value = '2min'");

    subscriber.wait("/alarm/saturation", |alarm| alarm["state"] == "returned");
    browser.sees("#banner", "WARNING: near saturation");
    browser.sees("#banner", "%RS; the limit is 90 %RS. Slow the injection, or warm the window.");
    browser.sees("#banner .past", "CRITICAL: saturation");
    browser.screenshots("alarm");
    browser.click("a[href='#alarms']");
    browser.click("#alarm-list button[data-action=ack][data-rule=near_saturation]");
    for (selector, text) in [("#name", "demo"), ("#password", "wrong"), ("#comment", "<b>seen</b>")]
    {
        browser.type_into(selector, text);
    }
    browser.click("#confirm");
    browser.sees("#dialog-problem", "wrong name or password");
    browser.type_into("#password", password);
    browser.click("#confirm");
    let event = subscriber.wait("/event", |event| event["change"] == "acknowledged");
    assert_eq!(
        [&event["rule"], &event["operator"], &event["comment"]],
        [&json!("near_saturation"), &json!("demo"), &json!("<b>seen</b>")]
    );
    subscriber.wait("/alarm/near_saturation", |alarm| {
        alarm["acknowledged"] == true && (alarm["value"].is_number() || alarm["active"] == false)
    });
    browser.screenshots("alarms");
    browser.click("a[href='#journal']");
    browser.sees("#entries", "near saturation acknowledged by demo (signed in): <b>seen</b>");
    browser.sees("#frequent", "near saturation");
    browser.screenshots("journal");
    browser.click("a[href='#health']");
    browser.sees("#view-health", "SIM00001");
    browser.screenshots("health");

    browser.click("a[href='#live']");
    browser.sees(".chamber", "cycle 1: pass, with a critical alarm");
    subscriber.wait("/isolator1/alarm/cycle_cannot_pass", |alarm| alarm["active"] == true);
    browser.sees(".chamber .limits .fail", "hold held 0 of 5 s at corner");
    browser.screenshots("lost");
    demo.signal(Signal::STOP);
    browser.sees("#stale", "NO DATA");
    browser.sees(".tile", "STALE");
    browser.screenshot("stale");
    demo.signal(Signal::CONT);

    browser.click("a[href='#cycles']");
    browser.sees("#view-cycles tr.fail", "hold: held 0 of 5 s at corner");
    browser.sees_after(|| browser.click("button[data-chart='2']"), "#course-title", "Cycle 2");
    browser.click("#course-over option[value='1']");
    browser.click("#course-probe option[value='corner']");
    wait_until("both cycles", || {
        browser.evaluate("document.querySelectorAll('#course .earlier').length > 0") == true
    });
    browser.sees_after(|| browser.sweep("#course", &[[60, 60]]), "#course .readout", "1: Corner");
    browser.screenshots("cycles");
    browser.sees_after(
        || browser.sweep("#drift-hold", &[[120, 120]]),
        "#drift-hold .readout",
        "Cycle 2\nHold\n0.0 s",
    );
    browser.click("a[href='report/1']");
    assert_eq!(browser.errors(), [json!(null); 0]);
    assert_eq!(browser.evaluate("performance.getEntriesByType('resource').every(r => new URL(r.name).origin == location.origin)"), true);
    browser.switch_to_new_tab();
    browser.sees("h1", &label);
    for text in [
        "ppm·min",
        "SIM00001",
        "Head of the record",
        "Config, SHA-256",
        "near_saturation",
        "injection",
        "PASS: within every acceptance limit, with a critical alarm",
        "lot <i>L42</i>",
    ] {
        browser.sees("body", text);
    }
    assert_eq!(browser.evaluate("[document.scripts.length, document.querySelectorAll('svg').length, performance.getEntriesByType('resource').length]"), json!([0, 7, 0]));
    browser.resize(820, 1700);
    browser.screenshot("report");

    assert!(demo.terminate().success());
    assert_has(&demo.output(), "near_saturation cleared");
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0, "the demo leaves nothing behind");
}
