//! The device trait, the log format and undo.
//!
//! This library is shared by the workspace's two programs. It is not a public interface.
#![doc(hidden)]

pub mod android;
pub mod cli;
pub mod copy;
pub mod device;
pub mod error;
pub mod extents;
pub mod interrupt;
pub mod log;
mod names;
pub mod progress;
pub mod text;
pub mod undo;
pub mod units;
