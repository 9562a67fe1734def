//! Parses a TOML file into a tree in which every value knows its file and line.
//!
//! A syntax error is reported with its likely cause, if it has a common one: curly quotes, an
//! invisible space, a dash for a minus, a decimal comma, or a unit without quotes.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Mutex;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::lock;

/// This is about ten times the size of the config of a site with a thousand probes.
const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct FilePosition {
    file: Rc<str>,
    line: usize,
}

impl fmt::Display for FilePosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

#[derive(Debug, Clone)]
pub struct TomlNode {
    pub position: FilePosition,
    pub value: TomlValue,
}

#[derive(Debug, Clone)]
pub enum TomlValue {
    Text(String),
    Number(f64),
    Flag(bool),
    List(Vec<TomlNode>),
    Table(Vec<(String, TomlNode)>),
    Date,
}

static LAST_FILE_OPENED: Mutex<Option<PathBuf>> = Mutex::new(None);

/// If loading a config hangs, this is the file that it waits for.
pub fn last_file_opened() -> Option<PathBuf> {
    lock(&LAST_FILE_OPENED).clone()
}

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    *lock(&LAST_FILE_OPENED) = Some(path.into());
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        Err(format!("{} is larger than the limit of 4 MiB", path.display()))
    } else {
        Ok(bytes)
    }
}

/// Returns the tree, or at most one syntax error for each line. The messages never quote a value,
/// because it could be a secret that was typed in the wrong place.
pub fn parse(name: &str, bytes: &[u8]) -> Result<TomlNode, Vec<(FilePosition, String)>> {
    let file = Rc::<str>::from(name);
    let text = crate::text_file::encoding::decode(bytes);
    let line_ends: Vec<usize> = text.match_indices('\n').map(|found| found.0).collect();
    let position = |offset: usize| FilePosition {
        file: file.clone(),
        line: line_ends.partition_point(|&end| end < offset) + 1,
    };
    let (table, syntax_errors) = DeTable::parse_recoverable(&text);
    if syntax_errors.is_empty() {
        return Ok(TomlNode {
            position: position(0),
            value: convert_table(table.into_inner(), &position),
        });
    }
    let lines: Vec<&str> = text.lines().collect();
    let mut errors: Vec<(FilePosition, String)> = Vec::new();
    for error in syntax_errors.iter().take(1000) {
        let position = position(error.span().map_or(0, |span| span.start));
        if errors.iter().all(|(earlier, _)| *earlier != position) {
            let line = lines.get(position.line - 1).copied().unwrap_or_default();
            let key = line
                .split_once('=')
                .map(|split| split.0.trim())
                .filter(|key| crate::model::is_valid_name(key));
            let cause = usual_cause(line)
                .map_or_else(|| format!("not valid TOML: {}", error.message()), String::from);
            errors.push((position, key.map_or(cause.clone(), |key| format!("{key}: {cause}"))));
        }
    }
    Err(errors)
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

fn convert_table(table: DeTable<'_>, position: &impl Fn(usize) -> FilePosition) -> TomlValue {
    let entry = |(key, value): (Spanned<toml::de::DeString<'_>>, _)| {
        let node = TomlNode { position: position(key.span().start), ..convert(value, position) };
        (key.into_inner().into_owned(), node)
    };
    TomlValue::Table(table.into_iter().map(entry).collect())
}

fn convert(value: Spanned<DeValue<'_>>, position: &impl Fn(usize) -> FilePosition) -> TomlNode {
    let at = position(value.span().start);
    let value = match value.into_inner() {
        DeValue::String(text) => TomlValue::Text(text.into_owned()),
        DeValue::Integer(digits) => TomlValue::Number(
            i128::from_str_radix(digits.as_str(), digits.radix())
                .map_or(f64::NAN, |number| number as f64),
        ),
        DeValue::Float(digits) => TomlValue::Number(digits.as_str().parse().unwrap_or(f64::NAN)),
        DeValue::Boolean(flag) => TomlValue::Flag(flag),
        DeValue::Datetime(_) => TomlValue::Date,
        DeValue::Array(items) => {
            TomlValue::List(items.into_iter().map(|item| convert(item, position)).collect())
        }
        DeValue::Table(table) => convert_table(table, position),
    };
    TomlNode { position: at, value }
}

/// Copies into `own` each key of `defaults` that it lacks, also inside nested tables.
pub fn fill_in(own: &mut Vec<(String, TomlNode)>, defaults: &[(String, TomlNode)]) {
    for (key, default) in defaults {
        match (
            own.iter_mut().find(|(name, _)| name == key).map(|(_, node)| &mut node.value),
            &default.value,
        ) {
            (Some(TomlValue::Table(own)), TomlValue::Table(defaults)) => fill_in(own, defaults),
            (Some(_), _) => {}
            (None, _) => own.push((key.clone(), default.clone())),
        }
    }
}
