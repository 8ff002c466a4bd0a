//! Devices with little room to work in.

use crate::support::*;

#[test]
fn ninety_five_percent_full_of_large_files() {
    let disk = Disk::new(2 * GIB);
    let original = Original::make(Fs::Ext4, disk.path(), &[], |root| {
        fill::to_percent(root, 95, 48 * MIB);
    });
    round_trip(&original, disk.path(), Fs::Xfs, &[]);
}

#[test]
fn eighty_eight_percent_full_with_the_free_space_in_crumbs() {
    let disk = Disk::new(GIB);
    let original = Original::make(Fs::Ext4, disk.path(), &[], |root| {
        fill::leaving_crumbs(root, 88, 32 * KIB);
    });
    let listing = run!("dumpe2fs", disk.path());
    let lists = listing.lines().filter(|line| line.starts_with("  Free blocks: "));
    let pieces: usize = lists.map(|list| list.split(',').count()).sum();
    assert!(pieces > 1000, "the free space is in only {pieces} pieces");
    round_trip(&original, disk.path(), Fs::Xfs, &[]);
}

#[test]
fn one_file_larger_than_half_the_device() {
    let disk = Disk::new(512 * MIB);
    let original = Original::make(Fs::Xfs, disk.path(), &[], |root| {
        fill::file(&root.join("huge"), 330 * MIB + 1);
    });
    round_trip(&original, disk.path(), Fs::Btrfs, &[]);
}

#[test]
fn freeing_what_the_refusal_asks_for_is_enough() {
    let disk = Disk::new(400 * MIB);
    Original::make(Fs::Ext4, disk.path(), &[], |root| {
        fill::file(&root.join("ballast"), 120 * MIB);
        fill::to_percent(root, 97, 8 * MIB);
    });
    let plan = fsxform("plan", disk.path(), &["--to", "xfs", "--json"]).refused().json();
    assert_eq!(plan["fits"], false);
    let short = plan["bytes_needed"].as_u64().unwrap() - plan["bytes_free"].as_u64().unwrap();

    let mount = Fs::Ext4.mount(disk.path());
    run!("truncate", format!("--size=-{}", short.next_multiple_of(MIB)), mount.join("ballast"));
    drop(mount);
    round_trip(&Original::record(Fs::Ext4, disk.path()), disk.path(), Fs::Xfs, &[]);
}
