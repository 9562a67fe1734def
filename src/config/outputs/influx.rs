//! Reads `[influxdb]`. It names a database for InfluxDB 1.x, or a bucket for 2.x and 3.

use super::connection::{read_login, read_max_outage, read_tls, read_url};
use crate::config::secret;
use crate::config::table::Table;
use crate::model::Name;
use crate::output::influx::{self, Target};

pub fn read(mut table: Table<'_>, gateway: &Name) -> Option<influx::Settings> {
    let url = read_url(&mut table, ["http", "https"], "http://127.0.0.1:8086");
    let tls = read_tls(&mut table, url.as_ref(), None);
    let gzip = table.flag("gzip").unwrap_or(false);
    let max_outage = read_max_outage(&mut table, None);
    let database = table.text("database");
    let retention_policy = table.text("retention_policy");
    let login = read_login(&mut table);
    let org = table.text("org");
    let bucket = table.text("bucket");
    let token = secret::read(&mut table, "token");
    let is_v1 = database.is_some() || retention_policy.is_some() || login.is_some();
    let target = match (database, bucket) {
        (Some(name), None) if org.is_none() && token.is_none() && !name.is_empty() => {
            Target::Database { name, retention_policy, login }
        }
        (None, Some(bucket)) if !is_v1 && !bucket.is_empty() => {
            Target::Bucket { org: org.unwrap_or_default(), bucket, token }
        }
        _ => {
            table.refuse("", "give database (with username and password_file) for InfluxDB 1.x, or else org, bucket and token_file for 2.x and 3");
            return None;
        }
    };
    Some(influx::Settings { url: url?, target, tls, gzip, gateway: gateway.clone(), max_outage })
}
