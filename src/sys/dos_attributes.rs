//! The attribute byte of a file on FAT.

use std::os::fd::{AsRawFd, BorrowedFd};

nix::ioctl_read!(fat_get_attributes, b'r', 0x10, u32);

pub fn dos_attributes(file: BorrowedFd) -> nix::Result<u32> {
    let mut attributes = 0;
    // SAFETY: the kernel writes one u32.
    unsafe { fat_get_attributes(file.as_raw_fd(), &mut attributes) }?;
    Ok(attributes)
}
