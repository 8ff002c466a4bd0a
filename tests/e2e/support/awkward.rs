//! A small tree with everything that a conversion must keep. Each part can be made alone.

use super::{Fs, GIB, KIB, MIB, fill, noise};
use nix::fcntl::{AT_FDCWD, FallocateFlags, OFlag, fallocate, openat};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, makedev, mkdirat, mknod, utimensat};
use nix::sys::time::TimeSpec;
use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

/// All that `fs` can hold, but for project ids. ext4, XFS and btrfs each hold the whole of it.
pub fn tree(root: &Path, fs: Fs) {
    contents(root);
    if matches!(fs, Fs::Fat32 | Fs::Exfat) {
        return;
    }
    holes(root);
    links(root);
    if fs == Fs::Ntfs {
        return;
    }
    special_files(root);
    owners_and_modes(root);
    names(root);
    deep_path(root);
    xattrs(root);
    if matches!(fs, Fs::Ext4 | Fs::Xfs | Fs::Btrfs) {
        preallocation(root);
    }
    if !matches!(fs, Fs::Jfs | Fs::Reiserfs) {
        times(root);
        flags(root);
    }
}

fn folder(root: &Path, name: &str) -> PathBuf {
    fs::create_dir(root.join(name)).unwrap();
    root.join(name)
}

/// Lengths around every block size, a large directory and an empty one.
pub fn contents(root: &Path) {
    let sizes = folder(root, "sizes");
    for len in [0, 1, 59, 511, 512, 1025, 2048, 4095, 4096, 4097, 65537, 3 * MIB + 17] {
        fill::file(&sizes.join(format!("{len} bytes.bin")), len);
    }
    fs::write(sizes.join("written zeros"), vec![0; 200_000]).unwrap();
    fs::write(sizes.join("twin of 65537"), fs::read(sizes.join("65537 bytes.bin")).unwrap())
        .unwrap();
    let many = folder(root, "many");
    for index in 0..120 {
        fill::file(&many.join(format!("a rather long name, to fill blocks {index}")), index * 37);
    }
    folder(root, "empty");
}

pub fn holes(root: &Path) {
    let folder = folder(root, "holes");
    let make = |name: &str, size: u64, pieces: &[u64]| {
        let file = File::create(folder.join(name)).unwrap();
        for &at in pieces {
            file.write_all_at(&noise(5000, at), at).unwrap();
        }
        file.set_len(size).unwrap();
    };
    make("only a hole", 2 * MIB, &[]);
    make("at both ends", 3 * MIB + 1, &[MIB + 100]);
    make("between", 2 * MIB + 5000, &[0, MIB, 2 * MIB]);
    make("cut short", 3000, &[0]);
}

/// Offsets that do not fit 32 bits. Not part of `tree`: only some targets keep it small.
pub fn vast_hole(root: &Path) {
    let file = File::create(root.join("vast hole")).unwrap();
    file.write_all_at(&noise(5000, 5), 5 * GIB).unwrap();
}

pub fn preallocation(root: &Path) {
    let folder = folder(root, "preallocated");
    let reserve = |name: &str, flags| {
        let file = File::create(folder.join(name)).unwrap();
        fallocate(&file, flags, 0, MIB as i64).unwrap();
        file
    };
    reserve("unwritten", FallocateFlags::empty());
    let partly = reserve("partly written", FallocateFlags::empty());
    partly.write_all_at(&noise(70_000, 1), 300 * KIB).unwrap();
    reserve("past the end", FallocateFlags::FALLOC_FL_KEEP_SIZE).write_all(b"short").unwrap();
}

pub fn links(root: &Path) {
    let links = folder(root, "links");
    fill::file(&links.join("first"), 10_000);
    fs::hard_link(links.join("first"), links.join("second")).unwrap();
    fs::hard_link(links.join("first"), folder(&links, "below").join("third")).unwrap();
    symlink("first", links.join("relative")).unwrap();
    symlink("/no/such/place", links.join("dangling")).unwrap();
    symlink("below", links.join("to a directory")).unwrap();
    symlink("long/".repeat(180) + "end", links.join("long")).unwrap();
}

pub fn special_files(root: &Path) {
    let folder = folder(root, "special");
    for (name, kind, device) in [
        ("character", SFlag::S_IFCHR, makedev(1, 3)),
        ("block", SFlag::S_IFBLK, makedev(259, 70_000)),
        ("fifo", SFlag::S_IFIFO, 0),
        ("socket", SFlag::S_IFSOCK, 0),
    ] {
        mknod(&folder.join(name), kind, Mode::from_bits_truncate(0o640), device).unwrap();
    }
    fs::hard_link(folder.join("fifo"), folder.join("fifo again")).unwrap();
    symlink("fifo", folder.join("symlink")).unwrap();
    fs::hard_link(folder.join("symlink"), folder.join("symlink again")).unwrap();
}

pub fn owners_and_modes(root: &Path) {
    let set = |path: &Path, user, group, mode| {
        lchown(path, Some(user), Some(group)).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    };
    let owned = folder(root, "owned");
    for (name, user, group, mode) in [
        ("setuid", 1000, 100, 0o6755),
        ("closed", 1, 2, 0),
        ("wide ids", 4_000_000_000, 70_000, 0o604),
    ] {
        fill::file(&owned.join(name), 100);
        set(&owned.join(name), user, group, mode);
    }
    symlink("closed", owned.join("symlink")).unwrap();
    lchown(owned.join("symlink"), Some(12), Some(34)).unwrap();
    set(&folder(&owned, "sticky"), 0, 0, 0o1777);
    set(&owned, 5, 6, 0o2750);
    set(root, 7, 8, 0o751);
}

pub fn names(root: &Path) {
    let folder = folder(root, "names");
    let every_byte: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').collect();
    let odd: [&[u8]; 7] =
        [b"line\nbreak", b"-rf", b" ", b"...", b"Case", b"case", "caf\u{e9} \u{1f4be}".as_bytes()];
    for name in odd.into_iter().chain([&every_byte[..], &[b'x'; 255]]) {
        fill::file(&folder.join(OsStr::from_bytes(name)), 300);
    }
    symlink(OsStr::from_bytes(&every_byte), folder.join("symlink")).unwrap();
}

/// Longer than `PATH_MAX`, with a hard link to its far end.
pub fn deep_path(root: &Path) {
    let top = folder(root, "deep");
    let mut parent: OwnedFd = File::open(&top).unwrap().into();
    let name = "d".repeat(200);
    for _ in 0..24 {
        mkdirat(&parent, name.as_str(), Mode::S_IRWXU).unwrap();
        parent = openat(&parent, name.as_str(), OFlag::O_CLOEXEC, Mode::empty()).unwrap();
    }
    let flags = OFlag::O_CREAT | OFlag::O_WRONLY | OFlag::O_CLOEXEC;
    let leaf = openat(&parent, "leaf", flags, Mode::S_IRUSR).unwrap();
    File::from(leaf).write_all(&noise(9000, 2)).unwrap();
    let no_flags = nix::fcntl::AtFlags::empty();
    nix::unistd::linkat(&parent, "leaf", AT_FDCWD, &top.join("shortcut"), no_flags).unwrap();
}

/// Does not follow a symlink.
pub fn set_xattr(path: &Path, name: &str, value: &[u8]) {
    let file = CString::new(path.as_os_str().as_bytes()).unwrap();
    let key = CString::new(name).unwrap();
    // SAFETY: both strings end in NUL, and the value's pointer and length belong together.
    let result = unsafe {
        libc::lsetxattr(file.as_ptr(), key.as_ptr(), value.as_ptr().cast(), value.len(), 0)
    };
    assert_eq!(result, 0, "set {name} on {path:?}: {}", std::io::Error::last_os_error());
}

/// The kernel's form of `user::rwx, user:1234:r-x, group::r--, mask::r-x, other::---`.
fn acl() -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] =
        [(1, 7, !0), (2, 5, 1234), (4, 4, !0), (0x10, 5, !0), (0x20, 0, !0)];
    let entries = entries.iter().flat_map(|(tag, permissions, id)| {
        [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    2u32.to_le_bytes().into_iter().chain(entries).collect()
}

pub fn xattrs(root: &Path) {
    const LABEL: &[u8] = b"system_u:object_r:etc_t:s0\0";
    let folder = folder(root, "xattrs");
    let (file, program, link) =
        (folder.join("file"), folder.join("program"), folder.join("symlink"));
    fill::file(&file, 100);
    set_xattr(&file, "user.empty", b"");
    set_xattr(&file, "user.binary", &noise(500, 3));
    set_xattr(&file, "security.selinux", LABEL);
    set_xattr(&file, "system.posix_acl_access", &acl());
    fill::file(&program, 5000);
    lchown(&program, Some(1000), Some(1000)).unwrap();
    let net_raw = [0x0200_0001u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
    set_xattr(&program, "security.capability", &net_raw);
    symlink("file", &link).unwrap();
    set_xattr(&link, "trusted.on a symlink", b"yes");
    set_xattr(&link, "security.selinux", LABEL);
    // Set last, so that the children above have not inherited it.
    set_xattr(&folder, "system.posix_acl_default", &acl());
    set_xattr(root, "user.on the root", b"yes");
}

pub fn set_times(path: &Path, atime: (i64, i64), mtime: (i64, i64)) {
    let (atime, mtime) = (TimeSpec::new(atime.0, atime.1), TimeSpec::new(mtime.0, mtime.1));
    utimensat(AT_FDCWD, path, &atime, &mtime, UtimensatFlags::NoFollowSymlink).unwrap();
}

pub fn times(root: &Path) {
    let folder = folder(root, "times");
    for (name, seconds) in [("1938", -1_000_000_000), ("1970", 0), ("2100", 4_102_444_800)] {
        fill::file(&folder.join(name), 10);
        set_times(&folder.join(name), (seconds + 1, 999_999_999), (seconds, 123_456_789));
    }
    symlink("1970", folder.join("symlink")).unwrap();
    set_times(&folder.join("symlink"), (1, 2), (3, 4));
    set_times(&folder, (5, 6), (-7, 8));
}

pub fn flags(root: &Path) {
    let folder = folder(root, "flags");
    for (name, flag) in [("immutable", "+i"), ("append", "+a"), ("others", "+dAS")] {
        fill::file(&folder.join(name), 6000);
        if name == "immutable" {
            fs::hard_link(folder.join(name), folder.join("immutable again")).unwrap();
        }
        run!("chattr", flag, folder.join(name));
    }
    run!("chattr", "+id", folder);
}

/// Needs XFS, or ext4 made with `-O project`.
pub fn projects(root: &Path) {
    let folder = folder(root, "projects");
    fill::file(&folder.join("outside"), 100);
    run!("chattr", "-p", "70000", folder.join("outside"));
    run!("chattr", "+P", "-p", "42", folder);
    fill::file(&folder.join("inherited"), 100);
}
