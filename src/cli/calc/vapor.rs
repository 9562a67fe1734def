//! `peroxd calc vapor` derives every field of a vapour from the given inputs, as a channel would.

use anyhow::Result;

use super::ResultTable;
use crate::cli::input_flags::InputFlags;
use crate::cli::usage;
use crate::core::unit::{Measure, Unit};
use crate::core::{Formula, Pressure};
use crate::engine::{Basis, Derivation, Input, Inputs, Slot};
use crate::model::{Field, FieldSet, Keyword, Values};

/// 0 °F is 17.78 K below the metric zero, and a Btu/lb is 2.326 kJ/kg.
const DRY_AIR_AT_ZERO_FAHRENHEIT: f64 = -1.006 * 32.0 / 1.8;
const KJ_KG_PER_BTU_LB: f64 = 2.326;
const GRAINS_PER_POUND: f64 = 7000.0;

#[derive(clap::Args)]
pub struct Arguments {
    /// Also give the dew point after compressing or expanding the gas to this pressure
    #[arg(long, visible_alias = "to-pressure", allow_hyphen_values = true, value_name = "PRESSURE", value_parser = super::pressure)]
    at_pressure: Option<Pressure>,
    /// Also give °F, psia, gr/ft³, gr/lb and Btu/lb
    #[arg(long)]
    imperial: bool,
    #[command(flatten)]
    inputs: InputFlags,
}

pub(super) fn calculate(arguments: &Arguments) -> Result<ResultTable> {
    let flags = &arguments.inputs;
    let mut inputs = Inputs::default();
    let read = |input: Input, flag: &str, text| {
        input
            .check_spelling(text)
            .and_then(|()| Measure::parse(text, Some(input.usual_unit())))
            .map_err(|error| usage(format!("{flag}: {error}")))
    };
    let offered: Vec<Input> =
        Input::ALL.iter().copied().filter(|&input| flags.get(input).is_some()).collect();
    inputs.set(Slot::Input(Input::Pressure), Some(hectopascals(Pressure::STANDARD)));
    for &input in &offered {
        inputs.set(
            Slot::Input(input),
            flags.get(input).map(|text| read(input, &input.flag(), text)).transpose()?,
        );
    }
    inputs.surfaces = flags
        .surfaces
        .iter()
        .map(|text| read(Input::Temperature, "--surface", text).map(Some))
        .collect::<Result<_>>()?;
    let derivation = flags.derivation(
        Basis::choose(&offered, Input::flag).map_err(usage)?,
        !flags.surfaces.is_empty(),
        FieldSet::ALL,
        false,
    )?;
    let values = derive(&derivation, &inputs)?;

    let mut results = ResultTable::default();
    for (field, value) in values.iter() {
        results.field(field, exact(value));
    }
    if let Some(total) = arguments.at_pressure {
        add_other_pressure(&mut results, &derivation, &values, total)?;
    }
    if arguments.imperial {
        add_imperial(&mut results);
    }
    let below = |field, limit| values.get(field).is_some_and(|value| value < limit);
    let notes = [
        (
            values.get(Field::ColdestRs).is_some_and(|rs| rs >= 100.0),
            "The vapour is saturated: it condenses.",
        ),
        (
            below(Field::MixtureDewPoint, 0.0),
            "A mixture dew point below 0 °C is over supercooled liquid, which is an extrapolation.",
        ),
        (
            values.get(Field::Temperature).is_some_and(|celsius| celsius > 100.0),
            "Above 100 °C the equation for water is an extrapolation.",
        ),
        (
            derivation.model.formula == Formula::Magnus && below(Field::FrostPoint, -65.0),
            "The Magnus formula's accuracy is stated only down to -65 °C.",
        ),
    ];
    results.notes.extend(notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)));
    Ok(results)
}

fn hectopascals(pressure: Pressure) -> Measure {
    Measure { value: pressure.hectopascals(), unit: Unit::HECTOPASCAL }
}

/// The decimal that the 32-bit value prints as, so that sums with it leave no stray digits.
fn exact(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(value.into())
}

fn derive(derivation: &Derivation, inputs: &Inputs) -> Result<Values> {
    let derived = derivation.derive(inputs);
    let describe =
        |(slot, reason): &(Slot, String)| format!("--{}: {reason}", slot.name().replace('_', "-"));
    if derived.refused.is_empty() {
        Ok(derived.values)
    } else {
        Err(usage(derived.refused.iter().map(describe).collect::<Vec<_>>().join("\n")))
    }
}

/// The shares by volume stay the same; nothing is taken to have condensed on the way.
fn add_other_pressure(
    results: &mut ResultTable,
    derivation: &Derivation,
    values: &Values,
    total: Pressure,
) -> Result<()> {
    let mut inputs = Inputs::default();
    inputs.set(Slot::Input(Input::Pressure), Some(hectopascals(total)));
    for input in [Input::H2o, Input::H2o2] {
        inputs.set(
            Slot::Input(input),
            values.get(input.field()).map(|ppm| Measure { value: ppm.into(), unit: Unit::PPM }),
        );
    }
    let basis = Basis {
        water: Some(Input::H2o),
        peroxide: derivation.basis.peroxide.and(Some(Input::H2o2)),
        has_temperature: false,
        has_probe_rs: false,
    };
    let there = derive(&Derivation { basis, tolerances: Vec::new(), ..*derivation }, &inputs)?;
    results.add("at_pressure_hpa", "The other pressure, absolute", total.hectopascals(), "hPa");
    for field in [Field::DewPoint, Field::FrostPoint, Field::MixtureDewPoint] {
        let key = format!("at_pressure_{field}");
        let label = format!("{} at that pressure", field.label());
        results.add(&key, &label, there.get(field).map(exact), field.unit());
    }
    Ok(())
}

fn add_imperial(results: &mut ResultTable) {
    let express = |unit: &str, base: f64| Unit::parse(unit).ok().map(|unit| unit.express(base));
    for index in 0..results.rows.len() {
        let row = &results.rows[index];
        let (metric, imperial, value, unit) = match (row.unit, row.value) {
            ("°C", celsius) => ("_c", "_f", express("F", celsius), "°F"),
            ("hPa", hectopascals) => {
                ("_hpa", "_psia", express("psia", hectopascals * 100.0), "psia")
            }
            ("g/m³", grams) => ("_g_m3", "_gr_ft3", express("gr/ft3", grams), "gr/ft³"),
            ("mg/m³", milligrams) => {
                ("_mg_m3", "_gr_ft3", express("gr/ft3", milligrams / 1e3), "gr/ft³")
            }
            ("g/kg", grams) => ("_g_kg", "_gr_lb", Some(grams / 1e3 * GRAINS_PER_POUND), "gr/lb"),
            ("kJ/kg", enthalpy) => (
                "_kj_kg",
                "_btu_lb",
                Some((enthalpy - DRY_AIR_AT_ZERO_FAHRENHEIT) / KJ_KG_PER_BTU_LB),
                "Btu/lb",
            ),
            _ => continue,
        };
        let key = format!("{}{imperial}", row.key.trim_end_matches(metric));
        let label = row.label.clone();
        results.add(&key, &label, value, unit);
    }
}
