//! Extended attributes, on open files and on names that cannot be opened.

use nix::errno::Errno;
use std::ffi::{CStr, CString};
use std::os::fd::{AsRawFd, BorrowedFd};

/// The kernel's limit for one value, and for one inode's list of names.
const LIMIT: usize = 65536;

pub enum Holder<'a> {
    Open(BorrowedFd<'a>),
    /// A symlink, device, FIFO or socket. The path is never followed at its end.
    Named(CString),
}

impl Holder<'_> {
    /// Goes through /proc, so that it works at any depth and in a detached mount.
    pub fn named(directory: BorrowedFd, name: &[u8]) -> nix::Result<Self> {
        let path = [format!("/proc/self/fd/{}/", directory.as_raw_fd()).as_bytes(), name].concat();
        CString::new(path).map(Self::Named).map_err(|_| Errno::EINVAL)
    }

    /// The names, each ended by a NUL.
    pub fn list(&self) -> nix::Result<Vec<u8>> {
        let names = fetch(|buffer| {
            let (list, size) = (buffer.as_mut_ptr().cast(), buffer.len());
            // SAFETY: the kernel writes at most `size` bytes to `list`.
            unsafe {
                match self {
                    Self::Open(file) => libc::flistxattr(file.as_raw_fd(), list, size),
                    Self::Named(path) => libc::llistxattr(path.as_ptr(), list, size),
                }
            }
        });
        if names == Err(Errno::EOPNOTSUPP) { Ok(Vec::new()) } else { names }
    }

    pub fn get(&self, name: &CStr) -> nix::Result<Vec<u8>> {
        fetch(|buffer| {
            let (name, value, size) = (name.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len());
            // SAFETY: `name` ends in a NUL, and the kernel writes at most `size` bytes to `value`.
            unsafe {
                match self {
                    Self::Open(file) => libc::fgetxattr(file.as_raw_fd(), name, value, size),
                    Self::Named(path) => libc::lgetxattr(path.as_ptr(), name, value, size),
                }
            }
        })
    }

    pub fn set(&self, name: &[u8], value: &[u8]) -> nix::Result<()> {
        let name = CString::new(name).map_err(|_| Errno::EINVAL)?;
        let (name, size, value) = (name.as_ptr(), value.len(), value.as_ptr().cast());
        // SAFETY: `name` ends in a NUL, and the kernel reads `size` bytes from `value`.
        let result = unsafe {
            match self {
                Self::Open(file) => libc::fsetxattr(file.as_raw_fd(), name, value, size, 0),
                Self::Named(path) => libc::lsetxattr(path.as_ptr(), name, value, size, 0),
            }
        };
        Errno::result(result).map(drop)
    }
}

/// Tries a small buffer first: the kernel allocates as much as it is offered.
fn fetch(call: impl Fn(&mut [u8]) -> isize) -> nix::Result<Vec<u8>> {
    let attempt = |buffer: &mut [u8]| {
        let len = Errno::result(call(buffer))?;
        Ok(buffer[..len.cast_unsigned()].to_vec())
    };
    match attempt(&mut [0; 512]) {
        Err(Errno::ERANGE) => attempt(&mut vec![0; LIMIT]),
        other => other,
    }
}
