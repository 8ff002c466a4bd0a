//! Most data stays where it is, and the result is an ordinary filesystem all the same.

use crate::support::*;
use std::fs;
use std::path::Path;

/// By the device's own counter.
fn bytes_written(device: &Path) -> u64 {
    let stat = Path::new("/sys/block").join(device.file_name().unwrap()).join("stat");
    let counters = fs::read_to_string(stat).unwrap();
    counters.split_whitespace().nth(6).unwrap().parse::<u64>().unwrap() * 512
}

/// One line for each extent of each file.
fn extents(root: &Path) -> Vec<String> {
    let listing = run!("find", root, "-type", "f", "-exec", "filefrag", "-v", "{}", "+");
    listing.lines().filter(|line| line.contains("..")).map(String::from).collect()
}

fn bytes_used(root: &Path) -> u64 {
    let status = nix::sys::statvfs::statvfs(root).unwrap();
    (status.blocks() - status.blocks_free()) * status.fragment_size()
}

fn data_stays(source: Fs, target: Fs, most_written: f64) {
    let disk = Disk::new(1536 * MIB);
    let original = Original::make(source, disk.path(), &[], |root| {
        for index in 0..3000 {
            fill::file(&root.join(index.to_string()), index * 7919 % 60_000);
        }
        fill::to_percent(root, 75, 20 * MIB);
    });
    let mount = source.mount_read_only(disk.path());
    let (used, extents_before) = (bytes_used(mount.path()), extents(mount.path()).len());
    drop(mount);

    let options = ["--to", target.name(), "--json"];
    let predicted =
        fsxform("plan", disk.path(), &options).success().json()["bytes_to_move"].clone();
    let before = bytes_written(disk.path());
    let result = fsxform("convert", disk.path(), &options).success().never_says("in place").json();
    fsxform("commit", disk.path(), &[]).success();
    let written = (bytes_written(disk.path()) - before) as f64 / used as f64;
    assert!(written < most_written, "{written} bytes were written for each in use");
    let error = predicted.as_f64().unwrap() / result["bytes_moved"].as_f64().unwrap();
    assert!((0.5..2.0).contains(&error), "the plan was off by a factor of {error}");

    let mount = target.mount_read_only(disk.path());
    let after = extents(mount.path());
    assert!(
        after.len() < extents_before * 21 / 20,
        "{extents_before} extents became {}",
        after.len()
    );
    assert_eq!(after.iter().find(|extent| extent.contains("shared")), None);
    assert!(bytes_used(mount.path()) < used + 100 * MIB, "space is pinned");
    drop(mount);
    original.assert_converted(target, disk.path(), &[]);
}

#[test]
fn data_stays_from_ext4_to_xfs() {
    data_stays(Fs::Ext4, Fs::Xfs, 0.2);
}

#[test]
fn data_stays_from_xfs_to_ext4() {
    data_stays(Fs::Xfs, Fs::Ext4, 0.2);
}

#[test]
fn data_stays_from_ext4_to_btrfs() {
    data_stays(Fs::Ext4, Fs::Btrfs, 0.35);
}

/// Twelve clones of 60 MiB, each changed a little: as copies they would not fit.
fn clones(root: &Path) {
    fill::file(&root.join("first"), 60 * MIB + 1234);
    for index in 0..12 {
        let clone = root.join(format!("clone-{index}"));
        run!("cp", "--reflink=always", root.join("first"), clone);
        let file = fs::File::options().write(true).open(clone).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, b"changed", index * 5 * MIB).unwrap();
        if index % 3 == 0 {
            file.set_len((59 - index) * MIB + index * 100).unwrap();
        }
    }
}

#[test]
fn shared_extents_stay_shared() {
    let disk = Disk::new(512 * MIB);
    let original = Original::make(Fs::Xfs, disk.path(), &[], clones);
    fsxform("plan", disk.path(), &["--to", "ext4"]).refused().says("too little free space");
    for target in [Fs::Btrfs, Fs::Xfs] {
        fsxform("convert", disk.path(), &["--to", target.name(), "--commit"]).success();
        original.assert_holds_tree(target, disk.path(), &[]);
        assert!(bytes_used(target.mount_read_only(disk.path()).path()) < 100 * MIB);
    }
}
