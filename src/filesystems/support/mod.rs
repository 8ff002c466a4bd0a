//! The parts that the filesystems are built from.

pub mod fields;
pub mod fiemap;
pub mod free_space;
pub mod mount;
pub mod namespace;
pub mod options;
pub mod tool;
pub mod trial;

use fsxform_restore::error::Error;

/// The refusal for a volume that was not unmounted cleanly.
pub fn dirty(name: &str, fsck: &str) -> Error {
    Error::refused(
        format!("the {name} filesystem was not unmounted cleanly: its journal or state is dirty"),
        format!("Mount and unmount it once, run `{fsck} DEVICE`, then try again."),
    )
}

/// The refusal for a structure on disk that makes no sense.
pub fn damaged(what: &str) -> Error {
    Error::refused(format!("{what} is damaged"), "Run the filesystem's fsck, then try again.")
}
