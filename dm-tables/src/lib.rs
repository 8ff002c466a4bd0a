//! Virtual devices as device-mapper tables.
//!
//! This library is part of fsxform. It is not a public interface.
#![doc(hidden)]

mod map;

pub use map::{Backing, Map};
