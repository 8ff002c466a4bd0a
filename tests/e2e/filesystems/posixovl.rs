//! Control blocks in both directions, judged by the real `mount.posixovl`.

use super::sample::Overlay;
use super::*;
use std::fs;

/// posixovl fails when asked for the xattrs of such a name, so no manifest can cover it.
const ENCODED: &str = r#"what?/a:b*<c>|"d\ 100%"#;

fn assert_has_encoded_name(root: &Path) {
    assert_eq!(fs::read(root.join(ENCODED)).unwrap(), b"found");
    assert_eq!(run!("stat", "-c", "%a", root.join(ENCODED)), "600\n");
}

/// Most of it lies below `top`, as the root of a FAT has no times.
fn posix_tree(root: &Path) {
    let top = root.join("top");
    fs::create_dir(&top).unwrap();
    awkward::links(&top);
    awkward::special_files(&top);
    awkward::owners_and_modes(&top);
    fs::create_dir(root.join("what?")).unwrap();
    fs::write(root.join(ENCODED), "found").unwrap();
    run!("chmod", "600", root.join(ENCODED));
    fill::file(&top.join("plain"), 70_000);
    run!("chmod", "644", top.join("plain"));
    run!("chown", "3:4", root);
    run!("find", root, "-exec", "touch", "-h", "-d", "2001-02-03 00:00:00 UTC", "{}", "+");
}

fn there_and_back(device: &Path, fat: Fs) {
    Fs::Ext4.mkfs(device, &[]);
    let before = {
        let mount = Fs::Ext4.mount(device);
        posix_tree(mount.path());
        Manifest::of(&mount.join("top"))
    };
    convert(device, fat, "uuid", &[]);
    fat.fsck(device);
    {
        let lower = fat.mount(device);
        assert!(lower.join("top/owned/.pxovl.setuid").exists());
        assert!(!lower.join("top/.pxovl.plain").exists(), "the defaults need no control block");
        let overlay = Overlay::over(lower.path());
        before.compare(&overlay.path().join("top"), &["atime"]).success();
        assert_eq!(run!("stat", "-c", "%u:%g", overlay.path()), "3:4\n");
        assert_has_encoded_name(overlay.path());
    }
    convert(device, Fs::Ext4, "uuid", &[]);
    Fs::Ext4.fsck(device);
    let mount = Fs::Ext4.mount(device);
    before.compare(&mount.join("top"), &["atime"]).success();
    assert_eq!(run!("ls", "-A", mount.path()), "lost+found\ntop\nwhat?\n");
    assert_has_encoded_name(mount.path());
}

#[test]
fn ext4_to_exfat_to_ext4_keeps_posix_metadata() {
    there_and_back(Disk::new(64 * MIB).path(), Fs::Exfat);
}

#[test]
fn so_it_does_with_the_kernels_exfat_driver() {
    in_guest_with_disks(&[32 * MIB], |disks| there_and_back(&disks[0], Fs::Exfat));
}

#[test]
fn what_posixovl_wrote_becomes_native_and_what_it_could_not_read_stays() {
    let mut before = None;
    let disk = volume(Fs::Exfat, 64 * MIB, |lower| {
        let overlay = Overlay::over(lower);
        posix_tree(overlay.path());
        before = Some(Manifest::of(&overlay.path().join("top")));
        fs::write(lower.join(".pxovl.nothing"), "100600 1 0 0 0:0 ").unwrap();
        fs::write(lower.join("full"), "contents").unwrap();
        fs::write(lower.join(".pxovl.full"), "120777 1 0 0 0:0 elsewhere").unwrap();
    });
    convert(disk.path(), Fs::Ext4, "uuid", &[]);
    let mount = Fs::Ext4.mount(disk.path());
    before.unwrap().compare(&mount.join("top"), &["atime"]).success();
    assert!(mount.join(".pxovl.nothing").exists() && mount.join(".pxovl.full").exists());
    assert_eq!(fs::read(mount.join("full")).unwrap(), b"contents");
    assert_has_encoded_name(mount.path());
}

#[test]
fn without_control_blocks_metadata_is_a_listed_loss_and_a_symlink_a_blocker() {
    let disk = volume(Fs::Ext4, 64 * MIB, |root| {
        fill::file(&root.join("one"), 9000);
        fs::hard_link(root.join("one"), root.join("two")).unwrap();
        run!("chown", "5", root.join("one"));
        run!("chmod", "600", root.join("one"));
        std::os::unix::fs::symlink("one", root.join("link")).unwrap();
    });
    refusal(disk.path(), Fs::Exfat, &["--no-posixovl", "--accept-loss", "all"]).says("/link");
    fs::remove_file(Fs::Ext4.mount(disk.path()).join("link")).unwrap();
    refusal(disk.path(), Fs::Exfat, &["--no-posixovl"])
        .says("owners")
        .says("modes")
        .says("hard-links");
    convert(
        disk.path(),
        Fs::Exfat,
        "owners,modes,hard-links,time-precision,uuid",
        &["--no-posixovl"],
    );
    let mount = Fs::Exfat.mount(disk.path());
    assert_eq!(run!("ls", "-A", mount.path()), "one\ntwo\n");
    assert_eq!(fs::read(mount.join("two")).unwrap().len(), 9000);
    run!("cmp", mount.join("one"), mount.join("two"));
}
