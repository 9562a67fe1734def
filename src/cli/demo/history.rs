//! Writes the demo plant's past into a new store, by running the real engine on the simulated isolators.
//!
//! The past is a series of rounds. In each, every chamber runs one cycle with a lot, and people sign in,
//! acknowledge and sign. The wall clock then skips to the next round, so there are no readings between
//! rounds. On the way a limit is eased, an operator is replaced, and probes are swapped and calibrated.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::plant::{self, CHAMBERS, Edition, Plant};
use crate::acquire::{DeviceSettings, Point};
use crate::cli::print::ProgressLine;
use crate::cli::usage;
use crate::clock;
use crate::config::{self, Config, Secrets};
use crate::daemon::ConfigAudit;
use crate::demo_plant::{
    CALIBRATION_DATE, PLANT_PLACES, PLC_UNIT, PROBE_UNIT, PRODUCT, Registers, Simulator,
};
use crate::engine::{Effects, Engine, Saved};
use crate::model::{
    Action, AlarmCommand, Day, EventKind, Fault, Meaning, NoteCommand, Operation, PointValue,
    ProbeAnswers, ProbeCommand, ProbeInfo, Sample, SignInDetail, Signature, Stamp, Timed, Verdict,
    WallTime,
};
use crate::store::Store;

/// Rounds are a day apart, or closer if they would otherwise begin before a clock counts as set.
const MAX_SPACING_MS: i64 = 86_400_000;
const MIN_SPACING_MS: i64 = 1_800_000;
/// Older rounds get no readings, as if those had expired.
const ROUNDS_WITH_READINGS: usize = 200;
const ROUNDS_PER_SWAP: usize = 30;
const REVIEWER: &str = "demo";
const PANEL_ADDRESS: &str = "192.0.2.10";

struct History<'a> {
    plant: &'a Plant,
    edition: Edition,
    config: Config,
    config_audit: ConfigAudit,
    engine: Engine,
    effects: Effects,
    store: Store,
    simulators: Vec<Simulator>,
    now: Stamp,
    /// The rounds that are still to come after this one.
    rounds_left: usize,
}

/// Ends with `live` in force, so that the daemon starts without an unexplained change.
pub async fn write(plant: &Plant, live: &Config, cycles: u32) -> Result<()> {
    let rounds = (cycles as usize).div_ceil(CHAMBERS);
    if rounds == 0 {
        return Ok(());
    }
    let end = clock::now().wall;
    let spacing_ms = ((end.0 - WallTime::EARLIEST.0) / rounds as i64).min(MAX_SPACING_MS);
    if spacing_ms < MIN_SPACING_MS {
        return Err(usage(format!(
            "{cycles} cycles do not fit between {} and this machine's {end}",
            WallTime::EARLIEST
        )));
    }
    let start_of = |round: usize| WallTime(end.0 - (rounds - round) as i64 * spacing_ms);
    let mut history = History::start(plant, start_of(0))?;
    let mut progress = ProgressLine::new();
    for round in 0..rounds {
        progress.show_percent("writing the history", round as f64 / rounds as f64);
        history.now.wall = start_of(round);
        history.rounds_left = rounds - round - 1;
        if round == rounds / 2 {
            history.change_config(
                Edition::EASED,
                "change control CC-17: the hold's limit follows the requalification",
            )?;
        } else if round == rounds * 3 / 4 {
            history.change_config(
                Edition::NEW_SHIFT,
                "the early shift takes over from the day shift",
            )?;
        }
        history.identify_probes(round)?;
        history.run_round(round).await?;
    }
    progress.clear();
    history.reload(live, "the demo goes live, and runs faster than a real plant");
    history.engine.stop(&mut history.effects);
    history.record(EventKind::Stop { reason: "SIGTERM".into() });
    history.store.close().await;
    Ok(())
}

fn parse(plant: &Plant, edition: Edition) -> Result<Config> {
    Ok(config::parse(&plant.path, plant.config_text(edition).as_bytes(), Secrets::Need)?)
}

fn by(operator: &str, via: &str, comment: Option<&str>) -> Operation {
    Operation { operator: operator.into(), via: via.into(), comment: comment.map(String::from) }
}

fn at_panel(operator: &str) -> SignInDetail {
    SignInDetail {
        operator: Some(operator.into()),
        address: Some(PANEL_ADDRESS.into()),
        ..SignInDetail::default()
    }
}

fn decode(point: &Point, registers: &Registers) -> PointValue {
    let register = point.register().ok_or(Fault::new("not a register"))?;
    let words: Vec<u16> = registers
        .range(register.span.address..)
        .map(|(_, &word)| word)
        .take(register.span.count.into())
        .collect();
    point.decode(register, &words)
}

impl<'a> History<'a> {
    fn start(plant: &'a Plant, wall: WallTime) -> Result<Self> {
        let edition = Edition::FIRST;
        let config = parse(plant, edition)?;
        let (store, saved) = Store::open_without_maintenance(&config.data_dir)?;
        let now = Stamp { wall, mono: Duration::ZERO, suspect: false };
        let mut effects = Effects::default();
        let config_audit = ConfigAudit::start(&config, store.clone(), &saved, now, &mut effects);
        let engine = Engine::new(&config.engine, Saved(saved), clock::boot_id(), now, &mut effects);
        // At a speed of 0, only `advance` moves the model.
        let simulators = (0..CHAMBERS)
            .map(|index| Simulator::plant_chamber(index, 0.0))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            plant,
            edition,
            config,
            config_audit,
            engine,
            effects,
            store,
            simulators,
            now,
            rounds_left: 0,
        })
    }

    fn change_config(&mut self, edition: Edition, reason: &str) -> Result<()> {
        let config = parse(self.plant, edition)?;
        self.reload(&config, reason);
        self.config = config;
        self.edition = edition;
        Ok(())
    }

    fn reload(&mut self, config: &Config, reason: &str) {
        self.config_audit.record_reload(
            config,
            Some(by(REVIEWER, "cli", Some(reason))),
            self.now,
            &mut self.effects,
        );
        self.engine.reconfigure(&config.engine, self.now, &mut self.effects);
        self.dispatch();
    }

    /// Now and then the next place gets the probe that it still has today. Its old one is found to read high.
    fn identify_probes(&mut self, round: usize) -> Result<()> {
        for place in 0..PLANT_PLACES.len() {
            for chamber in 0..CHAMBERS {
                let swap_round = (place * CHAMBERS + chamber + 1) * ROUNDS_PER_SWAP;
                let is_swapped_later = (round + 1..=round + self.rounds_left).contains(&swap_round);
                let present = self.simulators[chamber].serial_number(PROBE_UNIT + place as u8);
                let old = present.replace("SIM", "OLD");
                let info = ProbeInfo {
                    product: Some(PRODUCT.into()),
                    serial_number: Some(if is_swapped_later { old.clone() } else { present }),
                    calibration_date: Some(CALIBRATION_DATE.into()),
                    ..ProbeInfo::default()
                };
                let device = plant::place_name(chamber, place).into();
                let answers =
                    ProbeAnswers { device, info, is_all_asked: true, has_told_settings: true };
                self.engine.take_answers(&answers, self.now, &mut self.effects);
                if round == swap_round {
                    let command = ProbeCommand::Calibrate {
                        serial_number: old,
                        date: Day::of(self.now.wall),
                        certificate: format!("C-{}", 4400 + round),
                        due: None,
                        reads: vec!["h2o2=+6%".parse().map_err(anyhow::Error::msg)?],
                        operator: REVIEWER.into(),
                        comment: None,
                    };
                    self.engine
                        .probe_command(&command, "cli", self.now, &mut self.effects)
                        .map_err(anyhow::Error::msg)?;
                }
            }
        }
        Ok(())
    }

    async fn run_round(&mut self, round: usize) -> Result<()> {
        let shift = self.edition.shift;
        if round % 11 == 5 {
            self.record(EventKind::SignInFailed(at_panel(shift)));
        }
        self.record(EventKind::SignIn(at_panel(shift)));
        for chamber in 0..CHAMBERS {
            let note = NoteCommand {
                action: None,
                chamber: plant::chamber_name(chamber),
                cycle: None,
                // A lot passes through several chambers.
                lot: Some(format!("L{}", 1000 + 2 * round + chamber % 2)),
                replaces: None,
                withdraw: None,
                load: Some("6 trays".into()),
                comment: None,
                operator: Some(shift.into()),
            };
            self.engine
                .note(&note, Operation::WEB, None, self.now, &mut self.effects)
                .map_err(anyhow::Error::msg)?;
        }
        if round % 20 == 10 {
            self.act(
                Action::Shelve,
                Some((&plant::place_name(0, 0), "near_saturation")),
                Some("the window's heater is being tested"),
            );
        }
        let mut ended = Vec::new();
        while ended.len() < CHAMBERS {
            self.poll_all()?;
            ended.extend(self.effects.events.iter().filter_map(|event| match &event.body {
                EventKind::CycleEnd(cycle) => Some(cycle.id),
                _ => None,
            }));
            self.dispatch();
        }
        self.act(Action::Ack, None, None);
        self.record(EventKind::SignOut(at_panel(shift)));
        self.store.flush().await;
        // The newest cycles await their review, and a few older ones were overlooked.
        if self.rounds_left >= 2 {
            self.record(EventKind::SignIn(at_panel(REVIEWER)));
            ended.into_iter().filter(|id| id % 37 != 0).try_for_each(|id| self.sign(id))?;
            self.record(EventKind::SignOut(at_panel(REVIEWER)));
        }
        Ok(())
    }

    /// Lets one interval pass, and polls every device.
    fn poll_all(&mut self) -> Result<()> {
        let interval = Duration::from_secs(self.edition.interval_s);
        self.now.wall = self.now.wall.plus(interval);
        self.now.mono += interval;
        for (chamber, (bus, simulator)) in
            self.config.buses.iter().zip(&self.simulators).enumerate()
        {
            simulator.advance(interval.as_secs_f64())?;
            for DeviceSettings { name, points, .. } in &bus.devices {
                let place = (0..PLANT_PLACES.len())
                    .find(|&place| plant::place_name(chamber, place) == **name);
                let registers = simulator
                    .registers(place.map_or(PLC_UNIT, |place| PROBE_UNIT + place as u8))?;
                let points = points.iter().map(|point| decode(point, &registers)).collect();
                let sample = Sample {
                    device: name.clone(),
                    at: self.now,
                    due: self.now.mono,
                    points,
                    is_unidentified: false,
                };
                self.engine.sample(&sample, &mut self.effects);
            }
        }
        self.engine.tick(self.now, &mut self.effects);
        Ok(())
    }

    fn act(&mut self, action: Action, alarm: Option<(&str, &str)>, comment: Option<&str>) {
        let command = AlarmCommand {
            action,
            channel: alarm.map(|(channel, _)| channel.into()),
            rule: alarm.map(|(_, rule)| rule.into()),
            operator: Some(self.edition.shift.into()),
            comment: comment.map(String::from),
            duration: (action == Action::Shelve).then(|| "15min".into()),
        };
        // It is no fault if no alarm awaits the action.
        let _ = self.engine.command(&command, Operation::WEB, self.now, &mut self.effects);
    }

    fn sign(&mut self, id: u64) -> Result<()> {
        let recorded =
            self.store.read(|reader| reader.cycle(id)).context("cannot read the history")?;
        let recorded = recorded.ok_or_else(|| {
            anyhow!("cannot write the history into {}", self.store.path().display())
        })?;
        let has_passed = recorded.cycle.verdict == Some(Verdict::Pass);
        let signature = Signature {
            by: by(
                REVIEWER,
                Operation::WEB,
                (!has_passed).then_some("the load was packed too close; run it again"),
            ),
            full_name: None,
            meaning: if has_passed { Meaning::Approved } else { Meaning::Rejected },
            cycle_hash: recorded.hash,
            notes: recorded.cycle.notes().len(),
        };
        self.record(EventKind::CycleSigned { id, channel: recorded.cycle.channel, signature });
        Ok(())
    }

    fn record(&mut self, event: EventKind) {
        self.effects.events.push(Timed::new(self.now, event));
        self.dispatch();
    }

    fn dispatch(&mut self) {
        let Effects { readings, events, saves, .. } = std::mem::take(&mut self.effects);
        if self.rounds_left < ROUNDS_WITH_READINGS {
            for reading in readings {
                self.store.add_reading(&reading);
            }
        }
        self.store.add_events(events, saves.into_iter().map(|save| (save.key, save.json)));
    }
}
