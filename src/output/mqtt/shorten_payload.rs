//! Shortens a JSON payload to fit a broker's size limit, by leaving out its longest members.
//! The whole record stays in the store.

use serde_json::{Map, Value};

/// A message without these would mislead, or mean nothing.
const ESSENTIAL: [&str; 16] = [
    "gateway",
    "time",
    "time_suspect",
    "seq",
    "type",
    "channel",
    "quality",
    "rule",
    "severity",
    "state",
    "active",
    "change",
    "id",
    "verdict",
    "critical_alarms",
    "shortened",
];
/// These go only after all the others, from the right.
const LAST_TO_GO: [&str; 2] = ["values", "hash"];
const ESSENTIAL_VALUES: [&str; 2] = ["coldest_rs_pct", "h2o2_ppm"];

/// As much as fits in `shares`; or else, as little as can be. `None` if it is no JSON object.
pub fn shorten(payload: &[u8], shares: usize) -> Option<Vec<u8>> {
    let mut object: Map<String, Value> = serde_json::from_slice(payload).ok()?;
    object.insert("shortened".into(), true.into());
    loop {
        let bytes = serde_json::to_vec(&object).ok()?;
        if bytes.len() <= shares || !cut(&mut object, bytes.len() - shares) {
            return Some(bytes);
        }
    }
}

/// Takes from the largest member that can be spared. False if there is none.
fn cut(object: &mut Map<String, Value>, excess: usize) -> bool {
    let spare = object.iter().filter(|(key, _)| {
        !ESSENTIAL.contains(&key.as_str()) && !LAST_TO_GO.contains(&key.as_str())
    });
    let largest = spare.max_by_key(|(key, value)| key.len() + value.to_string().len());
    let Some(key) = largest.map(|(key, _)| key.clone()) else {
        return object.shift_remove("hash").is_some() || cut_values(object).is_some();
    };
    match &mut object[&key] {
        // Only prose is long enough to be worth its beginning.
        Value::String(text) if text.len() > excess + 80 => {
            text.truncate(text.floor_char_boundary(text.len() - excess - '…'.len_utf8()));
            text.push('…');
        }
        _ => drop(object.shift_remove(&key)),
    }
    true
}

fn cut_values(object: &mut Map<String, Value>) -> Option<Value> {
    let values = object.get_mut("values")?.as_object_mut()?;
    let last = values.keys().rfind(|key| !ESSENTIAL_VALUES.contains(&key.as_str()))?.clone();
    values.shift_remove(&last)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn at_any_size_the_essentials_stay_and_all_else_that_stays_is_unchanged_or_marked() {
        let whole = json!({"seq": 7, "verdict": "fail", "reason": "é\"".repeat(90), "checks": [1, 2, 3], "hash": "ab",
            "values": {"rh_pct": 42.0, "coldest_rs_pct": 92.3438, "n": 1.0}});
        let least = json!({"seq": 7, "verdict": "fail", "values": {"coldest_rs_pct": 92.3438}, "shortened": true});
        for shares in 0..whole.to_string().len() {
            let bytes = shorten(whole.to_string().as_bytes(), shares).unwrap();
            let short: Value = serde_json::from_slice(&bytes).unwrap();
            assert!(bytes.len() <= shares || short == least, "{shares}");
            assert!(short["seq"] == 7 && short["verdict"] == "fail" && short["shortened"] == true);
            assert!(short["reason"].as_str().is_none_or(|text| text.ends_with('…')));
        }
    }
}
