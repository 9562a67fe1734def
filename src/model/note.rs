//! An operator's note on a cycle, with a lot, a load or a comment, and the command that adds one.
//!
//! A cycle can have several lots. A note adds one, replaces one with another, or withdraws one.

use serde::{Deserialize, Serialize};

use super::{Operation, Timed};

const MAX_LABEL_CHARS: usize = 200;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Note {
    #[serde(flatten)]
    pub by: Operation,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lot: Option<String>,
    /// A lot that no longer counts. With `lot` this is a correction, and without it a withdrawal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<String>,
    /// The note was written after the cycle had ended, so it is not in the `cycle_end` event.
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub later: bool,
}

impl Note {
    /// "lot L42; load 6 trays; the comment".
    pub fn summary(&self) -> String {
        let lot = match (&self.lot, &self.replaces) {
            (Some(lot), Some(old)) => Some(format!("lot {lot}, in place of {old}")),
            (Some(lot), None) => Some(format!("lot {lot}")),
            (None, Some(old)) => Some(format!("lot {old} withdrawn")),
            (None, None) => None,
        };
        let load = self.load.as_ref().map(|load| format!("load {load}"));
        [lot, load, self.by.comment.clone()].into_iter().flatten().collect::<Vec<_>>().join("; ")
    }

    /// Whether this note would change these lots. It fails if the note replaces one that is not there.
    pub fn changes(&self, lots: &[String]) -> Result<bool, String> {
        let has = |wanted: &String| lots.iter().any(|lot| is_same_lot(lot, wanted));
        match &self.replaces {
            Some(old) if !has(old) => {
                let present = if lots.is_empty() { "none".into() } else { lots.join(", ") };
                Err(format!("lot {} is not noted there; it has {present}", old.escape_debug()))
            }
            Some(_) => Ok(true),
            None => Ok(self.lot.as_ref().is_some_and(|lot| !has(lot))),
        }
    }
}

/// People type a lot in either case.
pub fn is_same_lot(lot: &str, other: &str) -> bool {
    lot.eq_ignore_ascii_case(other)
}

/// Returns the lots that stand after these notes, in the order in which they were last noted.
pub fn lots_of(notes: &[Timed<Note>]) -> Vec<String> {
    let mut lots: Vec<String> = Vec::new();
    for Note { lot, replaces, .. } in notes.iter().map(|note| &note.body) {
        lots.retain(|old| !lot.iter().chain(replaces).any(|named| is_same_lot(named, old)));
        lots.extend(lot.clone());
    }
    lots
}

/// A request to note a cycle, as the page, the control socket and MQTT carry it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoteCommand {
    /// Always `note`. It tells this from an action on an alarm.
    pub action: Option<String>,
    #[serde(alias = "channel")]
    pub chamber: String,
    /// If this is absent, the note goes on the running cycle, or else on the next.
    pub cycle: Option<u64>,
    pub lot: Option<String>,
    /// The lot that `lot` corrects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    /// A lot to take off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub withdraw: Option<String>,
    pub load: Option<String>,
    pub comment: Option<String>,
    /// Where there is a credential, its name replaces this.
    pub operator: Option<String>,
}

impl NoteCommand {
    pub const ACTION: &str = "note";

    pub fn note(&self, via: &str) -> Result<Note, String> {
        let label = |name: &str, text: &Option<String>| match text.as_deref().map(str::trim) {
            Some(text) if text.chars().count() > MAX_LABEL_CHARS => {
                Err(format!("a {name} may have at most {MAX_LABEL_CHARS} characters"))
            }
            text => Ok(text.filter(|text| !text.is_empty()).map(String::from)),
        };
        let lot = label("lot", &self.lot)?;
        let replaces = match (&lot, label("lot", &self.replaces)?, label("lot", &self.withdraw)?) {
            (Some(_), replaces, None) => replaces,
            (None, None, withdrawn) => withdrawn,
            _ => return Err("give `lot` with `replaces`, or else `withdraw` alone".into()),
        };
        let note = Note {
            by: Operation::new(self.operator.as_deref(), via, self.comment.as_deref())?,
            lot,
            replaces,
            load: label("load", &self.load)?,
            later: false,
        };
        if note.summary().is_empty() {
            return Err("a note needs a lot, a load or a comment".into());
        }
        Ok(note)
    }
}
