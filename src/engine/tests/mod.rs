//! The contract of an engine, checked on both through real block devices.

mod contract;
mod rig;

use super::Choice;
use std::path::Path;
use std::process::Command;

#[test]
fn the_user_engine_keeps_the_contract() {
    contract::check(Choice::User);
}

/// On a kernel without device-mapper this test runs itself in the guest.
#[test]
fn the_dm_engine_keeps_the_contract() {
    if std::env::var_os("FSXFORM_GUEST").is_some() || Choice::Dm.kernel().is_ok() {
        return contract::check(Choice::Dm);
    }
    let guest = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/guest-run"))
        .args(["--", "env", "FSXFORM_GUEST=1"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", "--nocapture", "engine::tests::the_dm_engine_keeps_the_contract"])
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[guest.stdout, guest.stderr].concat()).into_owned();
    assert!(guest.status.success() && said.contains("1 passed"), "in the guest:\n{said}");
    println!("{said}");
}
