//! Each refusal names its cause and its remedy, is the same from `plan`, and writes nothing.

use crate::support::*;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Stdio;

const SMALL: u64 = 48 * MIB;

#[track_caller]
pub fn assert_refused(device: &Path, options: &[&str], phrases: &[&str]) {
    let [plan, convert] = assert_unchanged(device, || {
        ["plan", "convert"]
            .map(|verb| fsxform(verb, device, &[options, &["--json"]].concat()).refused())
    });
    assert_eq!(plan.json()["error"], convert.json()["error"]);
    assert_eq!(plan.json()["fits"], false);
    assert!(convert.json()["error"]["next"].is_string(), "no remedy: {}", convert.stdout);
    phrases.iter().fold(convert, |convert, phrase| convert.says(phrase));
}

#[track_caller]
fn assert_refused_to_ext4(device: &Path, phrases: &[&str]) {
    assert_refused(device, &["--to", "ext4"], phrases);
}

#[test]
fn a_mounted_device() {
    let (disk, _) = sample_ext4(SMALL);
    let mount = Fs::Ext4.mount_read_only(disk.path());
    assert_refused_to_ext4(
        disk.path(),
        &["mounted", &format!("umount {}", mount.path().display())],
    );
}

#[test]
fn a_device_mounted_in_another_namespace() {
    let (disk, _) = sample_ext4(SMALL);
    let script = r#"mount -o ro "$0" "$1" && echo mounted && read -r _"#;
    let mut holder =
        command!("unshare", "--mount", "sh", "-c", script, disk.path(), disk.scratch.path());
    let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    assert_eq!(
        BufReader::new(holder.stdout.take().unwrap()).lines().next().unwrap().unwrap(),
        "mounted"
    );
    assert_refused_to_ext4(disk.path(), &["mounted or otherwise in use"]);
    holder.wait().unwrap();
}

#[test]
fn an_image_under_a_loop_device() {
    let (disk, _) = sample_ext4(SMALL);
    assert_refused_to_ext4(&disk.image, &[disk.path().to_str().unwrap(), "losetup -d"]);
}

#[test]
fn no_filesystem() {
    let scratch = Scratch::new();
    assert_refused_to_ext4(&scratch.noisy_image("noise", SMALL), &["no filesystem"]);
    assert_refused_to_ext4(&scratch.sparse_image("empty", 0), &[]);
}

#[test]
fn containers() {
    let disk = Disk::new(SMALL);
    let key = disk.scratch.noisy_image("key", 32);
    let cheap = ["--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000"];
    run!("cryptsetup", "luksFormat", "-q", cheap[0], cheap[1], disk.path(), key);
    assert_refused_to_ext4(disk.path(), &["LUKS", "cryptsetup open"]);

    let disk = Disk::new(SMALL);
    run!("pvcreate", "--devices", disk.path(), disk.path());
    assert_refused_to_ext4(disk.path(), &["LVM", "logical volumes"]);
}

#[test]
fn a_whole_partitioned_disk() {
    let scratch = Scratch::new();
    let image = scratch.sparse_image("disk", SMALL);
    run!("sh", "-c", r#"echo , | sfdisk -q --label gpt "$0""#, image);
    assert_refused_to_ext4(&image, &["partition table", "one partition"]);
}

#[test]
fn a_qcow2_image() {
    let (disk, _) = sample_ext4(SMALL);
    for (name, source) in
        [("filled.qcow2", disk.image.clone()), ("tiny.qcow2", disk.scratch.sparse_image("e", GIB))]
    {
        let image = disk.scratch.join(name);
        run!("qemu-img", "convert", "-O", "qcow2", source, image);
        assert_refused(&image, &["--to", "xfs"], &["qcow2", "qemu-nbd"]);
    }
}

#[test]
fn a_dirty_journal() {
    for (fs, size, remedy) in [(Fs::Ext4, SMALL, "e2fsck"), (Fs::Xfs, 320 * MIB, "xfs_repair")] {
        let disk = Disk::new(size);
        fs.mkfs(disk.path(), &[]);
        let (mount, copy) = (fs.mount(disk.path()), disk.scratch.join("crashed.img"));
        awkward::links(mount.path());
        File::open(mount.path()).unwrap().sync_all().unwrap();
        fs::copy(&disk.image, &copy).unwrap();
        assert_refused_to_ext4(&copy, &[remedy]);
    }
}

#[test]
fn errors_that_fsck_finds() {
    let (disk, _) = sample_ext4(SMALL);
    run!("debugfs", "-w", "-R", "set_inode_field /empty links_count 9", disk.path());
    assert_refused_to_ext4(disk.path(), &["e2fsck -f", disk.path().to_str().unwrap()]);
}

#[test]
fn an_external_journal_or_realtime_device() {
    let (disk, other) = (Disk::new(320 * MIB), Disk::new(70 * MIB));
    let other = other.path().to_str().unwrap();
    Fs::Xfs.mkfs(disk.path(), &["-l", &format!("logdev={other}")]);
    assert_refused_to_ext4(disk.path(), &["external"]);
    Fs::Xfs.mkfs(disk.path(), &["-m", "reflink=0", "-r", &format!("rtdev={other}")]);
    assert_refused_to_ext4(disk.path(), &["realtime"]);
    run!("mke2fs", "-qF", "-b", "4096", "-O", "journal_dev", other);
    Fs::Ext4.mkfs(disk.path(), &["-J", &format!("device={other}")]);
    assert_refused_to_ext4(disk.path(), &["external journal"]);
}

#[test]
fn an_encrypted_directory() {
    let disk = Disk::new(SMALL);
    Fs::Ext4.mkfs(disk.path(), &["-O", "encrypt"]);
    let mount = Fs::Ext4.mount(disk.path());
    fs::create_dir(mount.join("secret")).unwrap();
    run!("e4crypt", "set_policy", "0123456789abcdef", mount.join("secret"));
    drop(mount);
    assert_refused(disk.path(), &["--to=ext4", "--accept-loss=all"], &["encrypted", "secret"]);
}

#[test]
fn a_job_already_on_the_device() {
    let (disk, _) = sample_ext4(SMALL);
    fsxform("convert", disk.path(), &["--to", "ext4"]).success();
    assert_refused_to_ext4(disk.path(), &["already holds", "fsxform status"]);
}

#[test]
fn too_little_free_space() {
    let disk = Disk::new(320 * MIB);
    Original::make(Fs::Ext4, disk.path(), &[], |root| fill::to_percent(root, 97, 8 * MIB));
    assert_refused(disk.path(), &["--to", "xfs"], &["too little free space", "Free at least"]);
}

#[test]
fn a_loss_until_it_is_accepted() {
    let disk = Disk::new(320 * MIB);
    let original = Original::make(Fs::Xfs, disk.path(), &[], awkward::projects);
    let phrases = ["projects/outside", "--accept-loss", "projects"];
    assert_refused(disk.path(), &["--to", "btrfs"], &phrases);
    assert_refused(disk.path(), &["--to", "btrfs", "--accept-loss", "xattrs,acls"], &phrases);
    let options = ["--to", "btrfs", "--commit", "--accept-loss", "flags,projects"];
    fsxform("convert", disk.path(), &options).success().says("warning: projects");
    original.assert_converted(Fs::Btrfs, disk.path(), &["project", "flags"]);
}

#[test]
fn a_file_that_the_target_cannot_hold_whatever_is_accepted() {
    let disk = Disk::new(320 * MIB);
    Original::make(Fs::Ext4, disk.path(), &[], |root| {
        symlink("x".repeat(2000), root.join("long\nlink")).unwrap()
    });
    assert_refused(disk.path(), &["--to", "xfs", "--accept-loss", "all"], &[r"long\\x0alink"]);
}

#[test]
fn a_missing_tool() {
    let (disk, _) = sample_ext4(320 * MIB);
    // Seen only in this test's mount namespace.
    run!("mount", "--bind", "/dev/null", "/usr/sbin/mkfs.xfs");
    assert_refused(disk.path(), &["--to", "xfs"], &["mkfs.xfs", "xfsprogs"]);
}

#[test]
fn resume_and_commit_without_a_job() {
    let (disk, _) = sample_ext4(SMALL);
    assert_unchanged(disk.path(), || {
        for verb in ["resume", "commit"] {
            fsxform(verb, disk.path(), &[])
                .refused()
                .says("no fsxform log")
                .says("fsxform convert");
        }
        restore(disk.path(), &[]).success();
    });
}

#[test]
fn commit_before_the_conversion_is_finished() {
    let (disk, _) = sample_ext4(SMALL);
    interrupt_conversion(disk.path(), &["--to", "ext4"]);
    assert_unchanged(disk.path(), || {
        fsxform("commit", disk.path(), &[]).refused().says("fsxform resume")
    });
}
