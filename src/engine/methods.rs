//! Says how each of a chamber's inputs is measured, so that a change in mid-cycle is noticed.
//!
//! A method is a fingerprint of every setting that bears on an input's value or on trust in it.
//! Settings that only affect the transport, such as `timeout` and `baud`, are not part of it.

use std::collections::BTreeMap;
use std::fmt::Debug;

use sha2::{Digest, Sha256};

use super::{ChamberSettings, ChannelSettings, ProbeFault, Quantity, Role};

/// Returns a short text that differs if the settings do. Another release may give another text for
/// the same settings, which counts as a change.
pub fn fingerprint(settings: &impl Debug) -> String {
    hex::encode(&Sha256::digest(format!("{settings:?}"))[..8])
}

/// Returns each fingerprint under the words for what it covers, such as "how inlet's h2o2 is
/// measured".
pub fn of_chamber<'a>(
    chamber: &ChamberSettings,
    members: impl Iterator<Item = &'a ChannelSettings>,
) -> BTreeMap<String, String> {
    let mut methods = BTreeMap::new();
    if let Some(point) = chamber.marker.as_ref().and_then(|marker| marker.point()) {
        methods.insert("how the marker is read".into(), point.method.clone());
    }
    for ChannelSettings { name, derivation, bindings, rules, .. } in members {
        for binding in bindings.iter().filter(|binding| binding.role != Role::Signal) {
            if let Some(point) = binding.point() {
                let subject = format!("how {name}'s {} is measured", binding.name);
                methods.insert(subject, point.method.clone());
            }
        }
        let sums = (derivation.basis, derivation.model);
        methods.insert(format!("how {name}'s fields are derived"), fingerprint(&sums));
        if !derivation.tolerances.is_empty() {
            methods.insert(format!("{name}'s tolerance"), fingerprint(&derivation.tolerances));
        }
        for rule in rules {
            if rule.is_comparison() || rule.quantity == Quantity::Probe(ProbeFault::Settings) {
                let check = (rule.limit, rule.deadband, rule.on_delay, rule.is_configured);
                methods.insert(format!("{name}'s check {}", rule.name), fingerprint(&check));
            }
        }
    }
    methods
}
