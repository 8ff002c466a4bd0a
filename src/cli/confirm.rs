//! The one question that fsxform ever asks.

use crate::{interrupt, report};
use fsxform_restore::error::{Error, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use std::io;
use std::os::fd::AsFd;

const INTERRUPT_CHECK_MILLISECONDS: u8 = 100;

pub fn ask(question: &str) -> Result<()> {
    report::prompt(format_args!("{question} [y/N] "));
    let answer = read_answer().inspect_err(|_| report::prompt("\n"))?;
    if matches!(&*answer.trim().to_ascii_lowercase(), "y" | "yes") {
        return Ok(());
    }
    Err(Error::refused("the answer was not yes", "Nothing was changed."))
}

/// A plain read would carry on through Ctrl-C, which only sets a flag.
fn read_answer() -> Result<String> {
    let input = io::stdin();
    loop {
        interrupt::check()?;
        match poll(
            &mut [PollFd::new(input.as_fd(), PollFlags::POLLIN)],
            INTERRUPT_CHECK_MILLISECONDS,
        ) {
            Ok(0) | Err(Errno::EINTR) => {}
            // A terminal that has gone, or bytes that are not text, give no answer, which means no.
            _ => return Ok(input.lines().next().and_then(Result::ok).unwrap_or_default()),
        }
    }
}
