//! Virtual devices as device-mapper tables.
//!
//! This library is part of fsxform. It is not a public interface.
#![doc(hidden)]

pub mod kernel;
mod map;
pub mod store;
mod table;

pub use map::{Backing, Map};
pub use table::{DeviceNumber, Disks, Mode, SnapshotStatus, Table, Target};
