//! Features that need a fuller kernel than every machine has.

use super::*;
use nix::libc;
use std::fs::{self, File};
use std::os::fd::AsRawFd;

fn enable_verity(path: &Path) {
    const FS_IOC_ENABLE_VERITY: libc::Ioctl = 0x4080_6685;
    // `struct fsverity_enable_arg`: version 1, SHA-256, the block size, and nothing else.
    let mut request = [0u32; 32];
    request[..3].copy_from_slice(&[1, 1, 4096]);
    let file = File::open(path).unwrap();
    // SAFETY: the kernel reads 128 bytes, which `request` has.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_ENABLE_VERITY, &request) };
    nix::errno::Errno::result(result).unwrap();
}

#[test]
fn verity_casefolding_quotas_compression_and_projects_are_kept_or_listed() {
    in_guest_with_disks(&[80 * MIB, 128 * MIB], |disks| {
        let disk = &disks[0];
        let original = Original::make(Fs::Ext4, disk, &["-O", "verity,casefold"], |root| {
            fill::file(&root.join("sealed"), 700_001);
            enable_verity(&root.join("sealed"));
            fs::create_dir(root.join("folded")).unwrap();
            run!("chattr", "+F", root.join("folded"));
            fs::write(root.join("folded/Name"), "found").unwrap();
        });
        assert_eq!(lost(&plan(disk, Fs::Ext2, &[]), "casefold"), ["/folded"]);
        refusal(disk, Fs::Ext4, &[]).says("verity (1)").says("/sealed");
        convert(disk, Fs::Ext4, "verity", &[]);
        original.assert_holds_tree(Fs::Ext4, disk, &["allocated"]);
        assert_eq!(fs::read(Fs::Ext4.mount(disk).join("folded/NAME")).unwrap(), b"found");

        Fs::F2fs.mkfs(disk, &["-O", "extra_attr,compression,project_quota"]);
        let mount = Fs::F2fs.mount_with(disk, "compress_extension=txt");
        let mixed = [b"text ".repeat(100_000), noise(300_000, 1), b"end".repeat(9000)].concat();
        fs::write(mount.join("packed.txt"), mixed).unwrap();
        awkward::projects(mount.path());
        assert!(run!("lsattr", mount.join("packed.txt")).split(' ').next().unwrap().contains('c'));
        drop(mount);
        let original = Original::record(Fs::F2fs, disk);
        convert(disk, Fs::F2fs, "flags,quotas", &[]);
        original.assert_holds_tree(Fs::F2fs, disk, &["allocated"]);

        Fs::Btrfs.mkfs(&disks[1], &[]);
        let mount = Fs::Btrfs.mount(&disks[1]);
        run!("btrfs", "quota", "enable", mount.path());
        drop(mount);
        assert_eq!(lost(&plan(&disks[1], Fs::Ext4, &[]), "quotas"), ["/"]);
    });
}

/// A copy taken while the filesystem is mounted is what a crash would leave.
#[test]
fn a_volume_that_was_not_unmounted_or_lists_bad_clusters_is_refused() {
    in_guest_with_disks(&[64 * MIB; 2], |disks| {
        for fs in [Fs::F2fs, Fs::Jfs, Fs::Reiserfs, Fs::Exfat, Fs::Fat32] {
            fs.mkfs(&disks[0], &[]);
            let mount = fs.mount(&disks[0]);
            fill::file(&mount.join("file"), 100_000);
            // exFAT calls itself clean again after a sync of the whole filesystem.
            if fs != Fs::Exfat {
                nix::unistd::syncfs(File::open(mount.path()).unwrap()).unwrap();
            }
            File::open(mount.join("file")).unwrap().sync_all().unwrap();
            let [from, to] =
                [("if", 0), ("of", 1)].map(|(key, at)| format!("{key}={}", disks[at].display()));
            run!("dd", from, to, "bs=4M", "iflag=direct", "oflag=direct");
            drop(mount);
            let options = ["--to", "ext4", "--accept-loss", "all"];
            fsxform("convert", &disks[1], &options).refused().says("not unmounted cleanly");
        }
        let scratch = Scratch::new();
        fs::write(scratch.join("bad"), "9000\n").unwrap();
        Fs::Fat32.mkfs(&disks[0], &["-l", scratch.join("bad").to_str().unwrap()]);
        // mkfs leaves them out of its count of free clusters.
        Outcome::of(&mut command!("fsck.vfat", "-a", disks[0])).exits(1);
        refusal(&disks[0], Fs::Ext4, &[]).says("bad blocks");
    });
}
