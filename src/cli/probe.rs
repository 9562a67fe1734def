//! `peroxd probe` lists the probes with their histories, declares one, or enters a certificate.

use anyhow::Result;

use super::print::{print_json, print_line, print_stderr, table};
use super::time_flags::parse_time;
use super::{AuthorFlags, DataDirFlags};
use crate::daemon::control_socket;
use crate::model::{Day, Finding, Name, ProbeCommand, ProbeListing, WallTime, Zone};
use crate::{clock, config};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    verb: ProbeSubcommand,
    #[command(flatten)]
    target: DataDirFlags,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum ProbeSubcommand {
    /// List each probe ever seen: where and when it was installed, its calibrations, and when the
    /// next is due
    List,
    /// Declare which probe a device has, if it cannot say so itself
    Install {
        /// The NAME of its [device.NAME]
        device: String,
        /// The probe's serial number
        #[arg(long, value_name = "NUMBER")]
        serial: String,
        /// When it was really put there, such as "2026-11-02 08:30" or 3h. `judge --probe` then lists
        /// the cycles since; their records stay as they are
        #[arg(long, value_name = "TIME")]
        since: Option<String>,
        #[command(flatten)]
        author: AuthorFlags,
    },
    /// Enter a probe's calibration certificate. To mend a mistake, enter the same certificate again
    Calibrate {
        /// The probe's serial number
        serial: String,
        /// The day of the calibration, such as 2026-11-02
        #[arg(long)]
        date: Day,
        /// The certificate's number or name
        #[arg(long, value_name = "NAME")]
        certificate: String,
        /// The day on which the next is due. A shorter `calibration_interval` still applies
        #[arg(long, value_name = "DATE")]
        due: Option<Day>,
        /// An error that was found, such as h2o2=+6%, rh=+2%RH or temperature=-0.4K; may be repeated
        #[arg(long, value_name = "FINDING")]
        reads: Vec<Finding>,
        #[command(flatten)]
        author: AuthorFlags,
    },
}

pub fn run(Arguments { verb, target, json }: Arguments) -> Result<()> {
    let command = match verb {
        ProbeSubcommand::List => return list(&target, json),
        ProbeSubcommand::Install { device, serial, since, author } => ProbeCommand::Install {
            device,
            since: since.map(|it| parse_time(&it, &target.zone(&target.open()?)?)).transpose()?,
            serial_number: serial,
            operator: author.name(),
            comment: author.comment,
        },
        ProbeSubcommand::Calibrate { serial, date, certificate, due, reads, author } => {
            ProbeCommand::Calibrate {
                serial_number: serial,
                date,
                certificate,
                due,
                reads,
                operator: author.name(),
                comment: author.comment,
            }
        }
    };
    let listing: ProbeListing =
        serde_json::from_value(control_socket::ask(&target.directory()?, &command)?)?;
    let serial_number = &listing.record.serial_number;
    if listing.record.installations.is_empty() {
        print_stderr(format_args!(
            "probe {serial_number} has never been installed here; if it should have been, check its serial number"
        ));
    }
    if let (ProbeCommand::Calibrate { .. }, [earlier @ .., new]) =
        (&command, &listing.record.calibrations[..])
        && let Some(old) = earlier.iter().rfind(|it| it.body.is_same_certificate(&new.body))
    {
        print_stderr(format_args!(
            "this replaces the whole of the earlier entry, with any due date and findings: {}",
            old.body.summary()
        ));
    }
    if let ProbeCommand::Calibrate { reads, .. } = &command
        && !reads.is_empty()
    {
        print_stderr(format_args!(
            "`peroxd judge --probe {serial_number}` lists the cycles that these findings bear on"
        ));
    }
    if json {
        print_json(&listing)
    } else {
        print_line(format_args!("On record. {}", heading(&listing)))
    }
}

fn list(target: &DataDirFlags, json: bool) -> Result<()> {
    let reader = target.open()?;
    let history = reader.probe_history()?;
    let files = reader.config_at(WallTime::MAX)?.and_then(|config| config.files);
    let settings =
        files.map(|files| config::engine_settings(&files)).transpose()?.unwrap_or_default();
    let interval_at = |device: &Name| settings.probes.get(device)?.checks.calibration_interval;
    let now = clock::now().wall;
    let listings: Vec<_> = history.probes().map(|probe| probe.listing(interval_at, now)).collect();
    if json {
        return print_json(&listings);
    } else if listings.is_empty() {
        return print_line("No probe has told its serial number, or has been declared.");
    }
    let zone = target.zone(&reader)?;
    print_line(listings.iter().map(|it| describe(it, &zone)).collect::<Vec<_>>().join("\n\n"))
}

/// "Probe K123 (HPP272): at door; calibrated 2026-11-02; due 2027-11-02".
fn heading(ProbeListing { record, device, calibrated, due }: &ProbeListing) -> String {
    let product =
        record.product.as_ref().map(|product| format!(" ({product})")).unwrap_or_default();
    let place = device.as_ref().map_or("not installed".into(), |device| format!("at {device}"));
    let calibrated =
        calibrated.map_or("no calibration is known".into(), |day| format!("calibrated {day}"));
    let due = match *due {
        Some(day) if clock::now().wall > day.start() => format!("OVERDUE since {day}"),
        Some(day) => format!("due {day}"),
        None => "no due date".into(),
    };
    format!("Probe {}{product}: {place}; {calibrated}; {due}", record.serial_number)
}

fn describe(listing: &ProbeListing, zone: &Zone) -> String {
    let record = &listing.record;
    let installations = record.installations.iter().map(|it| {
        let until = it.until.map(|time| format!(" until {}", zone.cell(time))).unwrap_or_default();
        let until = until
            + &it
                .in_use_since
                .map(|time| format!(", in use since {}", zone.cell(time)))
                .unwrap_or_default();
        let source = it
            .by
            .as_ref()
            .map_or("told by the probe".into(), |by| format!("declared {}", by.attribution()));
        [
            "  installed".into(),
            format!("at {}, from {}{until}", it.device, zone.cell(it.from)),
            source,
        ]
    });
    let calibrations = record.calibrations.iter().enumerate().map(|(index, it)| {
        let entered = |by| format!("entered {} {by}", zone.cell(it.time));
        let source =
            it.body.by.as_ref().map_or("told by the probe".into(), |by| entered(by.attribution()));
        let kind = if record.is_superseded(index) { "  superseded" } else { "  calibrated" };
        [kind.into(), it.body.summary(), source]
    });
    format!("{}\n{}", heading(listing), table(installations.chain(calibrations), &[]))
}
