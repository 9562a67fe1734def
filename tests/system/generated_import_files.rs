//! Files built at random from a known truth: the result is right, or it is a question.

use fastrand::Rng;

use crate::input_cases::{pasted, saturations, shell};

/// The usual ones, and then the misspelt, the foreign and the bare.
type Names = [&'static [&'static str]; 2];
/// Spellings, and how a value in the first unit of the list is written in this one.
type Units = &'static [(&'static [&'static str], fn(f64) -> f64)];

const TEMPERATURE: Names = [
    &[
        "T",
        "Temp",
        "Temperature",
        "Air Temp.",
        "Chamber temperature",
        "Ch1 Temperature",
        "Temperatur",
    ],
    &[
        "Temprature",
        "Tmep",
        "Lämpötila",
        "Sıcaklık",
        "TT-101",
        "Isolator",
        "Ch1",
        "",
        "Hőmérséklet",
        "Probe",
    ],
];
const HUMIDITY: Names = [
    &[
        "RH",
        "Humidity",
        "Relative Humidity",
        "Rel. Hum.",
        "Chamber RH",
        "Luftfeuchtigkeit",
        "Humidité",
    ],
    &["Humdity", "Kosteus", "Wilgotność", "MT-102", "Ch2", "", "Moisture level", "Nem"],
];
const PEROXIDE: Names = [
    &["H2O2", "H₂O₂", "Hydrogen peroxide", "VHP", "Chamber H2O2", "H2O2 concentration", "Peroxyde"],
    &[
        "H202",
        "Perxoide",
        "HP",
        "Conc",
        "Vetyperoksidi",
        "Nadtlenek",
        "AT-103",
        "Ch3",
        "",
        "Sterilant level",
        "Gas",
        "HO2",
        "Sensor No 3",
        "Level",
        "PPM Value",
    ],
];
const PRESSURE: Names = [
    &["P", "Pressure", "Barometer", "Atmospheric pressure", "Station Pressure", "Luftdruck"],
    &["Presure", "Ilmanpaine", "PT-104", "Ch4", "", "Ciśnienie"],
];
const SURFACE: Names = [
    &["Surface", "Wall Temp", "Window temperature", "Coldest point", "Glass"],
    &["Wal Temp", "Seinä", "TT-105", "Ch5", "", "Door", "Surfce", "Load", "Temp 2", "Position 5"],
];
const DEGREES: Units = &[
    (&["°C", "C", "degC", "*C", "oC", "℃"], |it| it),
    (&["°F", "F", "deg F", "*F"], |it| it * 1.8 + 32.0),
    (&["K"], |it| it + 273.15),
];
const PERCENT: Units = &[(&["%", "%RH", "% rH", "%H"], |it| it)];
const AMOUNT: Units =
    &[(&["mg/m3", "mg/m³", "ug/L", "µg/L"], |it| it), (&["mg/L", "g/m3"], |it| it / 1e3)];
const PPM: Units = &[(&["ppm", "ppmv", "PPM"], |it| it), (&["ppb"], |it| it * 1e3)];
const HECTOPASCALS: Units = &[
    (&["hPa", "mbar", "mb"], |it| it),
    (&["kPa"], |it| it / 10.0),
    (&["Pa"], |it| it * 100.0),
    (&["Torr", "mmHg"], |it| it * 0.750_061_7),
    (&["inHg"], |it| it * 0.029_53),
];
const BYSTANDERS: [(&str, f64); 22] = [
    ("CO2 (ppm)", 650.0),
    ("Carbon dioxide (ppm)", 480.0),
    ("TVOC (ppb)", 120.0),
    ("O2 (%)", 20.9),
    ("PM2.5 (µg/m³)", 12.0),
    ("Battery (%)", 87.0),
    ("Battery (V)", 3.6),
    ("RSSI (dBm)", -70.0),
    ("Fan speed (rpm)", 1400.0),
    ("Valve (%)", 35.0),
    ("Airflow (m3/h)", 40.0),
    ("Diff. pressure (Pa)", 15.0),
    ("Vaporizer Temp (°C)", 95.0),
    ("Temp setpoint (°C)", 22.0),
    ("Heat index (°C)", 19.5),
    ("CPU temperature (°C)", 51.0),
    ("Batch", 4711.0),
    ("Step", 3.0),
    ("Light (lux)", 300.0),
    ("Serial number", 20_441_873.0),
    ("Elapsed (min)", 17.5),
    ("Weight (g)", 212.0),
];

struct Draw {
    random: Rng,
    is_usual: bool,
    /// Each heading, and its value as written.
    columns: Vec<(String, String)>,
}

impl Draw {
    fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.random.usize(..all.len())]
    }

    fn add(&mut self, names: Names, units: Units, value: f64) {
        let is_odd = !self.is_usual && self.random.u8(..3) == 0;
        let (name, (spellings, express)) =
            (self.pick(names[usize::from(is_odd)]), self.pick(units));
        let (unit, number) = (self.pick(spellings), format!("{:.4}", express(value)));
        self.columns.push(match self.random.u8(..if self.is_usual { 5 } else { 6 }) {
            0 | 1 => (format!("{name} ({unit})"), number),
            2 => (format!("{name} [{unit}]"), number),
            3 => (format!("{name} / {unit}"), number),
            4 => (name.into(), format!("{number} {unit}")),
            _ => (name.into(), number),
        });
    }
}

/// The file, and its true RS at the coldest place.
fn build(seed: u64) -> (String, f64) {
    let mut draw = Draw {
        random: Rng::with_seed(seed),
        is_usual: seed.is_multiple_of(2),
        columns: Vec::new(),
    };
    // The H₂O₂ note's equations at 20 °C and 42 %RH, solved apart from peroxd: ppm, hPa, a surface, and RS.
    let (ppm, hpa, surface, rs) = draw.pick(&[
        (None, None, None, 42.0),
        (Some(500.0), None, None, 92.34),
        (Some(500.0), Some(830.0), None, 81.19),
        (Some(500.0), None, Some(17.0), 134.8),
        (Some(500.0), Some(1013.25), Some(17.0), 134.8),
    ]);
    draw.add(TEMPERATURE, DEGREES, 20.0);
    draw.add(HUMIDITY, PERCENT, 42.0);
    match ppm {
        Some(ppm) if draw.random.bool() => draw.add(PEROXIDE, PPM, ppm),
        Some(_) => draw.add(PEROXIDE, AMOUNT, 707.0 * hpa.unwrap_or(1013.25) / 1013.25),
        None => {}
    }
    hpa.into_iter().for_each(|hpa| draw.add(PRESSURE, HECTOPASCALS, hpa));
    surface.into_iter().for_each(|celsius| draw.add(SURFACE, DEGREES, celsius));
    for _ in 0..draw.random.u8(..5) {
        let (heading, value) = draw.pick(&BYSTANDERS);
        draw.columns.push((heading.into(), value.to_string()));
    }
    draw.random.shuffle(&mut draw.columns);
    draw.columns.push(("Note".into(), "fine".into()));
    let (separator, mark) = draw.pick(&[(",", "."), (";", ","), ("\t", "."), ("\t", ",")]);
    let (headings, values): (Vec<_>, Vec<_>) =
        draw.columns.into_iter().map(|it| (it.0, it.1.replace('.', mark))).unzip();
    let row = |minute| format!("2026-01-15 10:0{minute}:00{separator}{}\n", values.join(separator));
    (
        format!(
            "Time{separator}{}\n{}",
            headings.join(separator),
            String::from_iter((0..3).map(row))
        ),
        rs,
    )
}

#[test]
fn a_file_converts_rightly_or_raises_a_question_and_a_usual_one_raises_none() {
    let count = std::env::var("FILE_SEEDS").map_or(600, |text| text.parse().unwrap());
    let (directory, mut wrong) = (tempfile::TempDir::new().unwrap(), Vec::new());
    let (mut questions, mut answered) = (0, 0);
    for seed in 0..count {
        let (file, truth) = build(seed);
        std::fs::write(directory.path().join("log.csv"), &file).unwrap();
        let is_right = |csv: &str| {
            saturations(csv).iter().all(|rs| rs.is_some_and(|rs| (rs - truth).abs() < 0.15))
        };
        let outcome = shell(directory.path(), "peroxd convert log.csv");
        let is_question = outcome.code == Some(1)
            && outcome.stderr.contains("please say")
            && outcome.stdout.is_empty();
        if is_question && seed % 2 == 1 {
            let again = shell(directory.path(), pasted(&outcome.stderr));
            assert!(
                !again.stderr.contains("please say"),
                "seed {seed} asks twice:\n{file}{}{}",
                outcome.stderr,
                again.stderr
            );
            questions += 1;
            answered += u32::from(again.code == Some(0) && is_right(&again.stdout));
        } else if outcome.code != Some(0) || !is_right(&outcome.stdout) {
            wrong.push(format!(
                "seed {seed}, {truth} %RS:\n{}\n{}",
                file.lines().take(2).collect::<Vec<_>>().join("\n"),
                outcome.stderr
            ));
        }
    }
    println!(
        "{count} files: {questions} questions, of which {answered} were right as pasted; {} wrong",
        wrong.len()
    );
    assert!(wrong.is_empty() && questions > 0, "{}", wrong[..wrong.len().min(25)].join("\n"));
}
