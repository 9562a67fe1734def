//! Reports that can be proven, and the folder that gets each cycle's PDF.

use std::path::PathBuf;

use serde_json::json;

use crate::access::sign_in;
use crate::review::text_of;
use crate::store_integrity::{cycle, idle_probe};
use crate::support::daemon::Site;
use crate::support::{assert_has, http, wait_for, wait_until};

#[test]
fn a_report_and_its_head_are_proven_after_its_readings_have_expired_and_no_other_file_is() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&format!("retention = '2s'\n{config}"));
    let mut daemon = site.start();
    cycle(&site, &device, 100.0, || ());
    let end = site.event("cycle_end");
    let [pdf, html, altered, copy] = ["a.pdf", "a.html", "altered.html", "copy.pdf"]
        .map(|name| site.path(name).display().to_string());
    site.run(&format!("report 1 -o {pdf}")).ok();
    let text =
        http().get(site.url("/report/1")).call().unwrap().body_mut().read_to_string().unwrap();
    site.write("a.html", &text);
    site.write("altered.html", text.replacen("PASS", "FAIL", 1));
    let head = format!(
        "{}:{}/{}:{}",
        end["seq"], end["hash"], end["last_reading"], end["last_reading_hash"]
    )
    .replace('"', "");
    assert_has(&text, &head);
    site.run("note c --cycle 1 -m later").ok();
    let last_reading = end["last_reading"].as_u64().unwrap();
    wait_until("the readings to expire", || {
        site.run("verify --json").json()["pruned_readings"].as_u64() > Some(last_reading)
    });
    daemon.terminate();

    assert_has(&site.run(&format!("verify --head {head}")).ok(), "Its readings have expired");
    let other_head = head.replace(end["last_reading_hash"].as_str().unwrap(), &"0".repeat(64));
    assert_has(&site.run(&format!("verify --head {other_head}")).fails_with(1), "NOT PROVEN");
    assert_has(&site.run(&format!("verify {pdf}")).ok(), "1 more notes or signatures");
    assert_has(&site.run(&format!("verify {html}")).ok(), "Issued");
    assert_has(&site.run(&format!("verify {altered}")).fails_with(1), "NOT ISSUED");
    assert_has(&site.run(&format!("report 1 -o {copy}")).stderr, "uncontrolled copy");
    assert_has(&text_of(copy.as_ref()).to_lowercase(), "uncontrolled copy");
    assert!(!text_of(pdf.as_ref()).to_lowercase().contains("uncontrolled"));
    site.run(&format!("verify {copy}")).fails_with(1);
}

fn reports(site: &Site) -> Vec<PathBuf> {
    let all = site.path("reports").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut reports: Vec<_> =
        all.filter(|path| path.extension().is_some_and(|it| it == "pdf")).collect();
    reports.sort();
    reports
}

#[test]
fn a_missing_report_dir_is_an_alarm_and_is_caught_up_also_after_a_kill() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&format!(
        "report_dir = 'reports'\n{config}[operator.qa]\nrole = 'reviewer'\npassword_file = 'p'"
    ));
    site.write("p", "password1");
    let daemon = site.start();
    site.alarm("report_dir_fault", true);
    cycle(&site, &device, 100.0, || ());
    site.event("cycle_end");
    drop(daemon);
    let _daemon = site.start();
    cycle(&site, &device, 600.0, || ());
    std::fs::create_dir(site.path("reports")).unwrap();
    site.alarm("report_dir_fault", false);
    wait_until("both reports", || {
        reports(&site)
            == ["reports/cycle-1-gw.pdf", "reports/cycle-2-gw.pdf"].map(|it| site.path(it))
    });

    let session = sign_in(&site, "qa", "password1");
    let signing = json!({"cycle": 1, "meaning": "approved", "password": "password1"});
    http()
        .post(site.url("/api/signatures"))
        .header("Cookie", &session[8..])
        .send_json(signing)
        .unwrap();
    let signed = wait_for("the signed report", || {
        reports(&site).into_iter().find(|it| it.to_str().unwrap().contains("cycle-1-gw-signed"))
    });
    assert_has(&text_of(&signed), "approved by qa");
    for report in reports(&site) {
        site.run(&format!("verify {}", report.display())).ok();
    }

    site.write("reports/cycle-3-gw.pdf", "from a lost gateway");
    cycle(&site, &device, 100.0, || ());
    wait_until("another name", || site.path("reports/cycle-3-gw-2.pdf").exists());
    assert_eq!(std::fs::read(site.path("reports/cycle-3-gw.pdf")).unwrap(), b"from a lost gateway");
}

/// strace holds up each system call that opens the folder, as a share that hangs would.
#[test]
fn a_report_dir_that_hangs_is_an_alarm_and_holds_up_nothing() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&format!("report_dir = 'reports'\n{config}"));
    let folder = site.path("reports");
    std::fs::create_dir(&folder).unwrap();
    let mut daemon = site.start();
    let hang = format!(
        "-f -o /dev/null -P {} -e trace=openat -e inject=openat:delay_enter=600s -p {}",
        folder.display(),
        daemon.pid().as_raw_nonzero()
    );
    let strace =
        crate::support::Process::start(std::process::Command::new("strace").args(hang.split(' ')));
    assert_has(
        site.alarm("report_dir_fault", true)["message"].as_str().unwrap(),
        "does not answer",
    );
    cycle(&site, &device, 100.0, || ());
    site.event("cycle_end");
    assert_has(&site.run("report 1").ok(), "PASS");
    site.run("reload").ok();
    drop(strace);
    wait_until("the report", || reports(&site).len() == 1);
    assert!(daemon.terminate().success());
}
