//! The report's sections on what people have added to a cycle's record: notes and signatures. A
//! note that came after a signature is marked, because that signature does not cover it.

use super::document::{Element, Text, Tone, heading, plain};
use crate::model::{Cycle, Meaning, Note, Signature, Timed, Zone};
use crate::store::RecordedCycle;

fn time<T>(timed: &Timed<T>, zone: &Zone) -> String {
    zone.show(timed.time) + if timed.time_suspect { " (the clock was in doubt)" } else { "" }
}

pub fn notes(cycle: &Cycle, zone: &Zone) -> Vec<Element> {
    if cycle.notes().is_empty() {
        return Vec::new();
    }
    let row = |(index, note): (usize, &Timed<Note>)| {
        let time = time(note, zone);
        let when = match cycle.signatures.iter().any(|signature| signature.body.notes <= index) {
            true => {
                Tone::Doubt.text(format!("{time}, after the cycle, and later than a signature"))
            }
            false if note.body.later => Tone::Doubt.text(format!("{time}, after the cycle")),
            false => plain(time),
        };
        vec![when, plain(note.body.by.who()), plain(note.body.summary())]
    };
    let rows = cycle.notes().iter().enumerate().map(row).collect();
    vec![heading("Notes"), Element::Table(vec!["Time", "By", "Note"], rows)]
}

fn tone(meaning: Meaning) -> Tone {
    if meaning == Meaning::Rejected { Tone::Bad } else { Tone::Strong }
}

pub fn signature_summary(cycle: &Cycle) -> Text {
    let all = || cycle.signatures.iter().map(|signature| &signature.body);
    let Some(worst) = all().map(|signature| signature.meaning).max() else {
        return plain("not yet");
    };
    let each =
        all().map(|it| format!("{} by {}{}", it.meaning, it.signer(), cycle.since_signed(it)));
    tone(worst).text(each.collect::<Vec<_>>().join("; "))
}

pub fn signatures(RecordedCycle { cycle, hash, .. }: &RecordedCycle, zone: &Zone) -> Vec<Element> {
    let mut elements = vec![heading("Signatures")];
    if cycle.signatures.is_empty() {
        elements
            .push(Tone::Plain.paragraph("Nobody had signed this cycle when this report was made."));
        elements.push(Element::SignatureLines(["Reviewed by", "Date", "Signature"]));
        return elements;
    }
    let row = |timed: &Timed<Signature>| {
        let Signature { by, meaning, .. } = &timed.body;
        let comment = by.comment.as_deref().unwrap_or_default();
        vec![
            plain(time(timed, zone)),
            plain(timed.body.signer()),
            tone(*meaning).text(meaning),
            plain(comment),
        ]
    };
    elements.push(Element::Table(
        vec!["Time", "By", "Meaning", "Comment"],
        cycle.signatures.iter().map(row).collect(),
    ));
    for signature in cycle.signatures.iter().filter(|it| it.body.notes < cycle.notes().len()) {
        let signer = signature.body.signer();
        let Signature { meaning, notes, .. } = &signature.body;
        let later = cycle.notes().len() - notes;
        let last = if later == 1 { "note".into() } else { format!("{later} notes") };
        elements.push(Tone::Doubt.paragraph(format!(
            "{signer} {meaning} it before the last {last}, which that signature does not cover."
        )));
    }
    elements.push(
        Tone::Soft.paragraph(
            "Each was given with a reviewer's password, on the record that has this hash:",
        ),
    );
    elements.push(Tone::Hash.paragraph(hex::encode(hash)));
    elements
}
