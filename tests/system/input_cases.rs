//! Files, configs and flags as people write them: each folder of tests/data/typed is a case.
//!
//! 20 °C, 42 %RH and 500 ppm is 92.34 %RS. At 830 hPa it is 81.19, and at a wall of 17 °C, 134.8.

use std::path::Path;
use std::process::Command;

use serde::Deserialize;

use crate::support::{Outcome, PEROXD, assert_has, repository, run};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    prepare: Option<String>,
    run: Vec<Run>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Run {
    command: String,
    exit: i32,
    /// On either stream.
    says: Vec<String>,
    lacks: Vec<String>,
    /// At the coldest place, in the first row.
    rs: Option<f64>,
    /// The same, from the command line that a question ends in.
    rs_once_pasted: Option<f64>,
}

pub fn shell(directory: &Path, script: &str) -> Outcome {
    let path = format!(
        "{}:{}",
        Path::new(PEROXD).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut command = Command::new("sh");
    run(command
        .args(["-c", script])
        .current_dir(directory)
        .env("PATH", path)
        .env("DATA", repository("tests/data")))
}

/// `None` for a row that has none.
pub fn saturations(csv: &str) -> Vec<Option<f64>> {
    let mut reader = csv::Reader::from_reader(csv.as_bytes());
    let column = reader.headers().unwrap().iter().position(|it| it == "coldest_rs_pct").unwrap();
    reader.records().map(|row| row.unwrap()[column].parse().ok()).collect()
}

pub fn pasted(question: &str) -> &str {
    question.lines().last().unwrap()
}

fn try_case(folder: &Path) {
    let copy = tempfile::TempDir::new().unwrap();
    for file in folder.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    let case: Case =
        toml::from_str(&std::fs::read_to_string(folder.join("case.toml")).unwrap()).unwrap();
    case.prepare.into_iter().for_each(|script| drop(shell(copy.path(), &script).ok()));
    for expected in case.run {
        let Outcome { code, stdout, stderr } = shell(copy.path(), &expected.command);
        let all = format!("{stderr}{stdout}");
        assert_eq!(code, Some(expected.exit), "{}: {all}", expected.command);
        expected.says.iter().for_each(|text| assert_has(&all, text));
        assert!(!expected.lacks.iter().any(|text| all.contains(text)), "{all}");
        let again =
            expected.rs_once_pasted.map(|rs| (rs, shell(copy.path(), pasted(&stderr)).ok()));
        for (rs, output) in expected.rs.map(|rs| (rs, stdout)).into_iter().chain(again) {
            assert!(
                saturations(&output)[0].is_some_and(|got| (got - rs).abs() < 0.06),
                "{rs}: {output}"
            );
        }
    }
}

#[test]
fn every_case_has_its_right_result() {
    let folders = Vec::from_iter(
        repository("tests/data/typed").read_dir().unwrap().map(|it| it.unwrap().path()),
    );
    let failed = Vec::from_iter(
        folders.iter().filter(|folder| std::panic::catch_unwind(|| try_case(folder)).is_err()),
    );
    assert!(failed.is_empty() && folders.len() > 30, "{failed:#?}");
}
