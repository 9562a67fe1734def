//! `peroxd manual` writes the man pages and the shell completions into a directory.

use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Arguments {
    /// Gets man/*.1, and peroxd.bash, _peroxd and peroxd.fish
    directory: PathBuf,
}

pub fn run(Arguments { directory }: &Arguments) -> anyhow::Result<()> {
    let write = || {
        let pages = directory.join("man");
        let mut command = super::Cli::command();
        std::fs::create_dir_all(&pages)?;
        clap_mangen::generate_to(command.clone(), pages)?;
        [Shell::Bash, Shell::Zsh, Shell::Fish].into_iter().try_for_each(|shell| {
            clap_complete::generate_to(shell, &mut command, "peroxd", directory).map(drop)
        })
    };
    write().with_context(|| format!("cannot write to {}", directory.display()))
}
