//! Thin wrappers around system calls. All unsafe code is here.

pub mod inode_flags;
pub mod remap;
pub mod statx;
pub mod subvolume;
pub mod xattr;
