//! Keeping a stream of writes from filling the page cache. Both calls are only hints.

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::os::fd::{AsRawFd, BorrowedFd};

/// Starts writing a file's dirty pages, and does not wait. An error shows at the next sync.
pub fn start(file: BorrowedFd) {
    // SAFETY: the call takes only numbers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Frees the clean pages in the first `len` bytes of a file.
pub fn forget_before(file: BorrowedFd, len: u64) {
    if len > 0 {
        let _ = posix_fadvise(file, 0, len.cast_signed(), PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}
