//! Mounts that no other test sees, and that end with the test.

use super::{Loop, Outcome, wait_until};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount, umount2};
use nix::sched::{CloneFlags, unshare};
use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// Gives the calling thread, and all that it starts, a mount namespace of its own.
pub fn enter_own_namespace() {
    thread_local!(static ENTERED: Cell<bool> = const { Cell::new(false) });
    if !ENTERED.replace(true) {
        assert!(nix::unistd::geteuid().is_root(), "this test needs root: run scripts/test");
        unshare(CloneFlags::CLONE_NEWNS).expect("make a mount namespace");
        let flags = MsFlags::MS_REC | MsFlags::MS_SLAVE;
        mount(None::<&str>, "/", None::<&str>, flags, None::<&str>).expect("keep mounts private");
        // The disks of the machine that runs the tests are not the tests' business.
        if Path::new("/usr/sbin/smartctl").exists() {
            run!("mount", "--bind", "/dev/null", "/usr/sbin/smartctl");
        }
    }
}

/// Whether anything has claimed a block device.
pub fn is_claimed(device: &Path) -> bool {
    let opened = File::options().read(true).custom_flags(libc::O_EXCL).open(device);
    opened.is_err_and(|cause| cause.raw_os_error() == Some(libc::EBUSY))
}

/// Unmounted on drop.
pub struct Mount {
    folder: TempDir,
    device: PathBuf,
    _loop_for_image: Option<Loop>,
}

impl Mount {
    /// Runs `program DEVICE FOLDER`. An image file gets a loop device first.
    #[track_caller]
    pub fn with(mut program: Command, device: &Path) -> Self {
        enter_own_namespace();
        let loop_for_image = device.is_file().then(|| Loop::attach(device, 512));
        let device = loop_for_image.as_ref().map_or(device, Loop::path).to_owned();
        let folder = TempDir::with_prefix("fsxform-test-").unwrap();
        Outcome::of(program.arg(&device).arg(folder.path())).success();
        Self { folder, device, _loop_for_image: loop_for_image }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = umount2(self.path(), MntFlags::MNT_DETACH);
            return;
        }
        // Another test's child holds our open files between its fork and its exec.
        wait_until("the filesystem unmounts", || umount(self.path()) != Err(Errno::EBUSY));
        // This also ends the copies of the mount in namespaces made since.
        std::fs::remove_dir(self.path()).expect("remove the mount point");
        wait_until("the driver lets go of the device", || !is_claimed(&self.device));
    }
}
