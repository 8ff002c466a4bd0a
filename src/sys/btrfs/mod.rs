//! The ioctls that read btrfs's trees and its list of devices.

pub mod space;
pub mod subvolume;

use nix::errno::Errno;
use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const MAGIC: u8 = 0x94;
const ANSWER_BYTES: usize = 64 << 10;
const ITEM_HEADER_BYTES: usize = 32;

/// `struct btrfs_ioctl_search_args_v2`, with room for its answer. Pairs are least and most.
#[repr(C)]
struct Search {
    tree: u64,
    object: [u64; 2],
    offset: [u64; 2],
    transaction: [u64; 2],
    kind: [u32; 2],
    items: u32,
    unused: [u32; 9],
    room: u64,
    answer: [u8; ANSWER_BYTES],
}

/// `struct btrfs_ioctl_vol_args`.
#[repr(C)]
struct VolumeName {
    fd: i64,
    name: [u8; 4088],
}

impl VolumeName {
    /// It must not be empty, which to some calls means everything.
    fn new(name: &[u8]) -> nix::Result<Self> {
        let mut request = Self { fd: 0, name: [0; _] };
        if !(1..request.name.len()).contains(&name.len()) {
            return Err(Errno::EINVAL);
        }
        request.name[..name.len()].copy_from_slice(name);
        Ok(request)
    }
}

nix::ioctl_readwrite_bad!(tree_search, nix::request_code_readwrite!(MAGIC, 17, 112), Search);
nix::ioctl_write_ptr!(forget_dev, MAGIC, 5, VolumeName);

pub struct Item<'a> {
    pub object: u64,
    pub kind: u32,
    pub offset: u64,
    pub data: &'a [u8],
}

/// Visits the items of these objects in a tree, in the order of their keys.
pub fn search(
    file: BorrowedFd,
    tree: u64,
    objects: RangeInclusive<u64>,
    mut visit: impl FnMut(Item),
) -> nix::Result<()> {
    let any = [0, u64::MAX];
    let mut search = Box::new(Search {
        tree,
        object: [*objects.start(), *objects.end()],
        offset: any,
        transaction: any,
        kind: [0, 255],
        items: 0,
        unused: [0; 9],
        room: ANSWER_BYTES as u64,
        answer: [0; ANSWER_BYTES],
    });
    loop {
        search.items = u32::MAX;
        // SAFETY: the request has as much room for the answer as it says.
        unsafe { tree_search(file.as_raw_fd(), &mut *search) }?;
        let (mut rest, mut last) = (&search.answer[..], None);
        for _ in 0..search.items {
            let item = take_item(&mut rest).ok_or(Errno::EPROTO)?;
            last = Some((item.object, item.kind, item.offset));
            visit(item);
        }
        (search.object[0], search.kind[0], search.offset[0]) = match last {
            None | Some((u64::MAX, 255, u64::MAX)) => return Ok(()),
            Some((object, 255, u64::MAX)) => (object + 1, 0, 0),
            Some((object, kind, u64::MAX)) => (object, kind + 1, 0),
            Some((object, kind, offset)) => (object, kind, offset + 1),
        };
    }
}

fn take_item<'a>(answer: &mut &'a [u8]) -> Option<Item<'a>> {
    let header = answer.split_off(..ITEM_HEADER_BYTES)?;
    let wide = |at: usize| header[at..].first_chunk().copied().map(u64::from_ne_bytes);
    let narrow = |at: usize| header[at..].first_chunk().copied().map(u32::from_ne_bytes);
    let data = answer.split_off(..narrow(28)? as usize)?;
    Some(Item { object: wide(8)?, offset: wide(16)?, kind: narrow(24)?, data })
}

/// Makes the kernel forget one device that is not mounted.
pub fn forget_device(device: &Path) -> io::Result<()> {
    let request = VolumeName::new(device.as_os_str().as_bytes())?;
    let control = File::open("/dev/btrfs-control")?;
    // SAFETY: the kernel only reads the request.
    unsafe { forget_dev(control.as_raw_fd(), &request) }?;
    Ok(())
}
