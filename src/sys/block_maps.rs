//! The ioctls that say which blocks a file has, and which are free.

use std::os::fd::{AsRawFd, BorrowedFd};

const EXTENTS_PER_CALL: usize = 32;
/// Many, since ext4 lists and sorts the metadata of all its block groups anew for each call.
const RECORDS_PER_CALL: usize = 1 << 18;

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FileExtent {
    pub logical: u64,
    pub physical: u64,
    pub length: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

impl FileExtent {
    const LAST: u32 = 0x1;
    /// Unknown, delayed, encoded, encrypted, unaligned, inline or packed.
    const OPAQUE: u32 = 0x2 | 0x4 | 0x8 | 0x80 | 0x100 | 0x200 | 0x400;
    const UNWRITTEN: u32 = 0x800;

    /// Whether the device does not hold the bytes as they are at `physical`.
    pub fn is_opaque(&self) -> bool {
        self.flags & Self::OPAQUE != 0
    }

    pub fn is_unwritten(&self) -> bool {
        self.flags & Self::UNWRITTEN != 0
    }
}

/// `struct fiemap`, with room for its answer.
#[repr(C)]
#[derive(Default)]
struct FiemapRequest {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
    extents: [FileExtent; EXTENTS_PER_CALL],
}

/// `struct fsmap`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct SpaceRecord {
    device: u32,
    flags: u32,
    physical: u64,
    owner: u64,
    offset: u64,
    length: u64,
    reserved: [u64; 3],
}

impl SpaceRecord {
    const SPECIAL_OWNER: u32 = 0x10;
    const LAST: u32 = 0x20;
    const OWNER_FREE: u64 = 1;
}

/// `struct fsmap_head`, with room for its answer.
#[repr(C)]
struct FsmapRequest {
    flags: [u32; 2],
    room: u32,
    found: u32,
    reserved: [u64; 6],
    low: SpaceRecord,
    high: SpaceRecord,
    records: [SpaceRecord; RECORDS_PER_CALL],
}

nix::ioctl_readwrite_bad!(fs_ioc_fiemap, nix::request_code_readwrite!(b'f', 11, 32), FiemapRequest);
nix::ioctl_readwrite_bad!(
    fs_ioc_getfsmap,
    nix::request_code_readwrite!(b'X', 59, 192),
    FsmapRequest
);
nix::ioctl_readwrite_bad!(ioc_fibmap, nix::request_code_none!(0, 1), libc::c_int);

/// The extents that touch `len` bytes of the file from `start`, in file order.
pub fn fiemap(file: BorrowedFd, mut start: u64, len: u64) -> nix::Result<Vec<FileExtent>> {
    let end = start.saturating_add(len);
    let mut extents = Vec::new();
    while start < end {
        let room = EXTENTS_PER_CALL as u32;
        let mut request = FiemapRequest { start, length: end - start, room, ..Default::default() };
        // SAFETY: the request has room for as many extents as it says.
        unsafe { fs_ioc_fiemap(file.as_raw_fd(), &mut request) }?;
        let found = &request.extents[..request.mapped as usize];
        extents.extend_from_slice(found);
        start = match found.last() {
            Some(last) if last.flags & FileExtent::LAST == 0 => last.logical + last.length,
            _ => end,
        };
    }
    Ok(extents)
}

/// The device's block that holds a block of the file, or zero.
pub fn fibmap(file: BorrowedFd, block: u64) -> nix::Result<u64> {
    let mut number = libc::c_int::try_from(block).or(Err(nix::Error::ERANGE))?;
    // SAFETY: the kernel reads and writes one int.
    unsafe { ioc_fibmap(file.as_raw_fd(), &mut number) }?;
    u64::try_from(number).or(Err(nix::Error::ERANGE))
}

/// Reports the start and length, in bytes, of each free range of the filesystem that `file` is on.
pub fn free_ranges(file: BorrowedFd, mut free: impl FnMut(u64, u64)) -> nix::Result<()> {
    let (zero, most) = (SpaceRecord::default(), u64::MAX);
    // SAFETY: it holds only integers. It is too large to be built on the stack.
    let mut request = unsafe { Box::<FsmapRequest>::new_zeroed().assume_init() };
    request.room = RECORDS_PER_CALL as u32;
    request.high =
        SpaceRecord { device: !0, flags: !0, physical: most, owner: most, offset: most, ..zero };
    loop {
        // SAFETY: the request has room for as many records as it says.
        unsafe { fs_ioc_getfsmap(file.as_raw_fd(), &mut *request) }?;
        let records = &request.records[..request.found as usize];
        for record in records {
            if record.flags & SpaceRecord::SPECIAL_OWNER != 0
                && record.owner == SpaceRecord::OWNER_FREE
            {
                free(record.physical, record.length);
            }
        }
        match records.last() {
            Some(&last) if last.flags & SpaceRecord::LAST == 0 => request.low = last,
            _ => return Ok(()),
        }
    }
}
