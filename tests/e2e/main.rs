//! The real programs on real devices, judged from outside. These tests need root.

#[macro_use]
mod support;

mod judges;
