//! The judges must pass what is right and catch what is wrong.

use crate::support::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// The noise that mkfs left marks blocks that are free, so the judge must skip most of it.
fn judges_used_blocks(fs: Fs) {
    let size = if fs == Fs::Xfs { 320 * MIB } else { 128 * MIB };
    let disk = Disk::new(size);
    let needle = noise(4096, 99);
    let original = Original::make(fs, disk.path(), &[], |root| {
        awkward::contents(root);
        fs::write(root.join("needle"), needle.repeat(4)).unwrap();
    });

    let image = fs::read(&disk.image).unwrap();
    let at = 512 * image.chunks(512).position(|sector| sector == &needle[..512]).unwrap() as u64;
    let device = File::options().write(true).open(disk.path()).unwrap();
    device.write_all_at(&[!needle[7]], at + 7).unwrap();
    assert_eq!(original.first_change(disk.path()), Some(at + 7), "{fs:?}");
    device.write_all_at(&needle[7..8], at + 7).unwrap();
    device.write_all_at(b"free", size * 7 / 8 + MIB).unwrap();
    original.assert_restored(disk.path());
}

#[test]
fn a_changed_byte_is_caught_only_where_it_is_used() {
    [Fs::Ext2, Fs::Ext4, Fs::Xfs, Fs::Btrfs, Fs::Ntfs, Fs::Exfat]
        .into_iter()
        .for_each(judges_used_blocks);
}

#[test]
fn a_changed_byte_is_caught_with_the_guests_drivers() {
    in_guest(|| {
        [Fs::F2fs, Fs::Jfs, Fs::Reiserfs, Fs::Fat32].into_iter().for_each(judges_used_blocks)
    });
}

#[test]
fn the_manifest_sees_holes_preallocation_and_projects() {
    let disk = Disk::new(320 * MIB);
    let original = Original::make(Fs::Xfs, disk.path(), &[], |root| {
        awkward::tree(root, Fs::Xfs);
        awkward::projects(root);
    });
    original.assert_converted(Fs::Xfs, disk.path(), &[]);

    let mount = Fs::Xfs.mount(disk.path());
    for name in ["holes/only a hole", "preallocated/unwritten"] {
        let file = File::options().write(true).open(mount.join(name)).unwrap();
        file.write_all_at(&[0; 4096], 0).unwrap();
    }
    run!("chattr", "-p", "1", mount.join("projects/outside"));
    let differences = original.manifest.compare(mount.path(), &["mtime"]).exits(1);
    differences
        .says("only a hole': allocated")
        .says("unwritten': preallocated")
        .says("outside': project")
        .says(" 3 differences");
}
