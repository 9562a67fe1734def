//! A TOML file as a tree whose every value knows its line.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::rc::Rc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// About ten times a site of a thousand probes.
const LARGEST_FILE: u64 = 4 << 20;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    file: Rc<str>,
    line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

#[derive(Debug, Clone)]
pub struct Node {
    pub place: Place,
    pub value: Entry,
}

#[derive(Debug, Clone)]
pub enum Entry {
    Text(String),
    Number(f64),
    Flag(bool),
    List(Vec<Node>),
    Table(Vec<(String, Node)>),
    Date,
}

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > LARGEST_FILE {
        Err(format!("{} is larger than the limit of 4 MiB", path.display()))
    } else {
        Ok(bytes)
    }
}

/// Messages never quote the file, which could hold a secret typed in the wrong place.
pub fn parse(name: &str, bytes: &[u8]) -> Result<Node, Vec<(Place, String)>> {
    let file = Rc::<str>::from(name);
    let text = crate::text_file::encoding::decode(bytes);
    let line_ends: Vec<usize> = text.match_indices('\n').map(|found| found.0).collect();
    let place = |offset: usize| Place {
        file: file.clone(),
        line: line_ends.partition_point(|&end| end < offset) + 1,
    };
    let (table, errors) = DeTable::parse_recoverable(&text);
    if errors.is_empty() {
        return Ok(Node { place: place(0), value: convert_table(table.into_inner(), &place) });
    }
    let lines: Vec<&str> = text.lines().collect();
    let mut mistakes: Vec<(Place, String)> = Vec::new();
    for error in errors.iter().take(1000) {
        let place = place(error.span().map_or(0, |span| span.start));
        if mistakes.iter().all(|earlier| earlier.0 != place) {
            let line = lines.get(place.line - 1).copied().unwrap_or_default();
            let key = line
                .split_once('=')
                .map(|split| split.0.trim())
                .filter(|key| crate::model::is_valid_name(key));
            let cause = usual_cause(line)
                .map_or_else(|| format!("not valid TOML: {}", error.message()), String::from);
            mistakes.push((place, key.map_or(cause.clone(), |key| format!("{key}: {cause}"))));
        }
    }
    Err(mistakes)
}

fn usual_cause(line: &str) -> Option<&'static str> {
    // Only what stands outside straight quotes and before a comment is syntax.
    let syntax: String = line.split('"').step_by(2).collect::<Vec<_>>().join("\"");
    let syntax = syntax.split('#').next().unwrap_or_default();
    let values =
        || syntax.split('=').skip(1).map(|value| value.trim_start().trim_start_matches('-'));
    let after_digits = |value: &'_ str| {
        value
            .strip_prefix(|c: char| c.is_ascii_digit())
            .map(|rest| rest.trim_start_matches(|c: char| c.is_ascii_digit()).to_owned())
    };
    let curly = ['“', '”', '„', '‘', '’', '«', '»'];
    if syntax.contains(curly) || (line.matches('"').count() % 2 == 1 && line.contains(curly)) {
        Some("curly quotes, as a word processor makes them; use straight ones: \"")
    } else if syntax.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{feff}']) {
        Some("a no-break or invisible space, as pasted from a web page; retype the spaces")
    } else if syntax.contains(['−', '–', '—']) {
        Some("a dash where a minus belongs; type -")
    } else if values().filter_map(after_digits).any(|rest| {
        rest.strip_prefix(',').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    }) {
        Some("a decimal comma or a thousands separator; write numbers like 1013.25")
    } else if values()
        .filter_map(after_digits)
        .any(|rest| rest.trim_start().starts_with(|c: char| c.is_alphabetic() || "%°".contains(c)))
    {
        Some("a value with a unit needs quotes, as in \"500ms\"")
    } else {
        None
    }
}

fn convert_table(table: DeTable<'_>, place: &impl Fn(usize) -> Place) -> Entry {
    let entry = |(key, value): (Spanned<toml::de::DeString<'_>>, _)| {
        let node = Node { place: place(key.span().start), ..convert(value, place) };
        (key.into_inner().into_owned(), node)
    };
    Entry::Table(table.into_iter().map(entry).collect())
}

fn convert(value: Spanned<DeValue<'_>>, place: &impl Fn(usize) -> Place) -> Node {
    let at = place(value.span().start);
    let value = match value.into_inner() {
        DeValue::String(text) => Entry::Text(text.into_owned()),
        DeValue::Integer(digits) => Entry::Number(
            i128::from_str_radix(digits.as_str(), digits.radix())
                .map_or(f64::NAN, |number| number as f64),
        ),
        DeValue::Float(digits) => Entry::Number(digits.as_str().parse().unwrap_or(f64::NAN)),
        DeValue::Boolean(flag) => Entry::Flag(flag),
        DeValue::Datetime(_) => Entry::Date,
        DeValue::Array(items) => {
            Entry::List(items.into_iter().map(|item| convert(item, place)).collect())
        }
        DeValue::Table(table) => convert_table(table, place),
    };
    Node { place: at, value }
}

/// Adds to `own` whatever `defaults` has and it lacks, table by table.
pub fn fill_in(own: &mut Vec<(String, Node)>, defaults: &[(String, Node)]) {
    for (key, default) in defaults {
        match (
            own.iter_mut().find(|entry| entry.0 == *key).map(|entry| &mut entry.1.value),
            &default.value,
        ) {
            (Some(Entry::Table(own)), Entry::Table(defaults)) => fill_in(own, defaults),
            (Some(_), _) => {}
            (None, _) => own.push((key.clone(), default.clone())),
        }
    }
}
