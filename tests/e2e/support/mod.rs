//! Scratch devices, sample trees and independent judges. Nothing here uses fsxform's own code.
//!
//! Whatever a test makes lives in its own mount namespace or clears itself when closed, so a
//! panic or a kill leaves nothing behind, and runs do not disturb each other.

#[macro_use]
mod programs;

pub mod awkward;
mod disk;
mod filesystem;
pub mod fill;
mod guest;
mod judge;
mod mount;
mod used_blocks;

pub use disk::*;
pub use filesystem::*;
pub use guest::*;
pub use judge::*;
pub use mount::*;
pub use programs::*;

use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The limit only turns a hang into a failure.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !done() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(10));
    }
}
