//! Imports between the top modules run one way.

use std::path::Path;

use crate::support::repository;

/// Lowest first. A module may use only those on the floors below its own.
const FLOORS: [&[&str]; 9] = [
    &["core", "net", "text_file", "worker"],
    &["demo_plant", "model"],
    &["clock", "engine", "testing"],
    &["acquire", "import", "store"],
    &["control", "judge", "report"],
    &["output", "web"],
    &["config"],
    &["daemon", "simulation"],
    &["cli"],
];

fn floor(module: &str) -> Option<usize> {
    FLOORS.iter().position(|floor| floor.contains(&module))
}

/// The top modules that a file names outside its tests.
fn used_in(source: &str) -> Vec<&str> {
    let product = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut used = Vec::new();
    for path in product.split("crate::").skip(1) {
        let items = match path.strip_prefix('{') {
            Some(group) => group.split(';').next().unwrap().split(',').collect(),
            None => vec![path],
        };
        used.extend(items.into_iter().filter_map(|item| {
            item.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next()
        }));
    }
    used.retain(|name| floor(name).is_some());
    used
}

fn check(module: &str, path: &Path) {
    let name = path.file_name().unwrap().to_str().unwrap();
    if name.ends_with("tests.rs") || name == "test_rig.rs" {
        return;
    }
    if path.is_dir() {
        path.read_dir().unwrap().for_each(|entry| check(module, &entry.unwrap().path()));
    } else if name.ends_with(".rs") {
        let own = floor(module).unwrap_or_else(|| panic!("give `{module}` a floor"));
        for used in used_in(&std::fs::read_to_string(path).unwrap()) {
            assert!(used == module || floor(used) < Some(own), "{} uses `{used}`", path.display());
        }
    }
}

#[test]
fn each_module_uses_only_those_below_it() {
    assert_eq!(
        used_in("use crate::web::api;\nuse crate::{clock, lock, store};"),
        ["web", "clock", "store"]
    );
    for entry in repository("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if !["lib", "main"].contains(&module) {
            check(module, &path);
        }
    }
}
