//! XFS: write the canvas in bulk, then clone each file's blocks from it.

use super::{Allocation, Canvas, Claim, Easel};
use crate::phases::stage::site::write_zeros;
use crate::phases::stage::skeleton;
use crate::report;
use crate::sys::remap;
use crate::tree::visit_with;
use fsxform_restore::error::{Context, Result};
use fsxform_restore::extents::{Extent, ExtentSet};
use fsxform_restore::units::{Bytes, FileOffset};
use nix::fcntl::OFlag;
use std::os::fd::AsFd;

/// A gap that costs less to write than to skip.
const BRIDGED: Bytes = Bytes::mib(1);
const STRETCH: Bytes = Bytes::mib(64);

pub fn hand_over(
    easel: &Easel,
    canvas: &Canvas,
    claims: &[Claim],
    room: &ExtentSet<FileOffset>,
) -> Result<Allocation> {
    write(easel, canvas, claims)?;
    canvas.release_all(room)?;
    easel.site.sync()?;
    skeleton::create(&easel.site)?;

    let task = report::Task::items("placing file data", claims.len() as u64);
    easel.site.each(claims, |worker, claim| {
        task.advance(1);
        let file = worker.open(claim.span.file, OFlag::empty())?;
        let (sheet, range) = canvas.sheet(claim.on_canvas());
        remap::clone_range(file.as_fd(), claim.span.range, sheet.as_fd(), range.start)
            .context("cloning from the canvas")
    })?;
    Ok(Allocation::Cloned)
}

/// A clone skips blocks that were never written.
fn write(easel: &Easel, canvas: &Canvas, claims: &[Claim]) -> Result<()> {
    let held: ExtentSet<FileOffset> =
        canvas.extents.iter().map(|(place, at)| Extent::new(*at, place.len)).collect();
    let wanted: ExtentSet<FileOffset> =
        claims.iter().flat_map(|claim| held.within(claim.on_canvas().grow_to(BRIDGED))).collect();
    let stretches: Vec<_> = wanted.iter().flat_map(|range| range.chunks(STRETCH)).collect();

    let task = report::Task::bytes("writing the canvas", wanted.total());
    easel.staging.set_sink(&canvas.extents.iter().map(|(place, _)| *place).collect())?;
    visit_with(
        || (),
        &stretches,
        1,
        |(), &stretch| {
            let (sheet, range) = canvas.sheet(stretch);
            write_zeros(sheet, range).inspect(|()| task.advance(range.len.0))
        },
    )?;
    // A range must leave the sink before it is freed, or metadata put there would be lost.
    easel.staging.set_sink(&ExtentSet::new())
}
