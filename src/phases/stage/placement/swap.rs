//! ext4: give a file any blocks, swap them with the canvas's while both are unwritten, and free
//! the ones that the canvas got.

use super::{Allocation, Canvas, Claim, Easel};
use crate::phases::stage::site::reserve;
use crate::phases::stage::skeleton::{self, Files};
use crate::sys::remap;
use crate::{interrupt, report};
use fsxform_restore::error::{Context, Result};
use fsxform_restore::extents::{Extent, ExtentSet};
use fsxform_restore::units::{Bytes, FileOffset};
use nix::fcntl::OFlag;
use std::os::fd::AsFd;

pub fn hand_over(
    easel: &Easel,
    canvas: &Canvas,
    claims: &[Claim],
    room: &ExtentSet<FileOffset>,
) -> Result<Allocation> {
    let site = &easel.site;
    canvas.release_all(room)?;
    site.sync()?;
    skeleton::create(site, Files::Sized)?;

    let task = report::Task::bytes("placing file data", claims.iter().map(|it| it.place.len).sum());
    let step = (room.total() / 4).clamp(site.block, Bytes::mib(64)).align_down(site.block);
    let mut worker = site.worker();
    let mut borrowed = ExtentSet::new();
    for claim in claims {
        let file = worker.open(claim.span.file, OFlag::empty())?;
        for range in claim.span.range.chunks(step) {
            interrupt::check()?;
            let at = claim.on_canvas.start + (range.start - claim.span.range.start);
            let on_canvas = Extent::new(at, range.len);
            let (sheet, donated) = canvas.sheet(on_canvas);
            let swapped = reserve(&file, range).and_then(|()| {
                remap::swap_blocks(file.as_fd(), range, sheet.as_fd(), donated.start, site.block)
            });
            site.about(claim.span.file, swapped.context("swapping blocks with the canvas"))?;
            borrowed.insert(on_canvas);
            if borrowed.total() >= step {
                canvas.release_all(&std::mem::take(&mut borrowed))?;
            }
            task.advance(range.len.0);
        }
    }
    Ok(Allocation::Reserved)
}
