//! `fsxform-restore` as a program: its users, signals and streams.

use super::restore_signalled;
use crate::support::*;
use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

const NOBODY: u32 = 65534;

/// A copy of the kept image, whose conversion was cut short.
fn interrupted_image(scratch: &Scratch) -> PathBuf {
    let image = scratch.join("interrupted.img");
    fs::copy(repository("tests/fixtures/log-v1.img"), &image).unwrap();
    image
}

#[test]
fn an_image_needs_no_root() {
    let scratch = Scratch::new();
    let (image, program) = (interrupted_image(&scratch), scratch.join("fsxform-restore"));
    run!("install", *RESTORE, program);
    let as_nobody = || Outcome::of(command!(program, image, "--json").uid(NOBODY).gid(NOBODY));
    as_nobody().refused().says("Permission denied");
    chown(&image, Some(NOBODY), None).unwrap();
    assert_eq!(as_nobody().success().json()["result"], "restored");
    assert_eq!(as_nobody().success().json()["result"], "no-log");
}

#[test]
fn sigint_and_sigterm_stop_it_but_a_hang_up_and_closed_streams_do_not() {
    let scratch = Scratch::new();
    let image = interrupted_image(&scratch);
    let signalled = |signal| restore_signalled(signal, 1, &image);
    for signal in ["INT", "TERM"] {
        Outcome::of(&mut signalled(signal)).exits(1).says(&format!("SIG{signal}")).says("again");
        assert_eq!(state(&image), "restoring");
    }
    Outcome::of(&mut signalled("HUP")).success();
    let restored = fs::read(&image).unwrap();

    interrupted_image(&scratch);
    run!("sh", "-c", r#""$0" --dump "$1" >/dev/full && exec "$0" "$1" >&- 2>&-"#, *RESTORE, image);
    assert!(fs::read(&image).unwrap() == restored && state(&image) == "clean");
}

#[test]
fn a_boot_script_can_call_it_on_a_mounted_or_converted_device() {
    let (disk, original) = sample_ext4(32 * MIB);
    let uuid = format!("UUID={}", blkid(disk.path(), "UUID"));
    let mount = Fs::Ext4.mount_read_only(disk.path());
    restore(&uuid, &[]).success().says("no log").never_says("--scan");
    drop(mount);

    fsxform("convert", disk.path(), &["--to", "ext4"]).success();
    assert_unchanged(disk.path(), || {
        restore(&uuid, &["--if-interrupted"]).success().says("left alone")
    });
    restore(&disk.image, &[]).refused().says("in use by /dev/loop");
    restore(&uuid, &[]).success();
    original.assert_restored(disk.path());
    restore("LABEL=no such \"label\"", &[]).refused().says("no device has");
}
