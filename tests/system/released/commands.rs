//! Flags, and what `--json` prints without a daemon.

use std::process::Command;

use super::Names;
use crate::support::{PEROXD, Process, peroxd};

/// Each spelling of each flag and argument that `--help` lists, here and in every subcommand.
fn add_flags(names: &mut Names, command: &str) {
    let help = peroxd(format!("{command} --help").trim()).ok();
    let (mut section, mut flag) = ("", "");
    for line in help.lines() {
        let mut words = line.split_whitespace();
        let Some(first) = words.next() else { continue };
        if !line.starts_with(' ') {
            section = first;
        } else if section == "Commands:" {
            flag = first;
            if first != "help" {
                names.add(format!("peroxd{command} {first}"));
                add_flags(names, &format!("{command} {first}"));
            }
        } else if section == "Arguments:" && line.starts_with("  ") && !line.starts_with("   ") {
            names.add(format!("peroxd{command} {first}"));
        } else if first.starts_with('-') && !line.starts_with("       ") {
            flag = if first.ends_with(',') { words.next().unwrap() } else { first };
            let value =
                if words.next().is_some_and(|word| word.starts_with('<')) { " VALUE" } else { "" };
            for spelling in [first.trim_end_matches(','), flag] {
                names.add(format!("peroxd{command} {spelling}{value}"));
            }
        }
        for list in ["[alias: ", "[aliases: ", "[possible values: ", "[env: "] {
            let items = line.split_once(list).and_then(|(_, rest)| rest.split_once([']', '=']));
            for item in items.iter().flat_map(|(items, _)| items.split(", ")) {
                names.add(format!("peroxd{command} {flag} has {item}"));
            }
        }
    }
}

#[test]
fn every_released_flag_remains() {
    let mut names = Names::default();
    add_flags(&mut names, "");
    names.assert_keeps(1, "flags.txt");
    names.assert_keeps(2, "flags.txt");
}

#[test]
fn every_released_key_of_calc_and_scan_remains() {
    let mut names = Names::default();
    for sum in [
        "vapor -t 20 --rh 42 --h2o2 500 --rs 92 --surface 19.5 --tolerance rh=2 --at-pressure 2bara --imperial",
        "vapor -t -5 --rh 42 --at-pressure 2bara --imperial",
        "solution --mass-percent 35",
        "plan --volume 2 -t 25 --rh 20 --mass-percent 35",
        "acid --mass-percent 50",
    ] {
        let subject = sum.split(' ').next().unwrap();
        names.add_json(&format!("calc {subject}"), &peroxd(&format!("calc {sum} --json")).json());
    }
    let simulator =
        Process::start(Command::new(PEROXD).args(["simulate", "--listen", "127.0.0.1:0"]));
    let host = simulator.word_after(" on ");
    names.add_json(
        "scan",
        &peroxd(&format!("scan --host {host} --units 240 --timeout 5s --json")).json(),
    );
    names.assert_keeps(1, "calculators.txt");
    names.assert_keeps(2, "calculators.txt");
}
