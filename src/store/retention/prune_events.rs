//! Deletes the oldest events at the size cap, but spares the records of cycles, probes and configs for as
//! long as it can.
//!
//! Ordinary events are deleted once they take half of the room that the spared ones leave. Spared
//! events go in three tiers. Traces go when the spared events and the attachments take 3/8 of the
//! main file's room, probes, configs and the store's own events at 5/8, and cycle records at 3/4.
//! A cycle's record includes the alarm events and the clock steps that its report shows.
//! The event of an archive stays for as long as its archive does, and then goes with the traces.
//!
//! A spared event stays in the table `events`. The table `kept` has the hash before it, so it can
//! still be checked. The anchors have the hash of all spared events, so none can be removed
//! unnoticed.

use rusqlite::{Connection, params};

use super::cycles_under_way::CyclesUnderWay;
use crate::model::{Anchors, ChainLink, Event, WallTime};
use crate::store::Error;
use crate::store::format::chain::{self, EventRow, get_u64};
use crate::store::format::ledger::Ledger;
use crate::store::format::{attachment, config_record, cycle_index};

const ALWAYS_SPARED: [&str; 16] = [
    "cycle_start",
    "cycle_end",
    "cycle_note",
    "cycle_signed",
    "cycle_trace",
    "report_issued",
    "audit_signed",
    "probe_swap",
    "probe_installed",
    "probe_removed",
    "probe_calibrated",
    "probe_correction",
    "config_changed",
    "store_replaced",
    "restored",
    "store_migrated",
];
/// An SQL condition for the spared events that are deleted last.
const CYCLE_RECORDS: &str = "kind IN ('cycle_start', 'cycle_end', 'cycle_note', 'cycle_signed', 'report_issued', 'audit_signed', 'restored', 'alarm', 'clock_step')";

pub struct EventPruner<'a> {
    pub connection: &'a Connection,
    pub ledger: &'a mut Ledger,
    pub anchors: &'a mut Anchors,
    /// The ids of the cycles that are running.
    pub running: &'a [u64],
    /// Each deleted event's number and time.
    pub deleted: Vec<(u64, WallTime)>,
}

impl EventPruner<'_> {
    /// Deletes about `step_bytes` if the events take more than their share of `room`, or in any
    /// case with `force`. Returns the bytes freed.
    pub fn run(&mut self, room: u64, step_bytes: u64, force: bool) -> Result<u64, Error> {
        let spared_bytes = self.spared_bytes()?;
        let total = self.ledger.event_bytes;
        let mut freed = 0;
        // Events outlive readings, until they would leave no room for a backlog.
        if force || total.saturating_sub(spared_bytes) > room.saturating_sub(spared_bytes) / 2 {
            freed += self.delete_oldest(step_bytes)?;
        }
        let traces = format!(
            "kind = 'cycle_trace' OR (kind = 'cycle_archive' AND seq <= {})",
            self.anchors.archives
        );
        let tiers = [
            (&*traces, room / 8 * 3),
            (&format!("NOT {CYCLE_RECORDS} AND kind != 'cycle_archive'"), room / 8 * 5),
            (CYCLE_RECORDS, room / 4 * 3),
        ];
        for (test, most) in tiers {
            if freed < step_bytes / 4 && (force || self.spared_bytes()? > most) {
                freed += self.delete_spared(test, step_bytes - freed)?;
            }
        }
        self.anchors.kept = chain::spared_digest(self.connection)?;
        self.ledger.event_bytes = total.saturating_sub(freed);
        Ok(freed)
    }

    /// Returns the bytes of the spared events and of all attachments, since attachments also
    /// outlast the ordinary events.
    fn spared_bytes(&self) -> Result<u64, Error> {
        let sql = "SELECT coalesce(sum(size + ?), 0) FROM (SELECT octet_length(body) AS size FROM kept JOIN events USING (seq)
                   UNION ALL SELECT length(body) FROM attachments)";
        Ok(self.connection.query_row(sql, [EventRow::size(0) as i64], |row| get_u64(row, 0))?)
    }

    /// Goes through the oldest events that are not spared yet, and spares or deletes each one.
    fn delete_oldest(&mut self, bytes: u64) -> Result<u64, Error> {
        let config_of = |event: Event| event.body.config().cloned();
        let mut config =
            config_record::newest(self.connection, "+seq <= ?", [self.anchors.events.seq as i64])?
                .and_then(config_of);
        let mut next =
            self.connection.prepare("SELECT * FROM events WHERE seq > ? ORDER BY seq LIMIT 1")?;
        let mut cycles =
            CyclesUnderWay::at(self.connection, self.anchors.events.seq, self.running)?;
        let mut freed = 0;
        let mut passed = 0;
        while freed < bytes && passed < 8 * bytes {
            let Some(row) = next
                .query_map([self.anchors.events.seq as i64], EventRow::read)?
                .next()
                .transpose()?
            else {
                break;
            };
            let own = if row.has_attachment() { config_of(row.event()?) } else { None };
            let is_new_config = own.is_some() && std::mem::replace(&mut config, own.clone()) != own;
            let previous = std::mem::replace(
                &mut self.anchors.events,
                ChainLink { seq: row.seq, hash: row.hash },
            );
            passed += row.body.len() as u64;
            let has_archive = row.kind == "cycle_archive" && row.seq > self.anchors.archives;
            if cycles.pass(&row)?
                || is_new_config
                || has_archive
                || ALWAYS_SPARED.contains(&&*row.kind)
            {
                self.connection.execute(
                    "INSERT INTO kept VALUES (?, ?)",
                    params![row.seq as i64, previous.hash],
                )?;
            } else {
                freed += self.delete(&row)?;
            }
        }
        Ok(freed)
    }

    fn delete_spared(&mut self, test: &str, bytes: u64) -> Result<u64, Error> {
        let sql = format!(
            "SELECT events.* FROM kept JOIN events USING (seq) WHERE {test} ORDER BY seq LIMIT 1"
        );
        let mut next = self.connection.prepare(&sql)?;
        let mut freed = 0;
        while freed < bytes {
            let Some(row) = next.query_map([], EventRow::read)?.next().transpose()? else { break };
            self.connection.execute("DELETE FROM kept WHERE seq = ?", [row.seq as i64])?;
            freed += self.delete(&row)?;
        }
        Ok(freed)
    }

    /// Deletes the event, and its attachment unless another event refers to that too.
    fn delete(&mut self, row: &EventRow) -> Result<u64, Error> {
        if cycle_index::KINDS.contains(&&*row.kind) {
            cycle_index::remove(self.connection, row.seq)?;
        }
        self.connection
            .prepare_cached("DELETE FROM events WHERE seq = ?")?
            .execute([row.seq as i64])?;
        self.deleted.push((row.seq, row.time));
        let mut freed = EventRow::size(row.body.len() as u64);
        let event = row.has_attachment().then(|| row.event()).transpose()?;
        if let Some(hash) = event.as_ref().and_then(|event| event.body.attachment()) {
            let other_users =
                format!("SELECT 1 FROM events WHERE {} AND instr(body, ?)", config_record::KINDS);
            if !self.connection.prepare_cached(&other_users)?.exists([hash])? {
                freed += attachment::size(self.connection, hash)?;
                self.connection.execute("DELETE FROM attachments WHERE hash = ?", [hash])?;
            }
        }
        Ok(freed)
    }
}
