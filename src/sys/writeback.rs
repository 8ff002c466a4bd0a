//! `sync_file_range`.

use std::os::fd::{AsRawFd, BorrowedFd};

/// Starts writing a file's dirty pages, and does not wait. An error shows at the next sync.
pub fn start(file: BorrowedFd) {
    // SAFETY: the call takes only numbers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}
