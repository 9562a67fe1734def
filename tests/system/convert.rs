//! `peroxd convert`.

use std::collections::HashMap;
use std::process::Command;

use crate::support::{Outcome, PEROXD, assert_has, run};

const PLAIN: &str = "Note,T (°C),RH (%),H2O2 (ppm)\nüber,20.0,42.0,500.0\n,-5.5,10.25,0.5\n";

fn convert(bytes: impl AsRef<[u8]>, flags: &[&str]) -> Outcome {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    run(Command::new(PEROXD).arg("convert").arg(file.path()).args(flags))
}

fn rows(outcome: Outcome) -> Vec<HashMap<String, String>> {
    csv::Reader::from_reader(outcome.ok().as_bytes()).deserialize().map(Result::unwrap).collect()
}

#[track_caller]
fn assert_worked_example(row: &HashMap<String, String>) {
    assert!(
        row["rs_pct"].starts_with("92.34")
            && row["mixture_dew_point_c"].starts_with("19.33")
            && row["faults"].is_empty(),
        "{row:?}"
    );
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_output() {
    let expected = convert(PLAIN, &[]).ok();
    assert_worked_example(&rows(convert(PLAIN, &[]))[0]);
    let european = PLAIN.replace(',', ";").replace('.', ",");
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    for bytes in [
        format!("\u{feff}{}", PLAIN.replace('\n', "\r\n")).into_bytes(),
        PLAIN.replace('\n', "\r").into_bytes(),
        utf16(format!("\u{feff}{}", PLAIN.replace(',', "\t"))),
        utf16(PLAIN.into()),
        encoding_rs::WINDOWS_1252.encode(&european).0.into_owned(),
        format!(
            "sep=;\nLogger \"7, line 3;;;\nTemperature\n\n{}",
            european.replace('\n', ";;\n;;;\n")
        )
        .into_bytes(),
        PLAIN.replace("T (°C),RH (%),H2O2 (ppm)", "T,RH,H2O2\n,°C,%,ppm").into_bytes(),
    ] {
        assert_eq!(convert(&bytes, &[]).ok(), expected, "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn columns_are_found_by_field_names_by_other_units_and_by_flags() {
    assert_worked_example(&rows(convert("temperature_c,rh_pct,h2o2_ppm\n20,42,500\n", &[]))[0]);
    assert_worked_example(
        &rows(convert("Temperature [°F],Humidity,H2O2 (mg/m³),p (Torr)\n68,42,706.99,760\n", &[]))
            [0],
    );
    assert_worked_example(
        &rows(convert(
            "a;Feuchte rel.;c\n1;42;500\n",
            &["-t", "20C", "--rh", "feuchte rel.", "--h2o2", "#3:ppm"],
        ))[0],
    );
    let cold = &rows(convert(
        "T (C),RH,Surface 1 (°C),Window Temp (°C),x (C)\n20,42,18,17,19\n",
        &["--surface", "#5"],
    ))[0];
    assert_eq!(cold["coldest_c"], "17.0");
    let own = &rows(convert("temperature_c,rh_pct,h2o2_ppm,rs_pct\n20,42,500,91\n", &[]))[0];
    assert!(own["rs_pct"] == "91" && own["derived_rs_pct"].starts_with("92.34"));
}

#[test]
fn a_bad_row_keeps_its_place_with_empty_results_and_a_reason() {
    let converted = rows(convert(
        "id,T (C),RH,H2O2 (ppm)\n1,20,,500\n2,20,wet,500\n3,20,420,500\n4,20,5,42,500\n5,20,42,500\n",
        &[],
    ));
    let reasons = [
        "rh: empty",
        "rh: `wet` is not a number",
        "rh: relative humidity 420 % is outside",
        "the row has 5 cells for 4 headings; the rest are: 500",
    ];
    for ((row, reason), id) in converted.iter().zip(reasons).zip(1..) {
        assert!(
            row["id"] == id.to_string()
                && row["rs_pct"].is_empty()
                && row["faults"].starts_with(reason),
            "{row:?}"
        );
    }
    assert_worked_example(&converted[4]);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    for (text, cause) in [
        ("Temp,RH\n20,42\n", "column `Temp`: it names no unit"),
        ("T (C),Temp (C),RH\n20,21,42\n", "could each be the temperature"),
        ("T (C),RH,p (bar)\n20,42,1\n", "absolute or gauge"),
        (
            "T (C);RH;p (hPa)\n20;42;1,013\n",
            "line 2: `1,013` could have a decimal mark or a thousands separator",
        ),
        ("T (C),RH,Probe 1 H2O2\n20,42,500\n", "is `Probe 1 H2O2` the H₂O₂?"),
        ("T (C),RH,Conc (ppm)\n20,42,500\n", "is `Conc (ppm)` the H₂O₂?"),
        ("T (C),RH,PT-101 (Torr)\n20,42,5\n", "is `PT-101 (Torr)` the total pressure?"),
        ("T (C),Td (C),H2O2 (ppm)\n20,19,500\n", "the mixture's or the water's"),
        ("T (C),RH\n20,42\nT (F),RH\n68,42\n", "cut short at line 3: the headings change"),
        ("Temp (C),Chamber Temp (C),Chamber RH (%)\n30,20,42\n", "could each be the temperature"),
        ("T (C),H2O2 (ppm)\n20,500\n", "add one of --rh"),
        ("T (C),RH,note\n20,42,\"open\n21,43,x\n", "line 2: a quote is left open"),
        ("20,42,500\n", "no row of headings"),
        ("", "the file is empty"),
    ] {
        assert_has(&convert(text, &[]).fails_with(1), cause);
    }
    assert_eq!(
        rows(convert("T (C);RH;p (hPa)\n20;42;1,013\n", &["--decimal", "point"]))[0]["pressure_hpa"],
        "1013.0"
    );
}

#[test]
fn text_stays_text_in_a_spreadsheet_and_negative_numbers_stay_numbers() {
    let row = &rows(convert("=note,T (C),RH\n\"=1+1\",-5,40\n", &[]))[0];
    assert_eq!((&*row["'=note"], &*row["T (C)"]), ("'=1+1", "-5"));
}

#[test]
fn other_code_pages_are_warned_of_and_can_be_named_and_summary_rows_get_no_result() {
    let bytes = encoding_rs::GBK
        .encode("备注,T（℃）,RH（%）,Diff. pressure (Pa)\n开始,２０,42,15\nMax,25,60,15\n")
        .0;
    assert_has(&convert(&bytes, &[]).stderr, "--encoding");
    let converted = rows(convert(&bytes, &["--encoding", "gbk"]));
    assert_eq!(
        [&*converted[0]["备注"], &converted[0]["rs_pct"], &converted[1]["rs_pct"]],
        ["开始", "42.0", ""]
    );
}
