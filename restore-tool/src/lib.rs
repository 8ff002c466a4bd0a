//! The device trait, the log format and undo.
//!
//! This library is shared by the workspace's two programs. It is not a public interface.
#![doc(hidden)]

pub mod device;
pub mod error;
pub mod extents;
pub mod text;
pub mod units;
