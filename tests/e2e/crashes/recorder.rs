//! An image file, served by FUSE, that records every write and flush that reaches it.

use crate::support::Scratch;
use fuser::{
    Config, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request,
    WriteFlags,
};
use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

const IMAGE: INodeNo = INodeNo(2);

pub struct Write {
    pub at: usize,
    pub data: Vec<u8>,
}

struct Tape {
    bytes: Vec<u8>,
    /// The writes between one flush and the next.
    epochs: Vec<Vec<Write>>,
}

/// Lets `act` run programs on an image that begins as `bytes`. Returns their writes, cut at each flush.
pub fn record(bytes: Vec<u8>, act: impl FnOnce(&Path)) -> Vec<Vec<Write>> {
    let scratch = Scratch::new();
    let tape = Arc::new(Mutex::new(Tape { bytes, epochs: vec![Vec::new()] }));
    let session =
        fuser::spawn_mount(Recorder(tape.clone()), scratch.path(), &Config::default()).unwrap();
    act(&scratch.join("disk.img"));
    drop(session);
    std::mem::take(&mut tape.lock().unwrap().epochs)
}

struct Recorder(Arc<Mutex<Tape>>);

impl Recorder {
    fn describe(&self, ino: INodeNo) -> FileAttr {
        let kind = if ino == IMAGE { FileType::RegularFile } else { FileType::Directory };
        let size = self.0.lock().unwrap().bytes.len() as u64;
        let [atime, mtime, ctime, crtime] = [UNIX_EPOCH; 4];
        let [uid, gid, rdev, flags] = [0; 4];
        FileAttr {
            ino,
            kind,
            size,
            blocks: size / 512,
            perm: 0o700,
            nlink: 1,
            blksize: 4096,
            atime,
            mtime,
            ctime,
            crtime,
            uid,
            gid,
            rdev,
            flags,
        }
    }
}

impl Filesystem for Recorder {
    fn lookup(&self, _: &Request, _: INodeNo, _name: &OsStr, reply: ReplyEntry) {
        reply.entry(&Duration::from_secs(3600), &self.describe(IMAGE), Generation(0));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(3600), &self.describe(node));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        at: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let tape = self.0.lock().unwrap();
        let rest = tape.bytes.get(at as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(len as usize)]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        at: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (mut tape, at) = (self.0.lock().unwrap(), at as usize);
        tape.bytes[at..][..data.len()].copy_from_slice(data);
        tape.epochs.last_mut().unwrap().push(Write { at, data: data.to_vec() });
        reply.written(data.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _data_only: bool, reply: ReplyEmpty) {
        self.0.lock().unwrap().epochs.push(Vec::new());
        reply.ok();
    }
}
