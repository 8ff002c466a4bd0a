//! The ways to install fsxform, each judged by using what it installed.

use crate::support::*;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Release builds share one folder, so that the dependencies are built once.
fn building(mut command: Command) -> String {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    without_package_variables(&mut command).env("CARGO_TARGET_DIR", target);
    Outcome::of(&mut command).success().stdout
}

fn assert_converts_and_restores(programs: &Path) {
    let scratch = Scratch::new();
    let image = scratch.noisy_image("sample.img", 320 * MIB);
    let original = Original::make(Fs::Ext4, &image, &[], |root| awkward::tree(root, Fs::Ext4));
    run!(programs.join("fsxform"), "convert", image, "--to=xfs");
    run!(programs.join("fsxform-restore"), image);
    original.assert_restored(&image);
    run!(programs.join("fsxform"), "convert", image, "--to=xfs", "--commit");
    original.assert_converted(Fs::Xfs, &image, &[]);
}

/// A repository of the sources as they are now, whether or not they are committed.
fn repository_of_the_sources() -> PathBuf {
    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join("sources.git");
    let _ = fs::remove_dir_all(&copy);
    run!("git", "init", "--quiet", "--bare", copy);
    for words in [&["add", "--all"][..], &["commit", "--quiet", "--message=Sources"]] {
        let mut git = command!("git", "-c", "user.name=test", "-c", "user.email=test@localhost");
        git.env("GIT_DIR", &copy).env("GIT_WORK_TREE", ".").current_dir(repository(""));
        // The same sources then give the same commit, which cargo need not build again.
        git.envs(["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"].map(|date| (date, "2020-01-01T00:00Z")));
        Outcome::of(git.args(words)).success();
    }
    copy
}

fn assert_cargo_installs() {
    let root = Scratch::on_disk();
    let url = format!("file://{}", repository_of_the_sources().display());
    let mut install =
        command!(env!("CARGO"), "install", "--locked", "--git", url, "--root", root.path());
    install.args(["fsxform", "fsxform-restore"]).current_dir(root.path());
    building(install);
    assert_converts_and_restores(&root.join("bin"));
}

fn assert_package_installs() {
    let package = building(command!(repository("scripts/build-deb")));
    let (package, root) = (package.trim(), Scratch::new());
    run!("apt-get", "--simulate", "--no-install-recommends", "install", package);
    fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    run!("dpkg", "--root", root.path(), "--log=/dev/null", "--force-depends", "--install", package);
    assert_converts_and_restores(&root.join("usr/sbin"));

    for (page, option) in [("fsxform-convert", "--accept-loss"), ("fsxform-restore", "--scan")] {
        let page = root.join(format!("usr/share/man/man8/{page}.8.gz"));
        Outcome::of(command!("man", "--local-file", page).env("LC_ALL", "C"))
            .success()
            .says(option);
    }
    let complete = r#". "$0"; COMP_WORDS=(fsxform con) COMP_CWORD=1; _fsxform fsxform con fsxform; echo $COMPREPLY"#;
    let completions = root.join("usr/share/bash-completion/completions/fsxform");
    assert_eq!(run!("bash", "-c", complete, completions), "convert\n");

    // With no library in sight, only a static program starts.
    assert!(fs::metadata(root.join("usr/sbin/fsxform-restore")).unwrap().len() < 2_000_000);
    run!("chroot", root.path(), "/usr/sbin/fsxform-restore", "--version");
}

/// One test, since the two builds write the same files.
#[test]
fn cargo_install_and_the_debian_package_give_working_programs() {
    assert_cargo_installs();
    assert_package_installs();
}

#[test]
fn the_boot_hook_is_opt_in_and_restores_only_interrupted_conversions() {
    in_guest_with_disks(&[32 * MIB; 4], |disks| {
        // The guest's root is thrown away, so it can be changed freely.
        run!(repository("packaging/initramfs/install"), "/");
        fs::copy(&*RESTORE, "/usr/sbin/fsxform-restore").unwrap();
        let initramfs = Scratch::new();
        let hook_adds_program = || {
            let mut hook = command!("/usr/share/initramfs-tools/hooks/fsxform");
            Outcome::of(hook.env("DESTDIR", initramfs.path()).env("verbose", "n")).success();
            initramfs.join("usr/sbin/fsxform-restore").exists()
        };
        assert!(!hook_adds_program());
        run!("sed", "-i", "s/=no$/=yes/", "/etc/default/fsxform");
        assert!(hook_adds_program());

        let [root, data, on_trial, checkpoint] = disks else { unreachable!() };
        let originals =
            [root, data].map(|disk| Original::make(Fs::Ext2, disk, &[], awkward::links));
        let root_uuid = format!("UUID={}", blkid(root, "UUID"));
        for disk in [root, data] {
            interrupt_conversion(disk, &["--to=ext4"]);
        }
        for disk in [on_trial, checkpoint] {
            Fs::Ext2.mkfs(disk, &[]);
        }
        fsxform("convert", on_trial, &["--to=ext4"]).success();
        fsxform("attach", checkpoint, &[]).success();
        fsxform("detach", checkpoint, &[]).success();

        let states = || Vec::from_iter(disks.iter().map(state));
        run!("/usr/share/initramfs-tools/scripts/local-block/fsxform", root_uuid);
        assert_eq!(states(), ["clean", "converting", "converted", "checkpoint"]);
        run!("/usr/share/initramfs-tools/scripts/local-bottom/fsxform");
        assert_eq!(states(), ["clean", "clean", "converted", "checkpoint"]);
        originals[0].assert_same_blocks(root);
        originals[1].assert_same_blocks(data);
    });
}
