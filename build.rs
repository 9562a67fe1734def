//! Has the linker put the code that the daemon runs in one place, and pack what the loader reads.
//!
//! Linux maps a program 64 KiB at a time, so code that never runs is resident if it lies near some
//! that does. A name that the script no longer matches costs a little memory, and nothing else.

use std::env::var;
use std::process::Command;

const SCRIPT: &str = "packaging/hot-code.ld";

fn main() {
    println!("cargo::rerun-if-changed={SCRIPT}");
    let setting = |name| var(name).unwrap_or_default();
    // GNU ld and LLD can add to their layout, but gold and mold cannot.
    let linking = setting("CARGO_ENCODED_RUSTFLAGS") + &setting("RUSTC_LINKER");
    let is_usual_linker = !linking.contains("mold") && !linking.contains("gold");
    if setting("PROFILE") == "release"
        && setting("CARGO_CFG_TARGET_OS") == "linux"
        && is_usual_linker
    {
        println!("cargo::rustc-link-arg-bins=-T{}/{SCRIPT}", setting("CARGO_MANIFEST_DIR"));
        // A linker that does not know this only warns.
        if setting("HOST") == setting("TARGET") && glibc().is_some_and(|it| it >= (2, 36)) {
            println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
        }
    }
}

fn glibc() -> Option<(u32, u32)> {
    let answer = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?.stdout;
    let mut numbers = str::from_utf8(&answer).ok()?.trim().strip_prefix("glibc ")?.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}
