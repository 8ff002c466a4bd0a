//! A device in memory, on which mkfs shows what it would make of the user's options.

use fsxform_restore::device::Device;
use fsxform_restore::error::{Context, Error, Kind, Result};
use fsxform_restore::units::{Bytes, DeviceOffset};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use crate::filesystems::Format;

pub struct Trial {
    file: File,
    size: Bytes,
    sector: Bytes,
}

impl Trial {
    pub fn new(format: &Format) -> Result<Self> {
        let doing = "making a trial device in memory";
        let file = File::from(memfd_create("fsxform-trial", MFdFlags::MFD_CLOEXEC).context(doing)?);
        file.set_len(format.size.0).context(doing)?;
        Ok(Self { file, size: format.size, sector: format.sector })
    }

    /// A name by which a child can open it, as a regular file.
    pub fn path(&self) -> PathBuf {
        let process = std::fs::read_link("/proc/self").unwrap_or_default();
        PathBuf::from("/proc").join(process).join(format!("fd/{}", self.file.as_raw_fd()))
    }

    pub fn written(&self) -> Result<Bytes> {
        Ok(Bytes::SECTOR * self.file.metadata()?.blocks())
    }
}

/// Turns the failure of a trial into a refusal: the real device has not been touched.
pub fn rejected(error: Error) -> Error {
    match error.kind {
        Kind::Failed => Error::refused(
            format!("the new filesystem cannot be made: {}", error.what),
            "Check --mkfs-options and --size, or choose another type.",
        ),
        _ => error,
    }
}

impl Device for Trial {
    fn size(&self) -> Bytes {
        self.size
    }

    fn sector_size(&self) -> Bytes {
        self.sector
    }

    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result<()> {
        Ok(self.file.read_exact_at(buffer, at.0)?)
    }

    fn write(&self, at: DeviceOffset, data: &[u8]) -> Result<()> {
        Ok(self.file.write_all_at(data, at.0)?)
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}
