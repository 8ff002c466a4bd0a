//! Passing descriptors over Unix sockets.

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

/// Sends one byte that carries `descriptor`.
pub fn send_descriptor(socket: &UnixStream, descriptor: BorrowedFd) -> io::Result<()> {
    let rights = [descriptor.as_raw_fd()];
    let (byte, control) = ([IoSlice::new(&[0])], [ControlMessage::ScmRights(&rights)]);
    loop {
        match sendmsg::<()>(socket.as_raw_fd(), &byte, &control, MsgFlags::MSG_NOSIGNAL, None) {
            Err(Errno::EINTR) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
}

pub fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
    let mut data = [IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut control), flags)?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(rights)) if !rights.is_empty() => {
            // SAFETY: the kernel has just made this descriptor for us, and nothing else knows it.
            Ok(unsafe { OwnedFd::from_raw_fd(rights[0]) })
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
