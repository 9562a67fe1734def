//! `peroxd password` reads an operator's password, and prints its hash for the config.

use std::io::IsTerminal;

use anyhow::{Context, Result};

use super::print::{print_line, print_stderr};
use super::usage;

pub fn run() -> Result<()> {
    let password = if std::io::stdin().is_terminal() { ask()? } else { read()? };
    let hash = crate::web::hash_password(&password).map_err(usage)?;
    if std::io::stdout().is_terminal() {
        print_stderr("Put this, in quotes, as password_hash under [operator.NAME]:");
    }
    print_line(hash)
}

fn ask() -> Result<String> {
    let password = rpassword::prompt_password("Password: ")?;
    if rpassword::prompt_password("Again: ")? != password {
        return Err(usage("the two differ"));
    }
    Ok(password)
}

fn read() -> Result<String> {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line).context("cannot read the password")?;
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
}
