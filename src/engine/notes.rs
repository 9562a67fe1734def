//! Puts an operator's note on the right cycle.
//!
//! A note that names no cycle goes on the chamber's running cycle, or else waits in the chamber for
//! the next one. A note on a cycle that has ended is marked `later`. Every note is also an event.

use super::chamber::{Chamber, PendingNotes};
use super::cycle::MAX_LIST_LEN;
use super::{Effects, Save, Saved};
use crate::model::{EventKind, Name, Note, NoteCommand, Stamp, Timed, lots_of};

/// Records the note. Returns the cycle's id, or `None` if the note waits for the next cycle.
///
/// If the command names a cycle that has ended, `ended_in` is that cycle's chamber.
pub fn write(
    command: &NoteCommand,
    mut note: Note,
    ended_in: Option<Name>,
    chambers: &mut [Chamber],
    now: Stamp,
    effects: &mut Effects,
) -> Result<Option<u64>, String> {
    let name = &*command.chamber;
    let id = match (command.cycle, ended_in) {
        (Some(id), Some(own)) if *own == *name => {
            note.later = true;
            Some(id)
        }
        (Some(id), Some(own)) => return Err(format!("cycle {id} was in {own}, not in {name}")),
        (wanted, _) => add(find(chambers, name)?, wanted, Timed::new(now, note.clone()), effects)?,
    };
    effects.event(now, EventKind::CycleNote { id, channel: name.into(), note });
    Ok(id)
}

fn find<'a>(chambers: &'a mut [Chamber], name: &str) -> Result<&'a mut Chamber, String> {
    if let Some(index) = chambers.iter().position(|chamber| **chamber.name() == *name) {
        return Ok(&mut chambers[index]);
    }
    let name = name.escape_debug().to_string();
    Err(match chambers.iter().find(|chamber| chamber.channels().any(|it| **it == *name)) {
        Some(chamber) => format!("{name} is a channel of {}; note that", chamber.name()),
        None => {
            let known: Vec<_> = chambers.iter().take(20).map(|chamber| &**chamber.name()).collect();
            format!("`{name:.80}` has no cycles; these have: {}", known.join(", "))
        }
    })
}

fn add(
    chamber: &mut Chamber,
    wanted: Option<u64>,
    note: Timed<Note>,
    effects: &mut Effects,
) -> Result<Option<u64>, String> {
    let id = chamber.tracker.running_id();
    let name = chamber.name().clone();
    if let Some(wanted) = wanted.filter(|_| wanted != id) {
        return Err(format!("{name} has no cycle {wanted}; `peroxd cycles` lists them"));
    }
    let notes = chamber.tracker.cycle_mut().map_or(&chamber.notes.list[..], |cycle| cycle.notes());
    note.body.changes(&lots_of(notes))?;
    if notes.len() >= MAX_LIST_LEN {
        return Err(format!("a cycle takes {MAX_LIST_LEN} notes, and more once it has ended"));
    }
    if let Some(cycle) = chamber.tracker.cycle_mut() {
        cycle.add_notes([note]);
        chamber.tracker.save(effects);
    } else {
        chamber.notes.list.push(note);
        effects.saves.push(Save::of(&name, &chamber.notes));
    }
    Ok(id)
}

/// Drops the waiting notes of chambers that have left the config, and withdraws their lots on record.
pub fn withdraw_orphaned(saved: &mut Saved, now: Stamp, effects: &mut Effects) {
    for name in saved.names::<PendingNotes>() {
        effects.saves.push(Save::forget::<PendingNotes>(&name));
        let notes = saved.take::<PendingNotes>(&name).unwrap_or_default();
        for event in EventKind::withdrawals(&name, &notes.list, "the chamber has left the config") {
            effects.event(now, event);
        }
    }
}
