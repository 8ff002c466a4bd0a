//! The ways in which filesystems tell their free space.

use crate::filesystems::Mount;
use crate::sys::block_maps;
use fsxform_restore::error::{Context, Result};
use fsxform_restore::extents::{Extent, ExtentSet};
use fsxform_restore::units::{Bytes, DeviceOffset};

/// Asks the driver, with `FS_IOC_GETFSMAP`.
pub fn from_driver(mount: &Mount) -> Result<ExtentSet<DeviceOffset>> {
    let mut free = ExtentSet::new();
    let found = |start, len| free.insert(Extent::new(DeviceOffset(start), Bytes(len)));
    block_maps::free_ranges(mount.root(), found).context("listing the free space")?;
    Ok(free)
}
