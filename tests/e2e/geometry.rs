//! Sector sizes, block sizes and device sizes that do not line up.

use crate::support::*;
use std::fs;

fn convert(disk: &Disk, source: Fs, mkfs_options: &[&str], target: Fs, options: &[&str]) {
    let original = Original::make(source, disk.path(), mkfs_options, |root| {
        awkward::contents(root);
        awkward::holes(root);
        fill::to_percent(root, 30, MIB);
    });
    round_trip(&original, disk.path(), target, options);
}

#[test]
fn sectors_of_4096_bytes() {
    convert(&Disk::with_sectors(320 * MIB, 4096), Fs::Ext4, &[], Fs::Xfs, &[]);
    convert(&Disk::with_sectors(320 * MIB, 4096), Fs::Xfs, &[], Fs::Ext4, &[]);
}

#[test]
fn small_blocks_to_large() {
    convert(&Disk::new(320 * MIB), Fs::Ext2, &["-b", "1024"], Fs::Xfs, &[]);
    convert(&Disk::new(256 * MIB), Fs::Ext4, &["-b", "2048"], Fs::Btrfs, &[]);
}

#[test]
fn large_blocks_to_small() {
    convert(&Disk::new(320 * MIB), Fs::Xfs, &[], Fs::Ext4, &["--mkfs-options=-b 1024"]);
    convert(&Disk::new(320 * MIB), Fs::Ext4, &[], Fs::Xfs, &["--mkfs-options=-b size=1024"]);
}

#[test]
fn clusters_of_several_blocks() {
    convert(&Disk::new(320 * MIB), Fs::Ext4, &["-O", "bigalloc", "-C", "16384"], Fs::Xfs, &[]);
}

#[test]
fn a_device_that_ends_within_a_block() {
    convert(&Disk::new(321 * MIB + 3 * 512), Fs::Ext4, &["-b", "1024"], Fs::Xfs, &[]);
}

#[test]
fn an_image_that_ends_within_a_sector() {
    let scratch = Scratch::new();
    let image = scratch.noisy_image("odd.img", 64 * MIB + 777);
    let original = Original::make(Fs::Ext2, &image, &[], awkward::contents);
    round_trip(&original, &image, Fs::Ext4, &[]);
    assert_eq!(fs::metadata(image).unwrap().len(), 64 * MIB + 777);
}

#[test]
fn a_filesystem_smaller_than_its_device_grows_to_fill_it() {
    let disk = Disk::new(500 * MIB);
    convert(&disk, Fs::Xfs, &["-d", "size=310m"], Fs::Ext4, &[]);
    let found = nix::sys::statvfs::statvfs(Fs::Ext4.mount_read_only(disk.path()).path()).unwrap();
    assert!(found.blocks() * found.fragment_size() > 400 * MIB);
}

#[test]
fn more_than_2_to_the_32_blocks() {
    let disk = Disk::sparse(17 << 40);
    let original = Original::make(Fs::Xfs, disk.path(), &["-l", "size=64m"], |root| {
        // XFS puts each new directory in the next of its 17 allocation groups.
        for group in 0..20 {
            fs::create_dir(root.join(group.to_string())).unwrap();
            fill::file(&root.join(format!("{group}/data")), 300 * KIB);
        }
    });
    round_trip(&original, disk.path(), Fs::Xfs, &["--mkfs-options=-d agcount=19 -l size=64m"]);
}
