//! Finds the events of a period of the audit trail, and the signatures on it.
//!
//! A clock can be wrong, and no event may fall between two periods. So a period has the events whose times
//! lie in it, and also all those that the chain has between them.

use std::ops::Range;

use rusqlite::params;

use super::reader::{Reader, StoredEvent};
use crate::model::{AlarmStatus, AuditSignature, ChainLink, Event, EventKind, Timed, WallTime};
use crate::store::Error;
use crate::store::format::chain::{self, get_u64};
use crate::store::recovery::checkpoint::StateFromEvents;

const EVENTS_PER_PAGE: usize = 200;
const MAX_EVENTS_OF_A_START: i64 = 10;

pub struct AuditPeriod {
    pub times: Range<WallTime>,
    /// Its events are those after this number, up to `last_event`, and any others of its times.
    after: u64,
    pub last_event: ChainLink,
    /// The time of the record's first event.
    pub record_start: WallTime,
    /// The end of the last period that is signed, if any is.
    pub signed_until: Option<WallTime>,
    /// The start of the first period that is signed.
    pub signed_from: Option<WallTime>,
    /// The signatures on periods that overlap it.
    pub signatures: Vec<Timed<AuditSignature>>,
    /// Some of its events have been deleted at the size cap, or are in a store that was set aside.
    pub has_pruned_events: bool,
}

impl Reader {
    /// Without `from`, the period starts where the last signed one ended, or else with the record.
    pub fn audit_period(&self, from: Option<WallTime>, to: WallTime) -> Result<AuditPeriod, Error> {
        let signed = |StoredEvent { event: Timed { time, time_suspect, body }, .. }| match body {
            EventKind::AuditSigned(body) => Some(Timed { time, time_suspect, body }),
            _ => None,
        };
        let mut signatures: Vec<_> = self
            .events("kind = 'audit_signed' ORDER BY +seq", [])?
            .into_iter()
            .filter_map(signed)
            .collect();
        let signed_until = signatures.iter().map(|it| it.body.to).max();
        let signed_from = signatures.iter().map(|it| it.body.from).min();
        let sql = "SELECT coalesce(min(time_ms), ?2) FROM events INDEXED BY events_by_kind WHERE time_ms >= ?1";
        let record_start =
            WallTime(
                self.connection.query_row(sql, [WallTime::EARLIEST.0, to.0], |row| row.get(0))?,
            );
        let from = from.or(signed_until).unwrap_or(record_start);
        let last_before = |time: WallTime| match signatures.iter().find(|it| it.body.to == time) {
            Some(signature) => Ok(signature.body.last_event.seq),
            None => self.last_event_before(time),
        };
        let after = last_before(from)?;
        let last_event =
            self.events("seq <= ? ORDER BY seq DESC LIMIT 1", [last_before(to)? as i64])?.pop();
        signatures.retain(|it| it.body.from < to && from < it.body.to);
        Ok(AuditPeriod {
            times: from..to,
            after,
            last_event: last_event
                .map(|it| ChainLink { seq: it.seq, hash: it.hash })
                .unwrap_or_default(),
            record_start,
            signed_until,
            signed_from,
            signatures,
            has_pruned_events: after < chain::anchors(&self.connection)?.events.seq,
        })
    }

    /// An event from a clock that was unset says nothing about its place in time.
    fn last_event_before(&self, time: WallTime) -> Result<u64, Error> {
        let sql = "SELECT coalesce(max(+seq), 0) FROM events INDEXED BY events_by_kind WHERE time_ms >= ? AND time_ms < ?";
        Ok(self.connection.query_row(sql, [WallTime::EARLIEST.0, time.0], |row| get_u64(row, 0))?)
    }

    /// Visits the period's events in the order of the chain.
    pub fn period_events(
        &self,
        period: &AuditPeriod,
        mut visit: impl FnMut(StoredEvent) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let sql = "SELECT seq FROM events INDEXED BY events_by_kind WHERE (+seq > ? AND +seq <= ?) OR (+time_ms >= ? AND +time_ms < ?)";
        let arguments = params![
            period.after as i64,
            period.last_event.seq as i64,
            period.times.start.0,
            period.times.end.0
        ];
        let mut numbers: Vec<u64> = self
            .connection
            .prepare(sql)?
            .query_map(arguments, |row| get_u64(row, 0))?
            .collect::<Result<_, _>>()?;
        numbers.sort_unstable();
        for page in numbers.chunks(EVENTS_PER_PAGE) {
            self.check_deadline()?;
            let clause = "seq IN (SELECT value FROM json_each(?)) ORDER BY seq";
            self.events(clause, [serde_json::json!(page).to_string()])?
                .into_iter()
                .try_for_each(&mut visit)?;
        }
        Ok(())
    }

    /// Returns the last status of each alarm that was not normal when the period began.
    pub fn alarms_before(&self, period: &AuditPeriod) -> Result<Vec<Timed<AlarmStatus>>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        Ok(StateFromEvents::read_from(&self.connection, period.after, u64::MAX)?.into_alarms())
    }

    /// Returns the events by which the daemon took up its record after the period, if it had stopped
    /// before the period's end. They tell of a hole that began in the period, or earlier.
    pub fn resumption_after(&self, period: &AuditPeriod) -> Result<Vec<Event>, Error> {
        let next = self.events(
            "seq > ? ORDER BY seq LIMIT ?",
            [period.last_event.seq as i64, MAX_EVENTS_OF_A_START],
        )?;
        let mut resumption = Vec::new();
        for StoredEvent { event, .. } in next {
            use EventKind::*;
            match event.body {
                Restored { .. } | StoreReplaced { .. } | DataLoss { .. } => resumption.push(event),
                Start { .. } => return Ok([resumption, vec![event]].concat()),
                _ => break,
            }
        }
        Ok(resumption)
    }

    /// Returns the events of all restores.
    pub fn restores(&self) -> Result<Vec<Event>, Error> {
        Ok(self
            .events("kind = 'restored' ORDER BY +seq", [])?
            .into_iter()
            .map(|it| it.event)
            .collect())
    }

    /// Whether a daemon had been started, and not stopped, when the period began.
    pub fn was_running_before(&self, period: &AuditPeriod) -> Result<bool, Error> {
        let clause =
            "seq = (SELECT max(+seq) FROM events WHERE kind IN ('start', 'stop') AND +seq <= ?)";
        Ok(self
            .events(clause, [period.after as i64])?
            .pop()
            .is_some_and(|it| it.event.body.name() == "start"))
    }
}
