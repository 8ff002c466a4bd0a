//! Filling a mounted filesystem with noise.

use super::{KIB, MIB, write_noise};
use nix::fcntl::{FallocateFlags, fallocate};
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

/// As `to_percent`, with the free space left in scattered pieces of `crumb` bytes.
pub fn leaving_crumbs(root: &Path, percent: u64, crumb: u64) {
    const FULLEST: u64 = 97;
    to_percent(root, FULLEST, 8 * MIB);
    let stride = (crumb * FULLEST / (FULLEST - percent)).next_multiple_of(4 * KIB);
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    for entry in fs::read_dir(root.join(format!("filled-to-{FULLEST}"))).unwrap() {
        let file = File::options().write(true).open(entry.unwrap().path()).unwrap();
        for at in (stride / 2..file.metadata().unwrap().len()).step_by(stride as usize) {
            fallocate(&file, punch, (at - at % (4 * KIB)) as i64, crumb as i64).unwrap();
        }
    }
}
