//! Giving freed memory back to the kernel.

/// glibc keeps what was freed in small pieces, for as long as anything above it is in use.
pub fn release_unused() {
    // SAFETY: the call takes only a number.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
