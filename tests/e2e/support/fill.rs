//! Filling a mounted filesystem with noise.

use super::{KIB, write_noise};
use nix::sys::statvfs::statvfs;
use std::fs::{self, File};
use std::path::Path;

/// The share of the filesystem that is not free, and its size in bytes.
fn usage(root: &Path) -> (f64, u64) {
    nix::unistd::syncfs(File::open(root).unwrap()).unwrap();
    let found = statvfs(root).unwrap();
    (
        1.0 - found.blocks_free() as f64 / found.blocks() as f64,
        found.blocks() * found.fragment_size(),
    )
}

fn bytes_short_of(root: &Path, percent: u64) -> u64 {
    let (share, size) = usage(root);
    ((percent as f64 / 100.0 - share) * size as f64) as u64
}

/// A file whose contents follow from its name.
pub fn file(path: &Path, len: u64) {
    let seed = crc32fast::hash(path.file_name().unwrap().as_encoded_bytes());
    write_noise(&mut File::create(path).unwrap(), len, seed.into()).unwrap();
}

/// Adds files of about `file_size`, until `percent` of the filesystem is in use.
pub fn to_percent(root: &Path, percent: u64, file_size: u64) {
    let folder = root.join(format!("filled-to-{percent}"));
    fs::create_dir(&folder).unwrap();
    let (mut random, mut names) = (fastrand::Rng::with_seed(percent), 0u64..);
    // Metadata takes room too, so close in on the goal.
    while let short @ 65536.. = bytes_short_of(root, percent) {
        let mut left = if short > 4 * file_size { short * 3 / 4 } else { short };
        while left > 0 {
            let len = random.u64(file_size * 3 / 4..=file_size * 5 / 4).min(left);
            file(&folder.join(names.next().unwrap().to_string()), len);
            left = left.saturating_sub(len.next_multiple_of(4 * KIB));
        }
    }
}

/// As `to_percent`, with the free space left in scattered pieces of at most `crumb` bytes.
pub fn leaving_crumbs(root: &Path, percent: u64, crumb: u64) {
    let folder = root.join("crumbs");
    fs::create_dir(&folder).unwrap();
    let kept = crumb * percent / (97 - percent);
    let pairs = bytes_short_of(root, 97) / (crumb + kept + 4 * KIB);
    for index in 0..pairs {
        file(&folder.join(format!("kept-{index}")), kept);
        file(&folder.join(format!("gap-{index}")), crumb);
        // Delayed allocation would sort the large files from the small.
        if index % 8 == 0 {
            usage(root);
        }
    }
    to_percent(root, 97, kept);
    for index in 0..pairs {
        fs::remove_file(folder.join(format!("gap-{index}"))).unwrap();
    }
    to_percent(root, percent, crumb);
}
