//! The steps of `scripts/matrix`, which runs each where its driver is, and passes
//! its settings in variables named `MATRIX_*`.

use super::sample;
use crate::support::*;
use std::path::PathBuf;

fn setting(name: &str) -> String {
    std::env::var(format!("MATRIX_{name}")).expect("scripts/matrix runs this step")
}

fn filesystem(role: &str) -> Fs {
    let name = setting(role);
    serde_json::from_value((name[..1].to_uppercase() + &name[1..]).into()).expect("a known type")
}

fn path(name: &str) -> PathBuf {
    setting(name).into()
}

#[test]
#[ignore = "a step of scripts/matrix"]
fn make_source() {
    let percent = setting("PERCENT").parse().unwrap();
    let source = filesystem("SOURCE");
    // With two copies of its metadata, a small btrfs cannot get so full.
    let options: &[&str] = if source == Fs::Btrfs { &["-m", "single"] } else { &[] };
    sample::make(source, &path("DEVICE"), options, percent).save_without_blocks(&path("FOLDER"));
}

#[test]
#[ignore = "a step of scripts/matrix"]
fn judge_undo() {
    let original = Original::load_without_blocks(&path("FOLDER"));
    original.with_blocks_of(&path("FOLDER").join("image")).assert_same_blocks(&path("DEVICE"));
}

#[test]
#[ignore = "a step of scripts/matrix"]
fn judge_target() {
    let original = Original::load_without_blocks(&path("FOLDER"));
    sample::assert_converted(
        &original,
        filesystem("SOURCE"),
        filesystem("TARGET"),
        &path("DEVICE"),
    );
}
