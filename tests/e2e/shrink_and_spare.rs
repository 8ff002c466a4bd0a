//! `--size` and `--spare`.

use crate::refusals::assert_refused;
use crate::support::*;
use std::path::Path;

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn an_xfs_shrinks_to_the_smallest_size_that_plan_gives() {
    let scratch = Scratch::new();
    let image = scratch.noisy_image("big.img", 800 * MIB);
    let original = Original::make(Fs::Xfs, &image, &[], |root| {
        for group in ["a", "b", "c", "d"] {
            std::fs::create_dir(root.join(group)).unwrap();
            fill::file(&root.join(group).join("data"), 70 * MIB);
        }
        awkward::tree(root, Fs::Xfs);
    });
    let plan = fsxform("plan", &image, &["--to", "xfs", "--json"]).success().json();
    let smallest = plan["smallest_size"].as_u64().unwrap();
    assert!(smallest < 450 * MIB, "{plan}");
    assert_refused(&image, &["--to=xfs", "--size=310M"], &["do not fit", "--size"]);
    assert_refused(&image, &["--to=xfs", "--size=1.5T"], &["the device has 800.0 MiB"]);

    let options = ["--to", "XFS", "--size", &format!("{}MiB", smallest / MIB)];
    fsxform("convert", &image, &options).success().says("Do not cut").never_says("truncate");
    restore(&image, &[]).success();
    original.assert_restored(&image);

    fsxform("convert", &image, &options).success();
    let advice = fsxform("commit", &image, &[]).success().says(&format!("{smallest} bytes")).stdout;
    run!("sh", "-c", advice.lines().find(|line| line.contains("truncate")).unwrap());
    assert_eq!(image.metadata().unwrap().len(), smallest);
    original.assert_holds_tree(Fs::Xfs, &image, &[]);
}

#[test]
fn a_device_too_full_for_its_own_log_converts_with_a_spare() {
    let (disk, elsewhere) = (Disk::new(400 * MIB), Scratch::on_disk());
    let original =
        Original::make(Fs::Xfs, disk.path(), &[], |root| fill::to_percent(root, 94, 8 * MIB));
    let [spare, wrong] = ["spare", "wrong"].map(|name| elsewhere.sparse_image(name, 128 * MIB));
    let (with_spare, with_wrong) = (["--spare", text(&spare)], ["--spare", text(&wrong)]);
    let options = [&["--to", "xfs"], &with_spare[..]].concat();
    assert_refused(disk.path(), &options[..2], &["too little free space", "--spare"]);
    assert_unchanged(&spare, || fsxform("plan", disk.path(), &options).success());

    interrupt_conversion(disk.path(), &options);
    let id = fsxform("status", disk.path(), &["--json"]).success().json()["spare"].clone();
    fsxform("status", disk.path(), &[]).success().says("--spare FILE");
    assert_unchanged(disk.path(), || {
        for options in [&[][..], &with_wrong] {
            restore(disk.path(), options).refused().says(id.as_str().unwrap());
            fsxform("resume", disk.path(), options).refused().says(id.as_str().unwrap());
        }
    });
    fsxform("resume", disk.path(), &with_spare).success();
    restore(disk.path(), &with_spare).success();
    original.assert_restored(disk.path());

    fsxform("convert", disk.path(), &options).success();
    fsxform("commit", disk.path(), &with_spare).success().says("no longer needed");
    drop(elsewhere);
    original.assert_converted(Fs::Xfs, disk.path(), &[]);
}

#[test]
fn a_spare_can_be_used_again_after_a_kill_that_left_no_job() {
    let ((disk, _), elsewhere) = (sample_ext4(48 * MIB), Scratch::on_disk());
    let spare = elsewhere.sparse_image("spare", 16 * MIB);
    for nth in 1.. {
        let mut convert = signalled_at_flush("KILL", nth);
        let run = Outcome::of(convert.args([
            "convert",
            text(disk.path()),
            "--to=ext4",
            "--spare",
            text(&spare),
        ]));
        assert_eq!(run.status, None, "{run}");
        if state(disk.path()) != "clean" {
            break;
        }
    }
}

#[test]
fn a_spare_in_ram_on_the_device_or_with_data_on_it_is_refused() {
    let (disk, _) = sample_ext4(48 * MIB);
    let refuse = |spare: &Path, phrase| {
        assert_refused(disk.path(), &["--to=ext4", "--spare", text(spare)], &[phrase])
    };
    let in_ram = disk.scratch.sparse_image("spare", 16 * MIB);
    refuse(&in_ram, "in RAM");
    refuse(Loop::attach(&in_ram, 512).path(), "in RAM");
    refuse(disk.path(), "on the device itself");
    refuse(&disk.image, "on the device itself");
    refuse(Loop::with_options(disk.path(), &["--offset", "8M"]).path(), "on the device itself");

    let elsewhere = Scratch::on_disk();
    refuse(&elsewhere.join("missing"), "fallocate");
    let formatted = elsewhere.sparse_image("formatted", 16 * MIB);
    Fs::Ext2.mkfs(&formatted, &[]);
    assert_unchanged(&formatted, || refuse(&formatted, "holds ext2"));
}
