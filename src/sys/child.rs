//! What a child process does between fork and exec.

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{getpid, getppid};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Has the kernel kill the child when the thread that starts it ends, however that happens.
pub fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arrange = move || {
        set_pdeathsig(Signal::SIGKILL)?;
        // From another PID namespace, the parent shows as 0.
        let orphaned = ![parent.as_raw(), 0].contains(&getppid().as_raw());
        if orphaned { Err(nix::Error::ESRCH.into()) } else { Ok(()) }
    };
    // SAFETY: the closure makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(arrange) };
}
