//! A tree that every filesystem can take over, and how to judge it on each.

use crate::support::*;
use std::path::Path;

fn is_fat(fs: Fs) -> bool {
    matches!(fs, Fs::Fat32 | Fs::Exfat)
}

pub fn make(source: Fs, device: &Path, mkfs_options: &[&str], percent: u64) -> Original {
    Original::make(source, device, mkfs_options, |root| {
        awkward::contents(root);
        if !is_fat(source) {
            awkward::holes(root);
            awkward::links(root);
        }
        if !is_fat(source) && source != Fs::Ntfs {
            awkward::special_files(root);
            awkward::owners_and_modes(root);
            awkward::xattrs(root);
        }
        fill::to_percent(root, percent, 4 * MIB);
        // Times that even FAT can store.
        let touch =
            |which, time| run!("find", root, "-exec", "touch", "-h", which, "-d", time, "{}", "+");
        touch("-m", "2001-02-03 04:05:06 UTC");
        touch("-a", "2002-03-04 00:00:00 UTC");
    })
}

/// The manifest's fields that this pair cannot be held to.
fn unkept(source: Fs, target: Fs) -> Vec<&'static str> {
    let either = |test: fn(Fs) -> bool| test(source) || test(target);
    let mut fields = Vec::new();
    if is_fat(source) || either(|fs| fs == Fs::Ntfs) {
        fields.extend(["owner", "mode"]);
    }
    if is_fat(target) || target == Fs::Ntfs {
        fields.push("xattrs");
    }
    // Their drivers do not tell where the holes are.
    if either(|fs| is_fat(fs) || matches!(fs, Fs::Ntfs | Fs::Jfs | Fs::Reiserfs)) {
        fields.push("allocated");
    }
    // The root of a FAT has no times.
    if either(is_fat) {
        fields.extend(["mtime", "atime"]);
    }
    fields
}

/// FAT32 and exFAT are judged through the real posixovl.
#[track_caller]
pub fn assert_converted(original: &Original, source: Fs, target: Fs, device: &Path) {
    let ignored = unkept(source, target);
    if !is_fat(target) {
        return original.assert_converted(target, device, &ignored);
    }
    assert_eq!(blkid(device, "TYPE"), target.name());
    target.fsck(device);
    let lower = target.mount(device);
    original.manifest.compare(Overlay::over(lower.path()).path(), &ignored).success();
}

/// `mount.posixovl`, unmounted on drop.
pub struct Overlay(Scratch);

impl Overlay {
    pub fn over(lower: &Path) -> Self {
        let folder = Scratch::on_disk();
        run!("mount.posixovl", "-F", "-S", lower, folder.path());
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}
