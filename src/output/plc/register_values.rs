//! Works out the values of the Modbus server's registers, such as a channel's `ok` permissive.
//!
//! One request is answered between two steps of the engine, so all its values are of one moment.

use super::register_map::{self, BlockOwner, RegisterBlock, RegisterKind, RegisterMap};
use crate::acquire::ByteOrder;
use crate::control::EngineView;
use crate::engine::Engine;
use crate::model::{
    AlarmStatus, ChamberStatus, ChannelStatus, Keyword, LimitKind, ProgressState, Quality,
    Severity, Verdict,
};

const MISSING: i16 = i16::MIN;

enum RegisterValue {
    Word(u16),
    Long(u32),
    Float(Option<f32>),
}

impl RegisterMap {
    /// `None` if any of the addresses lies in no block.
    pub fn read(&self, first: u16, count: u16, view: &EngineView<'_>) -> Option<Vec<u16>> {
        let mut words = Vec::new();
        let end = u32::from(first) + u32::from(count);
        while words.len() < count.into() {
            let next = u32::from(first) + words.len() as u32;
            let block = self.blocks.iter().find(|block| block.addresses().contains(&next))?;
            let own = self.words_of(block, view).into_iter().zip(block.addresses());
            words.extend(own.filter(|it| (next..end).contains(&it.1)).map(|it| it.0));
        }
        Some(words)
    }

    fn words_of(
        &self,
        block: &RegisterBlock,
        EngineView { engine, ticks, now }: &EngineView<'_>,
    ) -> Vec<u16> {
        let value_of: Box<dyn Fn(RegisterKind) -> RegisterValue> = match block.owner {
            BlockOwner::Gateway => Box::new(|item| of_gateway(item, engine, *ticks)),
            BlockOwner::Channel(index) => {
                let (status, alarms) = engine.channel_with_alarms(index, *now);
                Box::new(move |item| of_channel(item, &status, &alarms))
            }
            BlockOwner::Chamber(index) => {
                let (status, phase) = engine.chamber_with_phase(index, *now);
                let alarms =
                    bits(&register_map::CHAMBER_RULES, engine.active_chamber_alarms(index));
                Box::new(move |item| of_chamber(item, &status, phase, alarms))
            }
        };
        let mut words = vec![0; block.owner.length().into()];
        for (offset, item) in block.owner.items() {
            let place = &mut words[usize::from(offset)..];
            match value_of(item) {
                RegisterValue::Word(word) => place[0] = word,
                RegisterValue::Long(bits) => place[..2].copy_from_slice(&self.split(bits)),
                RegisterValue::Float(value) => {
                    place[..2].copy_from_slice(&self.split(value.unwrap_or(f32::NAN).to_bits()))
                }
            }
        }
        words
    }

    fn split(&self, bits: u32) -> [u16; 2] {
        let [a, b, c, d] = bits.to_be_bytes();
        let words = match self.order {
            ByteOrder::Abcd => [[a, b], [c, d]],
            ByteOrder::Cdab => [[c, d], [a, b]],
            ByteOrder::Badc => [[b, a], [d, c]],
            ByteOrder::Dcba => [[d, c], [b, a]],
        };
        words.map(u16::from_be_bytes)
    }
}

fn of_gateway(item: RegisterKind, engine: &Engine, heartbeat: u16) -> RegisterValue {
    match item {
        RegisterKind::Version => RegisterValue::Word(register_map::VERSION),
        RegisterKind::Heartbeat => RegisterValue::Word(heartbeat),
        RegisterKind::GatewayAlarms(word) => {
            let faults = register_map::gateway_alarm_words().nth(word).unwrap_or_default();
            let bit = |alarm: &AlarmStatus| faults.iter().position(|it| it.name() == &*alarm.rule);
            RegisterValue::Word(
                engine.active_gateway_alarms().filter_map(bit).map(|bit| 1 << bit).sum(),
            )
        }
        _ => RegisterValue::Float(Some(register_map::TEST_FLOAT)),
    }
}

fn bits<'a>(rules: &[&str], active: impl Iterator<Item = &'a AlarmStatus>) -> u16 {
    let place = |alarm: &AlarmStatus| rules.iter().position(|it| *it == &*alarm.rule);
    active.fold(0, |all, alarm| all | 1 << place(alarm).unwrap_or(rules.len()))
}

/// `alarms` are those that are active.
fn of_channel(
    item: RegisterKind,
    status: &ChannelStatus,
    alarms: &[&AlarmStatus],
) -> RegisterValue {
    let fresh = status.reading.as_ref().filter(|_| !status.stale);
    let value = |field| fresh.and_then(|reading| reading.values.get(field));
    RegisterValue::Word(match item {
        RegisterKind::Float(field) => return RegisterValue::Float(value(field)),
        RegisterKind::Scaled(field, factor) => value(field)
            .map_or(MISSING, |it| ((it * factor).round() as i16).max(MISSING + 1))
            as u16,
        RegisterKind::IsOk => u16::from(
            fresh.is_some_and(|it| it.quality == Quality::Good)
                && status.is_identified
                && alarms.iter().all(|it| it.severity == Severity::Info),
        ),
        RegisterKind::Quality => fresh.map_or(3, |reading| reading.quality as u16),
        RegisterKind::Alarms => bits(&register_map::RULES, alarms.iter().copied()),
        _ => status.age.and_then(|age| (age.as_millis() / 100).try_into().ok()).unwrap_or(u16::MAX),
    })
}

fn of_chamber(
    item: RegisterKind,
    status: &ChamberStatus,
    phase: i64,
    alarms: u16,
) -> RegisterValue {
    let cycle = status.cycle.as_ref();
    let last = status.last.as_ref();
    let held = || {
        let limits = cycle?.recipe.as_ref()?.limits.iter();
        let (_, progress) = limits.zip(&cycle?.progress).find(|it| it.0.kind == LimitKind::Hold)?;
        Some(progress.value.unwrap_or(0.0) as f32)
    };
    match item {
        RegisterKind::CycleId => RegisterValue::Long(cycle.map_or(0, |it| it.id as u32)),
        RegisterKind::ChamberAlarms => RegisterValue::Word(alarms),
        RegisterKind::Phase => RegisterValue::Word(phase as u16),
        RegisterKind::CanPass => RegisterValue::Word(
            cycle
                .is_some_and(|it| {
                    !it.progress.is_empty()
                        && it.progress.iter().all(|it| it.state != ProgressState::Lost)
                })
                .into(),
        ),
        RegisterKind::Dose => RegisterValue::Float(cycle.map(|it| it.dose_ppm_min as f32)),
        RegisterKind::Hold => RegisterValue::Float(held()),
        RegisterKind::LastId => RegisterValue::Long(last.map_or(0, |it| it.id as u32)),
        _ => RegisterValue::Word(last.map_or(0, |it| match it.verdict {
            Verdict::Pass => 1,
            Verdict::Fail => 2,
            Verdict::Incomplete => 3,
        })),
    }
}
