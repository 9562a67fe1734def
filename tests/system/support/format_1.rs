//! Stores of format 1 of any size, written from docs/record.md and not by peroxd's code.

use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::daemon::Site;
use super::repository;

/// One reading in a batch. Texts are places in the batch's list of them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Record {
    pub channel: usize,
    pub after_first_ms: i64,
    pub flags: u8,
    pub fields: u64,
    pub values: Vec<f32>,
    pub extras: Vec<(usize, f64)>,
    pub faults: Vec<(usize, usize)>,
}

/// Gives the site the sample store, followed by these batches, each with its time. Returns its head.
pub fn store(
    site: &Site,
    texts: &[String],
    batches: impl Iterator<Item = (i64, Vec<Record>)>,
) -> rusqlite::Result<String> {
    std::fs::create_dir_all(site.path("data")).unwrap();
    let sample = std::fs::read(repository("tests/data/store-1/peroxd.db")).unwrap();
    site.write("data/peroxd.db", sample);
    let mut connection = Connection::open(site.path("data/peroxd.db"))?;
    connection.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?;
    let transaction = connection.transaction()?;
    let newest = "SELECT last_seq, age_s, hash FROM batches ORDER BY last_seq DESC";
    let (mut last, age_s, mut hash): (i64, i64, [u8; 32]) =
        transaction.query_row(newest, [], |row| row.try_into())?;
    let mut insert = transaction.prepare("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)")?;
    for (first_ms, records) in batches {
        let append = |bytes, record| postcard::to_extend(record, bytes).unwrap();
        let body = records.iter().fold(postcard::to_stdvec(texts).unwrap(), append);
        let numbers = [last + records.len() as i64, last, first_ms, age_s];
        let digest = Sha256::new_with_prefix(hash)
            .chain_update(numbers.map(i64::to_le_bytes).as_flattened())
            .chain_update(&body);
        (last, hash) = (numbers[0], digest.finalize().into());
        insert.execute(params![numbers[0], numbers[1], first_ms, age_s, hash, body])?;
    }
    drop(insert);
    let head = "UPDATE ledger SET value = json_set(value, '$.heads.readings.seq', ?, '$.heads.readings.hash', ?) RETURNING value";
    let ledger: String =
        transaction.query_row(head, params![last, hex::encode(hash)], |row| row.get(0))?;
    let checksum = Sha256::digest(format!("ledger{ledger}"));
    transaction.execute("UPDATE ledger SET checksum = ?", [&checksum[..8]])?;
    let events = "SELECT seq || ':' || lower(hex(hash)) FROM events ORDER BY seq DESC";
    let events: String = transaction.query_row(events, [], |row| row.get(0))?;
    transaction.commit()?;
    connection.execute_batch("PRAGMA journal_mode = WAL")?;
    Ok(format!("{events}/{last}:{}", hex::encode(hash)))
}
