//! The built binary against real servers, sockets, pseudo-terminals and a browser.
//! `tests/run` installs what these need; a test whose server is missing fails and says so.

mod access;
mod brokers;
mod buses;
mod calc;
mod chambers;
mod chaos;
mod commissioning;
mod convert;
mod databases;
mod delivery;
mod end_to_end;
mod formats;
mod generated_import_files;
mod grafana;
mod input_cases;
mod instruments;
mod layout;
mod page;
mod plc;
mod probe_impact;
mod probes;
mod profiles;
mod record;
mod registers;
mod released;
mod replies;
mod review;
mod security;
mod server_status_codes;
mod service;
mod sparkplug;
mod store_integrity;
mod support;
mod unasked_frames;
