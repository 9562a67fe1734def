//! The table `cycle_index` finds a cycle's events by its id, a cycle by its lot, and a report by its hash.
//!
//! The table follows from the events alone, by the one query in `rows`. That query fills it at a
//! migration, keeps it up to date, checks it, and stands in for it in a file of an older format.
//!
//! | `key` | For |
//! |---|---|
//! | the event's type | each start, end, note, signature and report of a cycle |
//! | `lot:` and the lot in lower case | each lot that was ever noted on a cycle |
//! | `report:` and a hash | each report that was issued |

use rusqlite::Connection;

use crate::store::Error;

/// The kinds of event that have rows.
pub const KINDS: [&str; 5] =
    ["cycle_start", "cycle_end", "cycle_note", "cycle_signed", "report_issued"];

/// Returns the query for the rows of the events that meet the SQL condition `test`.
fn rows(test: &str) -> String {
    // An event that has been altered may not be JSON. Its hash reveals that.
    let events = |kinds: &[&str]| {
        let kinds = kinds.join("', '");
        format!(
            "(SELECT seq, kind, iif(json_valid(body), body, '{{}}') AS body FROM events WHERE kind IN ('{kinds}') AND {test})"
        )
    };
    format!(
        "SELECT * FROM (
             SELECT kind AS key, body ->> 'id' AS id, seq, body ->> 'start' AS start FROM {all}
             UNION ALL SELECT 'lot:' || lower(body ->> 'lot'), body ->> 'id', seq, NULL FROM {notes}
             UNION ALL SELECT 'lot:' || lower(note.value ->> 'lot'), body ->> 'id', seq, NULL FROM {ends}, json_each(body, '$.notes') AS note
             UNION ALL SELECT 'report:' || (body ->> 'sha256'), coalesce(body ->> 'id', 0), seq, NULL FROM {reports}
         ) WHERE key IS NOT NULL AND id IS NOT NULL",
        all = events(&KINDS),
        notes = events(&["cycle_note"]),
        ends = events(&["cycle_end"]),
        reports = events(&["report_issued"]),
    )
}

pub fn fill_statement() -> String {
    format!("INSERT OR IGNORE INTO cycle_index {};", rows("true"))
}

/// Replaces an empty temporary table by a view, which is slow but needs nothing to be written.
pub fn stand_in(connection: &Connection) -> Result<(), Error> {
    let sql =
        format!("DROP TABLE temp.cycle_index; CREATE TEMP VIEW cycle_index AS {}", rows("true"));
    Ok(connection.execute_batch(&sql)?)
}

pub fn add(connection: &Connection, seq: u64) -> Result<(), Error> {
    let sql = format!("INSERT OR IGNORE INTO cycle_index {}", rows("seq = ?1"));
    Ok(connection.prepare_cached(&sql)?.execute([seq as i64]).map(drop)?)
}

/// Call this before the event is deleted.
pub fn remove(connection: &Connection, seq: u64) -> Result<(), Error> {
    let sql = format!(
        "DELETE FROM cycle_index WHERE (key, id, seq) IN (SELECT key, id, seq FROM ({}))",
        rows("seq = ?1")
    );
    Ok(connection.prepare_cached(&sql)?.execute([seq as i64]).map(drop)?)
}

/// Fails unless the table has just the rows that the events give.
pub fn check(connection: &Connection) -> Result<(), Error> {
    let sql = format!(
        "WITH due AS MATERIALIZED ({})
         SELECT 1 WHERE EXISTS (SELECT * FROM due EXCEPT SELECT * FROM cycle_index)
                     OR EXISTS (SELECT * FROM cycle_index EXCEPT SELECT * FROM due)",
        rows("true")
    );
    match connection.prepare(&sql)?.exists([])? {
        true => Err(Error::Damaged("its index of cycles and lots was altered".into())),
        false => Ok(()),
    }
}
