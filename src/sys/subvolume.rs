//! Creating btrfs subvolumes.

use nix::errno::Errno;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The kernel's `struct btrfs_ioctl_vol_args`.
#[repr(C)]
struct Request {
    unused: i64,
    name: [u8; 4088],
}

nix::ioctl_write_ptr!(create_ioctl, 0x94, 14, Request);

pub fn create(parent: BorrowedFd, name: &[u8]) -> nix::Result<()> {
    let mut request = Request { unused: 0, name: [0; _] };
    request.name.get_mut(..name.len()).ok_or(Errno::ENAMETOOLONG)?.copy_from_slice(name);
    // SAFETY: the kernel only reads `request`, which outlives the call.
    unsafe { create_ioctl(parent.as_raw_fd(), &request) }.map(drop)
}
