//! posixovl's way of keeping POSIX metadata on FAT: in control blocks, which are small files
//! beside the files that they describe.
//!
//! A file with default metadata has none (state 0). Others have `.pxovl.NAME`, and a directory has
//! `.pxovl.` inside it (state 1). An inode with several names lies in the root as `.pxovd.ID`, with
//! its control block in `.pxovn.ID`, and each name is a placeholder that points there (state 2).

mod control_block;
mod decode;
mod encode;
pub mod name;

pub use decode::decode;
pub use encode::encode;

const CONTROL: &[u8] = b".pxovl.";
/// What the kernel's drivers make of a directory's `.pxovl.`, as they drop a final dot.
const DOTLESS_CONTROL: &[u8] = b".pxovl";
const SHARED_DATA: &[u8] = b".pxovd.";
const SHARED_CONTROL: &[u8] = b".pxovn.";
