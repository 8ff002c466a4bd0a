//! What people do to a device whose job was cut short: boot, mount, repair, wipe.

use super::{overwrite, records, restore_signalled};
use crate::support::*;
use std::fs::{self, File};

/// XFS needs this much, and ext4 then has a backup superblock. The other tests are quicker on less.
const LARGE: u64 = 304 * MIB;
const SMALL: u64 = 64 * MIB;

fn source(fs: Fs, size: u64) -> (Disk, Original) {
    let disk = Disk::new(size);
    let original = Original::make(fs, disk.path(), &[], |root| {
        awkward::contents(root);
        fill::file(&root.join("large"), 12 * MIB);
    });
    (disk, original)
}

/// Kills a conversion at ever later flushes, undoing each, until `reached` holds.
fn convert_until(disk: &Disk, target: Fs, reached: impl Fn() -> bool) {
    for nth in 1.. {
        let mut convert = signalled_at_flush("KILL", nth);
        let run =
            Outcome::of(convert.arg("convert").arg(disk.path()).args(["--to", target.name()]));
        assert_eq!(run.status, None, "{run}");
        if state(disk.path()) != "clean" && reached() {
            return;
        }
        restore(disk.path(), &[]).success();
    }
}

fn assert_no_tool_finds_a_filesystem(disk: &Disk) {
    let (device, folder) = (disk.path(), disk.scratch.join("mount-point"));
    fs::create_dir_all(&folder).unwrap();
    assert_unchanged(device, || {
        assert_eq!(run!("wipefs", "--no-act", device), "");
        let mut tools = vec![
            command!("blkid", "-p", device),
            command!("e2fsck", "-fy", device),
            command!("xfs_repair", device),
            command!("btrfs", "rescue", "super-recover", "-y", device),
        ];
        tools.extend(
            ["ext4", "xfs", "btrfs"].map(|kind| command!("mount", "-t", kind, device, folder)),
        );
        for tool in &mut tools {
            let outcome = Outcome::of(tool);
            assert!(outcome.status.is_some_and(|status| status != 0), "{outcome}");
        }
    });
}

#[test]
fn while_blocks_are_out_of_place_no_tool_finds_a_superblock() {
    for (from, to) in [(Fs::Ext4, Fs::Xfs), (Fs::Xfs, Fs::Btrfs), (Fs::Btrfs, Fs::Ext4)] {
        let (disk, original) = source(from, LARGE);
        fsxform("convert", disk.path(), &["--to", to.name()]).success();
        assert_no_tool_finds_a_filesystem(&disk);

        // By its seventh flush, a restore has taken one batch back and is copying the next.
        assert_eq!(Outcome::of(&mut restore_signalled("KILL", 7, disk.path())).status, None);
        assert_eq!(state(disk.path()), "restoring");
        assert_no_tool_finds_a_filesystem(&disk);
        restore(disk.path(), &[]).success();
        original.assert_restored(disk.path());
    }
}

/// Fills the free space, where the log was. Then every command is tried, and none may do harm.
fn use_it_then_run_every_command(disk: &Disk, fs: Fs) {
    assert_ne!(state(disk.path()), "clean");
    let mount = fs.mount(disk.path());
    fs::remove_file(mount.join("large")).unwrap();
    fill::to_percent(mount.path(), 95, 2 * MIB);
    drop(mount);
    let used = Manifest::of(fs.mount_read_only(disk.path()).path());

    let (ahead, back) =
        (|| fsxform("resume", disk.path(), &["--commit"]), || restore(disk.path(), &["--scan"]));
    if state(disk.path()) == "committing" {
        assert_unchanged(disk.path(), || back().refused().says("fsxform commit"));
        ahead().success();
    } else {
        assert_unchanged(disk.path(), || ahead().refused().says("fsxform-restore"));
        back().success();
    }
    assert_eq!(state(disk.path()), "clean");
    assert_unchanged(disk.path(), || back().success().says("no log"));
    fs.fsck(disk.path());
    used.compare(fs.mount_read_only(disk.path()).path(), &[]).success();
}

#[test]
fn a_source_that_is_used_beside_a_log_is_not_harmed() {
    let (disk, _) = source(Fs::Ext4, SMALL);
    convert_until(&disk, Fs::Ext4, || true);
    use_it_then_run_every_command(&disk, Fs::Ext4);
}

#[test]
fn a_source_that_e2fsck_revives_from_a_backup_is_not_harmed() {
    let (disk, original) = source(Fs::Ext4, LARGE);
    convert_until(&disk, Fs::Ext4, || blkid(disk.path(), "TYPE").is_empty());
    let repair = Outcome::of(&mut command!("e2fsck", "-fy", disk.path()));
    assert!(matches!(repair.status, Some(0 | 1)), "{repair}");
    original.assert_holds_tree(Fs::Ext4, disk.path(), &[]);
    use_it_then_run_every_command(&disk, Fs::Ext4);
}

#[test]
fn a_target_that_is_used_beside_a_log_is_not_harmed() {
    let (disk, _) = source(Fs::Ext4, SMALL);
    fsxform("convert", disk.path(), &["--to", "ext4"]).success();
    for nth in 1.. {
        // Once under way, a commit flushes what it found and then takes one more step.
        let nth = if state(disk.path()) == "committing" { 2 } else { nth };
        assert_eq!(
            Outcome::of(signalled_at_flush("KILL", nth).arg("commit").arg(disk.path())).status,
            None
        );
        if blkid(disk.path(), "TYPE") == "ext4" {
            break;
        }
    }
    use_it_then_run_every_command(&disk, Fs::Ext4);
}

#[test]
fn a_scan_finds_the_job_among_leftovers_and_a_stored_image() {
    let small = Disk::new(32 * MIB);
    Fs::Ext2.mkfs(small.path(), &[]);
    fsxform("convert", small.path(), &["--to", "ext4"]).success();

    // A job is abandoned, the device formatted anew, and an image with a log stored on it.
    let (disk, _) = source(Fs::Ext4, LARGE);
    fsxform("convert", disk.path(), &["--to", "btrfs"]).success();
    let original = Original::make(Fs::Xfs, disk.path(), &[], |root| {
        fs::copy(&small.image, root.join("stored.img")).unwrap();
    });
    let superblock = read_at(&File::open(disk.path()).unwrap(), 0, 512);
    overwrite(disk.path(), 0, &[0; 512]);
    assert_unchanged(disk.path(), || {
        assert!(!restore(disk.path(), &["--scan"]).stdout.contains("is restored"))
    });
    overwrite(disk.path(), 0, &superblock);

    // At the edge of a job the mirror is in free space, where only a scan finds it.
    convert_until(&disk, Fs::Ext4, || true);
    overwrite(disk.path(), 0, &[0; 512]);
    restore(disk.path(), &[]).success().says("--scan");
    restore(disk.path(), &["--scan"]).success().says("is restored");
    original.assert_same_blocks(disk.path());

    fsxform("convert", disk.path(), &["--to", "ext4"]).success();
    overwrite(disk.path(), 0, &[0; 512]);
    restore(disk.path(), &["--scan", "--repair-head"]).success();
    assert_eq!(state(disk.path()), "converted");
    overwrite(disk.path(), 0, &[0; 8192]);
    restore(disk.path(), &[]).exits(1).says("--scan");
    restore(disk.path(), &["--scan"]).success().says("mirror");
    original.assert_restored(disk.path());
}

#[test]
fn damaged_data_is_reported_before_any_write_and_the_rest_is_salvaged() {
    let (disk, original) = source(Fs::Ext4, LARGE);
    fsxform("convert", disk.path(), &["--to", "xfs"]).success();
    assert_unchanged(disk.path(), || {
        restore(disk.path(), &["--check"]).success().says("can be restored")
    });

    let first = &records(disk.path(), "move")[0];
    let [from, to, len] = ["from", "to", "len"].map(|field| first[field].as_u64().unwrap());
    for at in [from, to] {
        overwrite(disk.path(), at, &noise(512, 1));
    }
    assert_unchanged(disk.path(), || {
        restore(disk.path(), &["--check"]).exits(1).says("lost: bytes");
        restore(disk.path(), &[]).exits(1).says("Nothing was written").says("--salvage");
    });
    let result = restore(disk.path(), &["--salvage", "--json"]).success().json();
    let lost = result["lost"].as_array().unwrap();
    assert!(
        lost.contains(&serde_json::json!({ "offset": from, "length": len })) && lost.len() <= 2,
        "{result}"
    );
    let ranges =
        lost.iter().map(|range| ["offset", "length"].map(|field| range[field].as_u64().unwrap()));
    let listed = |at: u64| ranges.clone().any(|[start, len]| (start..start + len).contains(&at));
    assert!(original.first_change(disk.path()).is_some_and(listed), "{result}");
    assert_eq!(state(disk.path()), "clean");
}
