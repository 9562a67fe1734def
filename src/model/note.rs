//! An operator's note on a cycle, with a lot, a load or a comment, and the command that adds one.

use serde::{Deserialize, Serialize};

use super::Operation;

const MAX_LABEL_CHARS: usize = 200;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Note {
    #[serde(flatten)]
    pub by: Operation,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lot: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<String>,
    /// The note was written after the cycle had ended, so it is not in the `cycle_end` event.
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub later: bool,
}

impl Note {
    /// "lot L42; load 6 trays; the comment".
    pub fn summary(&self) -> String {
        let lot = self.lot.as_ref().map(|lot| format!("lot {lot}"));
        let load = self.load.as_ref().map(|load| format!("load {load}"));
        [lot, load, self.by.comment.clone()].into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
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
        let note = Note {
            by: Operation::new(self.operator.as_deref(), via, self.comment.as_deref())?,
            lot: label("lot", &self.lot)?,
            load: label("load", &self.load)?,
            later: false,
        };
        if note.summary().is_empty() {
            return Err("a note needs a lot, a load or a comment".into());
        }
        Ok(note)
    }
}
