//! The built binary against real servers, sockets, pseudo-terminals and a browser.
//! `tests/run` installs what these need; a test whose server is missing fails and says so.

mod access;
mod answers;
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
mod grafana;
mod holes;
mod instruments;
mod layout;
mod page;
mod plc;
mod profiles;
mod record;
mod registers;
mod released;
mod replies;
mod review;
mod security;
mod service;
mod sparkplug;
mod strangers;
mod support;
mod typed;
mod unseen_files;
