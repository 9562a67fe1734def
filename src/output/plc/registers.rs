//! The registers' values. One request is answered within one step of the engine, and so from one snapshot.

use super::map::{self, Block, Item, Map, Subject};
use crate::acquire::ByteOrder;
use crate::control::EngineView;
use crate::engine::Engine;
use crate::model::{
    AlarmStatus, ChamberStatus, ChannelStatus, Keyword, LimitKind, Prospect, Quality, Severity,
    Verdict,
};

const MISSING: i16 = i16::MIN;

enum Value {
    Word(u16),
    Long(u32),
    Float(Option<f32>),
}

impl Map {
    /// `None` if any of the addresses lies in no block.
    pub fn read(&self, first: u16, count: u16, view: &EngineView<'_>) -> Option<Vec<u16>> {
        let (mut words, end) = (Vec::new(), u32::from(first) + u32::from(count));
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
        block: &Block,
        EngineView { engine, ticks, now }: &EngineView<'_>,
    ) -> Vec<u16> {
        let value_of: Box<dyn Fn(Item) -> Value> = match block.subject {
            Subject::Gateway => Box::new(|item| of_gateway(item, engine, *ticks)),
            Subject::Channel(index) => {
                let (status, alarms) = engine.channel_with_alarms(index, *now);
                Box::new(move |item| of_channel(item, &status, &alarms))
            }
            Subject::Chamber(index) => {
                let (status, phase) = engine.chamber_with_phase(index, *now);
                let alarms = bits(&map::CHAMBER_RULES, engine.active_chamber_alarms(index));
                Box::new(move |item| of_chamber(item, &status, phase, alarms))
            }
        };
        let mut words = vec![0; block.subject.length().into()];
        for (offset, item) in block.subject.items() {
            let place = &mut words[usize::from(offset)..];
            match value_of(item) {
                Value::Word(word) => place[0] = word,
                Value::Long(bits) => place[..2].copy_from_slice(&self.split(bits)),
                Value::Float(value) => {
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

fn of_gateway(item: Item, engine: &Engine, heartbeat: u16) -> Value {
    match item {
        Item::Version => Value::Word(map::VERSION),
        Item::Heartbeat => Value::Word(heartbeat),
        Item::GatewayAlarms(word) => {
            let faults = map::gateway_alarm_words().nth(word).unwrap_or_default();
            let bit = |alarm: &AlarmStatus| faults.iter().position(|it| it.name() == &*alarm.rule);
            Value::Word(engine.active_gateway_alarms().filter_map(bit).map(|bit| 1 << bit).sum())
        }
        _ => Value::Float(Some(map::TEST_FLOAT)),
    }
}

fn bits<'a>(rules: &[&str], active: impl Iterator<Item = &'a AlarmStatus>) -> u16 {
    let place = |alarm: &AlarmStatus| rules.iter().position(|it| *it == &*alarm.rule);
    active.fold(0, |all, alarm| all | 1 << place(alarm).unwrap_or(rules.len()))
}

/// `alarms` are those that are active.
fn of_channel(item: Item, status: &ChannelStatus, alarms: &[&AlarmStatus]) -> Value {
    let fresh = status.reading.as_ref().filter(|_| !status.stale);
    let value = |field| fresh.and_then(|reading| reading.values.get(field));
    Value::Word(match item {
        Item::Float(field) => return Value::Float(value(field)),
        Item::Scaled(field, factor) => value(field)
            .map_or(MISSING, |it| ((it * factor).round() as i16).max(MISSING + 1))
            as u16,
        Item::IsOk => u16::from(
            fresh.is_some_and(|it| it.quality == Quality::Good)
                && status.is_identified
                && alarms.iter().all(|it| it.severity == Severity::Info),
        ),
        Item::Quality => fresh.map_or(3, |reading| reading.quality as u16),
        Item::Alarms => bits(&map::RULES, alarms.iter().copied()),
        _ => status.age.and_then(|age| (age.as_millis() / 100).try_into().ok()).unwrap_or(u16::MAX),
    })
}

fn of_chamber(item: Item, status: &ChamberStatus, phase: i64, alarms: u16) -> Value {
    let (cycle, last) = (status.cycle.as_ref(), status.last.as_ref());
    let held = || {
        let limits = cycle?.recipe.as_ref()?.limits.iter();
        let (_, progress) = limits.zip(&cycle?.progress).find(|it| it.0.kind == LimitKind::Hold)?;
        Some(progress.value.unwrap_or(0.0) as f32)
    };
    match item {
        Item::CycleId => Value::Long(cycle.map_or(0, |it| it.id as u32)),
        Item::ChamberAlarms => Value::Word(alarms),
        Item::Phase => Value::Word(phase as u16),
        Item::CanPass => Value::Word(
            cycle
                .is_some_and(|it| {
                    !it.progress.is_empty()
                        && it.progress.iter().all(|it| it.state != Prospect::Lost)
                })
                .into(),
        ),
        Item::Dose => Value::Float(cycle.map(|it| it.dose_ppm_min as f32)),
        Item::Hold => Value::Float(held()),
        Item::LastId => Value::Long(last.map_or(0, |it| it.id as u32)),
        _ => Value::Word(last.map_or(0, |it| match it.verdict {
            Verdict::Pass => 1,
            Verdict::Fail => 2,
            Verdict::Incomplete => 3,
        })),
    }
}
