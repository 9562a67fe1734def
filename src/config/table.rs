//! Reads typed values from one TOML table. After an error it records the error and goes on.
//!
//! A getter, such as `text` or `duration`, returns `None` if the key is absent or its value is
//! wrong. `has` tells the two cases apart.
//!
//! Each getter removes its key from the table. When the table is dropped, every key that is left is
//! reported as unknown, with the most similar key that was asked for. So a reader must ask for all
//! of its keys before it returns early, or else call `ignore_remaining_keys`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::document::{self, FilePosition, TomlNode, TomlValue};
use super::{LoadContext, check_name};
use crate::model::{Keyword, Name, format_duration, parse_duration};

pub struct Table<'a> {
    pub context: &'a LoadContext,
    path: String,
    position: FilePosition,
    entries: Vec<(String, TomlNode)>,
    /// Every key that a reader has asked for.
    requested: Vec<RequestedKey>,
    /// Whether an error has been recorded here. Readers then skip checks that might only report the
    /// same error again.
    has_errors: std::cell::Cell<bool>,
}

struct RequestedKey {
    key: String,
    /// `None` if the table does not have the key.
    position: Option<FilePosition>,
}

/// Where a key is written. It lets a later step report an error or a warning there, after the table
/// has been dropped.
#[derive(Clone)]
pub struct KeyLocation<'a> {
    context: &'a LoadContext,
    position: FilePosition,
    /// The key's path and a colon.
    prefix: String,
}

impl KeyLocation<'_> {
    pub fn refuse(&self, text: impl AsRef<str>) {
        let error = (self.position.clone(), format!("{}{}", self.prefix, text.as_ref()));
        self.context.errors.borrow_mut().push(error);
    }

    pub fn warn(&self, text: impl AsRef<str>) {
        self.add_to(&mut self.context.warnings.borrow_mut(), text.as_ref());
    }

    /// Adds a warning that most sites can ignore, and that only `peroxd check` shows.
    pub fn warn_minor(&self, text: impl AsRef<str>) {
        self.add_to(&mut self.context.minor_warnings.borrow_mut(), text.as_ref());
    }

    fn add_to(&self, lines: &mut Vec<String>, text: &str) {
        let line = format!("{}: {}{text}", self.position, self.prefix);
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
}

impl<'a> Table<'a> {
    pub fn root(node: TomlNode, context: &'a LoadContext) -> Self {
        Self::new(context, String::new(), node)
    }

    fn new(context: &'a LoadContext, path: String, node: TomlNode) -> Self {
        let entries = if let TomlValue::Table(entries) = node.value { entries } else { Vec::new() };
        Self {
            context,
            path,
            position: node.position,
            entries,
            requested: Vec::new(),
            has_errors: false.into(),
        }
    }

    fn describe(&self, key: &str, text: &str) -> (FilePosition, String) {
        let requested =
            self.requested.iter().find(|it| it.key == key).and_then(|it| it.position.as_ref());
        let position = requested.or(self
            .entries
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, node)| &node.position));
        let path = self.path_to(key);
        (
            position.unwrap_or(&self.position).clone(),
            if path.is_empty() { text.into() } else { format!("{path}: {text}") },
        )
    }

    pub fn path_to(&self, key: &str) -> String {
        let dot = if self.path.is_empty() || key.is_empty() { "" } else { "." };
        format!("{}{dot}{}", self.path, key.escape_debug())
    }

    /// Records an error at `key`, or at the table itself if `key` is empty.
    pub fn refuse(&self, key: &str, text: impl AsRef<str>) {
        self.has_errors.set(true);
        self.context.errors.borrow_mut().push(self.describe(key, text.as_ref()));
    }

    pub fn warn(&self, key: &str, text: impl AsRef<str>) {
        self.location(key).warn(text);
    }

    pub fn location(&self, key: &str) -> KeyLocation<'a> {
        let (position, prefix) = self.describe(key, "");
        KeyLocation { context: self.context, position, prefix }
    }

    pub fn has_errors(&self) -> bool {
        self.has_errors.get()
    }

    /// Records the error in `result`, if there is one, at `key`.
    pub fn check<T>(&self, key: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|text| self.refuse(key, text)).ok()
    }

    /// Whether the key is written in the table, even with a wrong value.
    pub fn has(&self, key: &str) -> bool {
        self.entries.iter().any(|(name, _)| name == key)
            || self.requested.iter().any(|it| it.key == key && it.position.is_some())
    }

    /// Whether the key is still unread, and its value is a table.
    pub fn has_table(&self, key: &str) -> bool {
        let is_table = |node: &TomlNode| matches!(node.value, TomlValue::Table(_));
        self.entries.iter().any(|(name, node)| name == key && is_table(node))
    }

    pub fn require(&self, key: &str, example: &str) {
        if !self.has(key) {
            self.refuse(key, format!("missing; add {key} = {example}"));
        }
    }

    pub fn fill_in(&mut self, defaults: &TomlNode) {
        if let TomlValue::Table(defaults) = &defaults.value {
            document::fill_in(&mut self.entries, defaults);
        }
    }

    /// Keeps the unread keys from being reported as unknown. Use it when an earlier error makes it
    /// impossible to say which keys are valid.
    pub fn ignore_remaining_keys(&mut self) {
        self.entries.clear();
    }

    fn take(&mut self, key: &str) -> Option<TomlNode> {
        let node = self
            .entries
            .iter()
            .position(|(name, _)| name == key)
            .map(|index| self.entries.remove(index).1);
        let position = node.as_ref().map(|node| node.position.clone());
        self.requested.push(RequestedKey { key: key.into(), position });
        node
    }

    pub fn value<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(TomlValue) -> Result<T, String>,
    ) -> Option<T> {
        let node = self.take(key)?;
        self.check(key, read(node.value))
    }

    pub fn text(&mut self, key: &str) -> Option<String> {
        self.value(key, text)
    }

    pub fn parsed<T>(
        &mut self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.value(key, |value| parse(&text(value)?))
    }

    pub fn flag(&mut self, key: &str) -> Option<bool> {
        self.value(key, |value| {
            if let TomlValue::Flag(flag) = value {
                Ok(flag)
            } else {
                Err("must be true or false, without quotes".into())
            }
        })
    }

    pub fn number(&mut self, key: &str) -> Option<f64> {
        self.value(key, number)
    }

    pub fn integer<T>(&mut self, key: &str, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + std::fmt::Display,
    {
        self.value(key, |value| {
            let number = number(value)?;
            let whole = T::try_from(number as i64)
                .ok()
                .filter(|whole| number.fract() == 0.0 && range.contains(whole));
            whole.ok_or(format!(
                "{number} is not allowed; write a whole number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    pub fn keyword<T: Keyword>(&mut self, key: &str) -> Option<T> {
        self.parsed(key, |text| {
            let found = T::ALL.iter().find(|keyword| keyword.name().eq_ignore_ascii_case(text));
            found.copied().ok_or_else(|| {
                not_among(text, "known", T::ALL.iter().map(|keyword| keyword.name()))
            })
        })
    }

    pub fn duration(&mut self, key: &str, range: RangeInclusive<Duration>) -> Option<Duration> {
        self.value(key, |value| {
            let TomlValue::Text(text) = value else {
                return Err("needs a unit, in quotes, such as \"500ms\" or \"3s\"".into());
            };
            let min = format_duration(*range.start());
            let max = format_duration(*range.end());
            Some(parse_duration(&text)?)
                .filter(|duration| range.contains(duration))
                .ok_or(format!("`{text}` is outside {min} to {max}"))
        })
    }

    pub fn path(&mut self, key: &str) -> Option<PathBuf> {
        let path = self.parsed(key, |text| {
            if text.is_empty() {
                Err("is empty; give a path".into())
            } else {
                Ok(PathBuf::from(text))
            }
        })?;
        let full = self.context.directory.join(&path);
        if let Some(sign @ ('~' | '$')) = path.to_string_lossy().chars().next() {
            self.warn(
                key,
                format!(
                    "no shell reads this, so `{sign}` is part of a name: {}; write the whole path",
                    full.display()
                ),
            );
        }
        Some(full)
    }

    /// Reads a list of up to `max` values. A single value counts as a list of one.
    pub fn list<T>(
        &mut self,
        key: &str,
        max: usize,
        read: impl Fn(TomlValue) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        self.value(key, |value| match value {
            TomlValue::List(items) if items.len() > max => {
                Err(format!("has {} entries; the limit is {max}", items.len()))
            }
            TomlValue::List(items) => items.into_iter().map(|item| read(item.value)).collect(),
            single => Ok(vec![read(single)?]),
        })
    }

    fn child(&self, key: &str, node: TomlNode) -> Option<Self> {
        let path = self.path_to(key);
        if let TomlValue::Table(_) = node.value {
            return Some(Self::new(self.context, path, node));
        }
        self.context.errors.borrow_mut().push((
            node.position,
            format!("{path}: must be a table; write [{path}], with its keys below"),
        ));
        None
    }

    pub fn table(&mut self, key: &str) -> Option<Self> {
        let node = self.take(key)?;
        self.child(key, node)
    }

    pub fn table_or_empty(&mut self, key: &str) -> Self {
        let empty =
            TomlNode { position: self.position.clone(), value: TomlValue::Table(Vec::new()) };
        self.table(key).unwrap_or_else(|| Self::new(self.context, self.path_to(key), empty))
    }

    /// One inline table, or a list of them.
    pub fn tables(&mut self, key: &str) -> Vec<Self> {
        let items = match self.take(key) {
            Some(TomlNode { value: TomlValue::List(items), .. }) => items,
            single => Vec::from_iter(single),
        };
        items.into_iter().filter_map(|item| self.child(key, item)).collect()
    }

    /// The keys not yet read, for a table whose keys the user chooses.
    pub fn keys(&mut self, max: usize) -> Vec<String> {
        if self.entries.len() > max {
            self.refuse("", format!("has {} entries; the limit is {max}", self.entries.len()));
            self.ignore_remaining_keys();
        }
        self.entries.iter().map(|(key, _)| key.clone()).collect()
    }

    /// The tables under `key`, as in `[key.NAME]`.
    pub fn named(&mut self, key: &str, max: usize) -> Vec<(Name, Self)> {
        let mut group = self.table_or_empty(key);
        group.keys(max);
        let mut tables = Vec::new();
        for (name, node) in std::mem::take(&mut group.entries) {
            if let Some(table) = group.child(&name, node) {
                table.check("", check_name(&name));
                tables.push((name.into(), table));
            }
        }
        tables
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        for (key, node) in self.entries.iter().take(100) {
            let text =
                not_among(key, "a key here", self.requested.iter().map(|it| it.key.as_str()));
            self.context
                .errors
                .borrow_mut()
                .push((node.position.clone(), format!("{}: {text}", self.path_to(key))));
        }
    }
}

pub fn text(value: TomlValue) -> Result<String, String> {
    if let TomlValue::Text(text) = value { Ok(text) } else { Err("must be text, in quotes".into()) }
}

pub fn number(value: TomlValue) -> Result<f64, String> {
    match value {
        TomlValue::Number(number) if number.is_finite() => Ok(number),
        _ => Err("must be a finite number, without quotes or a unit".into()),
    }
}

pub fn pair<T>(
    value: TomlValue,
    example: &str,
    read: impl Fn(TomlValue) -> Result<T, String>,
) -> Result<[T; 2], String> {
    let TomlValue::List(items) = value else {
        return Err(format!("must be a list such as {example}"));
    };
    let [first, second] = <[TomlNode; 2]>::try_from(items)
        .map_err(|_| format!("must have two entries, such as {example}; decimals take a point"))?;
    Ok([read(first.value)?, read(second.value)?])
}

/// Words the error that `given` is not `what`. It suggests the most similar name in `known`, or
/// lists the first 40 if none is similar.
pub fn not_among<'a>(given: &str, what: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.take(500).collect();
    let given: String = given.chars().take(80).flat_map(char::escape_debug).collect();
    let likeness = |name: &str| strsim::jaro_winkler(&given.to_lowercase(), &name.to_lowercase());
    let advice = match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.85 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("use one of {}", known[..known.len().min(40)].join(", ")),
        None => "there are none".into(),
    };
    format!("`{given}` is not {what}; {advice}")
}
