//! The one way to a disk. The log, relocation and undo write through nothing else.

use crate::error::Result;
use crate::units::{Bytes, DeviceOffset};

/// Reads may have any offset and length. Writes are whole sectors.
pub trait Device: Send + Sync {
    fn size(&self) -> Bytes;

    /// The logical sector size: the least that can be written.
    fn sector_size(&self) -> Bytes;

    /// Fills `buffer` from the device itself, past the page cache.
    fn read(&self, at: DeviceOffset, buffer: &mut [u8]) -> Result<()>;

    fn write(&self, at: DeviceOffset, data: &[u8]) -> Result<()>;

    /// Makes every earlier write durable.
    fn flush(&self) -> Result<()>;

    fn read_vec(&self, at: DeviceOffset, len: Bytes) -> Result<Vec<u8>> {
        let mut buffer = vec![0; len.as_usize()];
        self.read(at, &mut buffer)?;
        Ok(buffer)
    }
}
