//! btrfs as a source.

use super::*;
use std::fs;

const SIZE: u64 = 320 * MIB;

fn subvolumes(root: &Path) {
    run!("btrfs", "subvolume", "create", root.join("home"));
    awkward::links(&root.join("home"));
    fill::file(&root.join("home/large"), 5 * MIB);
    run!("btrfs", "subvolume", "snapshot", "-r", root.join("home"), root.join("snapshot"));
    run!("btrfs", "subvolume", "create", root.join("home/nested"));
    fill::file(&root.join("home/nested/file"), 70_000);
    fill::file(&root.join("outside"), 70_000);
    run!("btrfs", "subvolume", "set-default", root.join("home"));
}

fn whole(device: &Path) -> Mount {
    Fs::Btrfs.mount_with(device, "ro,subvolid=5")
}

#[test]
fn inline_compressed_and_shared_extents_are_found_after_a_balance() {
    let disk = Disk::new(SIZE);
    Fs::Btrfs.mkfs(disk.path(), &[]);
    {
        let mount = Fs::Btrfs.mount_with(disk.path(), "compress=zstd");
        awkward::tree(mount.path(), Fs::Btrfs);
        let mixed = [b"text ".repeat(200_000), noise(MIB, 1), b"more".repeat(77_777)].concat();
        fs::write(mount.join("compressed"), mixed).unwrap();
        fill::file(&mount.join("large"), 40 * MIB);
        run!("cp", "--reflink=always", mount.join("large"), mount.join("clone"));
        run!("btrfs", "balance", "start", "--full-balance", mount.path());
    }
    let original = Original::record(Fs::Btrfs, disk.path());
    fsxform("convert", disk.path(), &["--to", "xfs", "--verify", "full"]).success();
    restore(disk.path(), &[]).success();
    original.assert_restored(disk.path());
    convert(disk.path(), Fs::Xfs, "", &[]);
    original.assert_converted(Fs::Xfs, disk.path(), &[]);
}

#[test]
fn every_subvolume_becomes_a_directory_as_a_listed_loss() {
    let disk = volume(Fs::Btrfs, SIZE, subvolumes);
    let before = Manifest::of(whole(disk.path()).path());
    refusal(disk.path(), Fs::Ext4, &[]).says("subvolumes (3)").says("/home/nested");
    convert(disk.path(), Fs::Ext4, "subvolumes", &[]);
    before.compare(Fs::Ext4.mount(disk.path()).path(), &[]).success();
}

#[test]
fn subvolumes_stay_what_they_are_in_btrfs() {
    let disk = volume(Fs::Btrfs, SIZE, subvolumes);
    let (before, uuid) = (Manifest::of(whole(disk.path()).path()), blkid(disk.path(), "UUID"));
    convert(disk.path(), Fs::Btrfs, "", &["--mkfs-options", "--csum xxhash"]);
    Fs::Btrfs.fsck(disk.path());
    assert_eq!(blkid(disk.path(), "UUID"), uuid);
    let mount = whole(disk.path());
    before.compare(mount.path(), &[]).success();
    assert_eq!(run!("btrfs", "subvolume", "list", mount.path()).lines().count(), 3);
    assert!(run!("btrfs", "subvolume", "list", "-r", mount.path()).ends_with("path snapshot\n"));
    assert!(run!("btrfs", "subvolume", "get-default", mount.path()).ends_with("path home\n"));
}

#[test]
fn snapshots_or_compression_that_expand_past_the_free_space_are_refused() {
    let disk = volume(Fs::Btrfs, SIZE, |root| {
        fill::file(&root.join("large"), 90 * MIB);
        for name in ["1", "2", "3"] {
            run!("btrfs", "subvolume", "snapshot", root, root.join(name));
        }
    });
    refusal(disk.path(), Fs::Ext4, &["--accept-loss", "all"]).says("MiB");

    Fs::Btrfs.mkfs(disk.path(), &[]);
    let mount = Fs::Btrfs.mount_with(disk.path(), "compress=lzo");
    fs::write(mount.join("text"), vec![b'x'; SIZE as usize]).unwrap();
    drop(mount);
    refusal(disk.path(), Fs::Ext4, &["--accept-loss", "all"]).says("MiB");
}

#[test]
fn a_multi_device_filesystem_is_refused() {
    let disks = [Disk::sparse(128 * MIB), Disk::sparse(128 * MIB)];
    run!("mkfs.btrfs", "-qK", disks[0].path(), disks[1].path());
    refusal(disks[0].path(), Fs::Ext4, &[]).says("multi-device");
    run!("btrfs", "device", "scan", "--forget", disks[0].path());
}
