//! The parts that the filesystems are built from.

pub mod buffered;
pub mod clusters;
pub mod fibmap;
pub mod fields;
pub mod fiemap;
pub mod free_space;
pub mod fuse;
pub mod mft;
pub mod mount;
pub mod namespace;
pub mod ntfs_files;
pub mod options;
pub mod tool;
pub mod trial;

use crate::tree::{Run, Storage};
use fsxform_restore::error::Error;
use fsxform_restore::extents::Extent;
use fsxform_restore::units::{Bytes, DeviceOffset, FileOffset};

/// The refusal for a volume that was not unmounted cleanly.
pub fn dirty(name: &str, fsck: &str) -> Error {
    Error::refused(
        format!("the {name} filesystem was not unmounted cleanly: its journal or state is dirty"),
        format!("Mount and unmount it once, run `{fsck} DEVICE`, then try again."),
    )
}

pub fn external_journal() -> Error {
    Error::refused(
        "the filesystem has an external journal",
        "Copy its files to a new filesystem instead: only one device can be converted.",
    )
}

/// The new filesystem would know nothing of them, and put data there.
pub fn bad_blocks() -> Error {
    Error::refused(
        "the filesystem lists bad blocks on this device",
        "Copy its files to a sound disk instead of converting it.",
    )
}

/// Adds `range`, which lies `at`, to the runs of a file that reads as zeros from `initialised` on.
pub fn append_initialised(
    runs: &mut Vec<Run>,
    range: Extent<FileOffset>,
    at: DeviceOffset,
    initialised: Bytes,
    size: Bytes,
) {
    const PAGE: Bytes = Bytes::kib(4);
    if initialised >= size {
        return fiemap::append(runs, range, Storage::Plain(at));
    }
    let edges = [
        Bytes::ZERO,
        initialised.align_down(PAGE),
        initialised.align_up(PAGE),
        size.align_up(PAGE),
    ];
    let zones = [Storage::Plain(at), Storage::Opaque, Storage::Preallocated];
    for (edge, storage) in edges.windows(2).zip(zones) {
        if let Some(part) =
            Extent::between(FileOffset(edge[0].0), FileOffset(edge[1].0)).intersect(range)
        {
            fiemap::append(runs, part, storage);
        }
    }
}

/// The refusal for a structure on disk that makes no sense.
pub fn damaged(what: &str) -> Error {
    Error::refused(format!("{what} is damaged"), "Run the filesystem's fsck, then try again.")
}
