//! `peroxd restore` sets a gateway up from a backup alone: its store, and the config that was in force.
//!
//! A backup has no secrets, so the command ends with a list of those that must be supplied.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};

use super::DataDirFlags;
use super::print::{ProgressLine, print_line};
use crate::model::{ConfigFile, WallTime};
use crate::store::{self, Reader, Restoration};
use crate::{clock, config};

/// A new gateway has this where its config belongs.
const PACKAGED_EXAMPLE: &[u8] = include_bytes!("../../config/peroxd.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// A file from `peroxd backup`
    #[arg(value_name = "FILE")]
    backup: PathBuf,
    #[command(flatten)]
    target: DataDirFlags,
    /// Go on although the data directory has a store with cycles. That store is moved aside
    #[arg(long)]
    force: bool,
}

pub fn run(Arguments { backup, target, force }: &Arguments) -> Result<()> {
    let reader = Reader::open(backup).context("nothing was restored")?;
    let files = reader
        .config_at(WallTime::MAX)
        .context("nothing was restored")?
        .and_then(|it| it.files)
        .unwrap_or_default();
    let path = match &target.data_dir {
        Some(directory) if target.file.config == Path::new(config::DEFAULT_PATH) => {
            directory.join("peroxd.toml")
        }
        _ => target.file.config.clone(),
    };
    let directory = match (&target.data_dir, files.first()) {
        (Some(directory), _) => directory.clone(),
        (None, Some(recorded)) if !is_taken(&path) => {
            config::data_dir_in(&path, recorded.text.as_bytes())?
        }
        (None, _) => config::data_dir_of(&path)?,
    };
    let mut progress = ProgressLine::new();
    let show = move |doing: &str, share| progress.show_percent(doing, share);
    let Restoration { verified, backup_ends, set_aside } =
        store::restore(backup, &directory, *force, clock::now().wall, show)
            .context("nothing was restored")?;
    give_to_owner_of(&directory)?;

    let mut lines = vec![format!(
        "{} now has the backup's {} events and {} readings, up to {backup_ends}.",
        directory.display(),
        verified.events,
        verified.readings
    )];
    lines.extend(
        set_aside.map(|folder| format!("What was there has been moved to {}.", folder.display())),
    );
    lines.extend(write_config(&files, &path)?);
    lines.extend(list_secrets(&files, reader.gateway()?));
    lines.push("At its next start, peroxd records the hole and raises store_damaged. Cycle ids jump ahead, so that none is given twice.".into());
    lines.push("Enter any lot that was waiting again, and declare again each probe that cannot tell its serial number.".into());
    for text in [std::fs::read(&path).ok(), files.first().map(|it| it.text.clone().into())]
        .into_iter()
        .flatten()
    {
        let named = config::data_dir_in(&path, &text)
            .ok()
            .filter(|it| it.canonicalize().ok() != directory.canonicalize().ok());
        lines.extend(named.map(|named| format!(
            "WARNING: with data_dir as {}, peroxd would start on another store, and give cycle ids again. Set data_dir to {} in the config that runs.",
            named.display(),
            directory.canonicalize().unwrap_or(directory.clone()).display()
        )));
    }
    lines.dedup();
    print_line(lines.join("\n"))
}

/// The service does not run as root, but `restore` usually does.
fn give_to_owner_of(directory: &Path) -> Result<()> {
    let owner = directory.metadata()?;
    let store = directory.join(store::FILE_NAME);
    if store.metadata()?.uid() != owner.uid() {
        std::os::unix::fs::chown(&store, Some(owner.uid()), Some(owner.gid()))
            .with_context(|| format!("cannot give {} to the service", store.display()))?;
    }
    Ok(())
}

/// Writes the config and the site's own profiles, and replaces no file but the example. Returns what it has to say.
fn write_config(files: &[ConfigFile], path: &Path) -> Result<Vec<String>> {
    let Some((recorded, profiles)) = files.split_first() else {
        return Ok(vec![
            "The backup has no config, because release 0.1.0 did not record it.".into(),
        ]);
    };
    let mut lines = vec![write_beside(path, &recorded.text)?];
    let old_directory = Path::new(&recorded.name).parent().unwrap_or(Path::new(""));
    for profile in profiles.iter().filter(|file| !file.name.starts_with("built-in profile ")) {
        // Nothing is written outside the config's directory.
        let is_inside = |name: &&Path| {
            name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        };
        lines.push(
            match Path::new(&profile.name).strip_prefix(old_directory).ok().filter(is_inside) {
                Some(name) => write_beside(&path.with_file_name(name), &profile.text)?,
                None => format!(
                    "Supply the profile {}; `peroxd export --config-at 0s` prints it.",
                    profile.name.escape_debug()
                ),
            },
        );
    }
    Ok(lines)
}

fn is_taken(path: &Path) -> bool {
    path.exists() && !std::fs::read(path).is_ok_and(|present| present == PACKAGED_EXAMPLE)
}

fn write_beside(path: &Path, text: &str) -> Result<String> {
    if std::fs::read(path).is_ok_and(|present| present == text.as_bytes()) {
        return Ok(format!("{} is as the backup has it.", path.display()));
    }
    let mut names =
        (1..).map(|count| PathBuf::from(format!("{}.restored-{count}", path.display())));
    let free = if is_taken(path) {
        names.find(|name| !name.exists()).unwrap_or_default()
    } else {
        path.into()
    };
    std::fs::create_dir_all(free.parent().unwrap_or(Path::new("")))?;
    std::fs::write(&free, text).with_context(|| {
        format!("the store is restored, but {} cannot be written", free.display())
    })?;
    Ok(match free == path {
        true => format!("Wrote {} from the backup.", path.display()),
        false => format!(
            "{} differs from the backup's, which is now in {}. Move that into its place if it should run.",
            path.display(),
            free.display()
        ),
    })
}

fn list_secrets(files: &[ConfigFile], gateway: Option<String>) -> Vec<String> {
    let values = store::config_values(files.get(..1).unwrap_or_default());
    let mut lines = Vec::new();
    for (key, value) in &values {
        let is_in_table_of_secrets =
            !["bus.", "device.", "channel.", "chamber.", "recipe.", "alarm."]
                .iter()
                .any(|it| key.starts_with(it));
        match key.rsplit_once('_').map(|(_, ending)| ending).filter(|_| is_in_table_of_secrets) {
            Some("hash") => lines
                .push(format!("  {key}: put a new hash from `peroxd password` into the config")),
            Some("file") => lines.push(format!("  {key}: the file {value}")),
            Some("env") => lines.push(format!("  {key}: the environment variable {value}")),
            Some("credential") => lines.push(format!("  {key}: the systemd credential {value}")),
            _ => {}
        }
    }
    if !lines.is_empty() {
        lines.insert(
            0,
            "A backup has no secrets. Supply these, and then run `peroxd check`:".into(),
        );
    }
    if let Some(name) =
        gateway.filter(|_| !files.is_empty() && !values.contains_key("gateway.name"))
    {
        lines.push(format!("The gateway was called {name}, after its host. To keep its topics on another host, set name = \"{name}\" under [gateway]."));
    }
    lines
}
