//! Turning a file into a block device.

use super::mapper::Exposed;
use crate::sys;
use dm_tables::Mode;
use fsxform_restore::device::{Device, FileDevice};
use fsxform_restore::error::{Context, Error, Result};
use fsxform_restore::units::Bytes;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;

/// Opens anew what `descriptor` refers to, sharing neither its flags nor its locks.
pub fn reopen(descriptor: impl AsFd, mode: Mode, flags: i32) -> io::Result<File> {
    let path = format!("/proc/self/fd/{}", descriptor.as_fd().as_raw_fd());
    File::options().read(true).write(mode == Mode::Writable).custom_flags(flags).open(path)
}

/// A loop device over the real device or image, past its page cache where that is possible.
pub fn over_device(device: &FileDevice, mode: Mode, sector_size: Bytes) -> Result<Exposed> {
    let backing = reopen(device.file(), mode, libc::O_DIRECT)
        .or_else(|_| reopen(device.file(), mode, 0))
        .context("cannot open the device a second time")?;
    bind(&backing, device.size().align_down(sector_size), sector_size)
}

pub fn bind(backing: &File, size: Bytes, sector_size: Bytes) -> Result<Exposed> {
    // udev leaves a locked device alone, so no rule or automounter learns what is on it.
    // If udev itself has the lock, it is still busy with the device's previous life.
    let keep_udev_away = |device: &File| drop(device.try_lock());
    let (file, path) =
        sys::loop_device::bind(backing, size, sector_size, keep_udev_away).map_err(|cause| {
            let cause = format!("cannot set up a loop device: {cause}");
            Error::refused(cause, "Run as root, on Linux 5.8 or later with the `loop` module.")
        })?;
    Ok(Exposed { file, path })
}
