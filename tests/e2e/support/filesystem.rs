//! Each filesystem's own mkfs, fsck and driver.

use super::{Mount, Outcome};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Fs {
    Ext2,
    Ext3,
    Ext4,
    Xfs,
    Btrfs,
    F2fs,
    Jfs,
    Reiserfs,
    Ntfs,
    Exfat,
    Fat32,
}

impl Fs {
    /// As `--to` and `blkid` spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext2 => "ext2",
            Self::Ext3 => "ext3",
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs => "btrfs",
            Self::F2fs => "f2fs",
            Self::Jfs => "jfs",
            Self::Reiserfs => "reiserfs",
            Self::Ntfs => "ntfs",
            Self::Exfat => "exfat",
            Self::Fat32 => "vfat",
        }
    }

    /// Formats without discarding, so that the noise stays.
    #[track_caller]
    pub fn mkfs(self, device: &Path, options: &[&str]) {
        let mut mkfs = match self {
            Self::Ext2 | Self::Ext3 | Self::Ext4 => {
                let extended = "nodiscard,lazy_itable_init=1";
                command!("mke2fs", "-qF", "-t", self.name(), "-T", "default", "-E", extended)
            }
            Self::Xfs => command!("mkfs.xfs", "-qfK"),
            Self::Btrfs => command!("mkfs.btrfs", "-qfK"),
            Self::F2fs => command!("mkfs.f2fs", "-qf", "-t", "0"),
            Self::Jfs => command!("mkfs.jfs", "-q"),
            Self::Reiserfs => command!("mkfs.reiserfs", "-qff"),
            Self::Ntfs => command!("mkfs.ntfs", "-qQF"),
            Self::Exfat => command!("mkfs.exfat"),
            Self::Fat32 => command!("mkfs.vfat", "-I", "-F", "32"),
        };
        Outcome::of(mkfs.args(options).arg(device)).success();
    }

    /// A read-only check that must find nothing.
    #[track_caller]
    pub fn fsck(self, device: &Path) {
        drop_cache(device);
        let mut fsck = match self {
            Self::Ext2 | Self::Ext3 | Self::Ext4 => command!("e2fsck", "-fn"),
            Self::Xfs => command!("xfs_repair", "-n"),
            Self::Btrfs => command!("btrfs", "check", "--readonly", "--check-data-csum"),
            Self::F2fs => command!("fsck.f2fs", "-f", "--dry-run"),
            Self::Jfs => command!("fsck.jfs", "-fn"),
            Self::Reiserfs => command!("reiserfsck", "--check", "-qy"),
            Self::Ntfs => command!("ntfsresize", "--info", "--force", "--no-progress-bar"),
            Self::Exfat => command!("fsck.exfat", "-n"),
            Self::Fat32 => command!("fsck.vfat", "-n"),
        };
        // e2fsck -n and fsck.f2fs exit with 0 after some of their findings.
        Outcome::of(fsck.arg(device)).success().never_says("Fix? no").never_says("[Fail]");
    }

    #[track_caller]
    pub fn mount(self, device: &Path) -> Mount {
        self.mount_with(device, "rw")
    }

    /// Writes nothing to the device.
    #[track_caller]
    pub fn mount_read_only(self, device: &Path) -> Mount {
        let replays = matches!(self, Self::Xfs | Self::F2fs);
        self.mount_with(device, if replays { "ro,norecovery" } else { "ro" })
    }

    /// NTFS goes through ntfs-3g, and exFAT through FUSE where the kernel has no driver.
    #[track_caller]
    pub fn mount_with(self, device: &Path, options: &str) -> Mount {
        let kernel = |driver: &str| command!("mount", "-i", "-t", driver);
        let (mut program, extra): (Command, _) = match self {
            Self::Ext2 | Self::Ext3 | Self::Ext4 => (kernel("ext4"), ""),
            Self::Xfs => (kernel("xfs"), ",nouuid"),
            Self::Btrfs | Self::F2fs => (kernel(self.name()), ",nodiscard"),
            Self::Jfs => (kernel("jfs"), ""),
            Self::Reiserfs => (kernel("reiserfs"), ",user_xattr,acl"),
            Self::Ntfs => (command!("ntfs-3g"), ""),
            Self::Exfat if super::is_guest() => (kernel("exfat"), ""),
            Self::Exfat => (command!("mount.exfat-fuse"), ""),
            Self::Fat32 => (kernel("vfat"), ",utf8,shortname=mixed,tz=UTC"),
        };
        program.arg("-o").arg(format!("noatime,{options}{extra}"));
        Mount::with(program, device)
    }
}

/// Forgets what was read from a block device before it was written past the page cache.
pub fn drop_cache(device: &Path) {
    if device.metadata().unwrap().file_type().is_block_device() {
        run!("blockdev", "--flushbufs", device);
    }
}

/// One of `blkid`'s tags, such as `TYPE`, `UUID` or `LABEL`. Empty if there is none.
pub fn blkid(device: &Path, tag: &str) -> String {
    drop_cache(device);
    let found = Outcome::of(&mut command!("blkid", "-p", "-o", "value", "-s", tag, device));
    assert!(matches!(found.status, Some(0 | 2)), "{found}");
    found.stdout.trim_end_matches('\n').to_owned()
}
