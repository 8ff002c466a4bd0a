//! Staging for targets that can preallocate: reserve each file's blocks, learn where they are,
//! write them into the sink so that they count as written, and map them to the source's blocks.

use super::placement::{self, Allocation, Easel, Held};
use super::site::{Site, Worker, write_zeros};
use super::{Workshop, attributes};
use crate::engine::Staging;
use crate::filesystems::{Handover, Locator};
use crate::phases::layout::{Span, Way, backing_of, shape};
use crate::tree::visit_with;
use crate::{interrupt, report};
use dm_tables::Map;
use fsxform_restore::device::{Access, FileDevice};
use fsxform_restore::error::{Error, Result};
use fsxform_restore::extents::{Extent, ExtentSet};
use fsxform_restore::units::{Bytes, FileOffset, TargetOffset};
use nix::fcntl::OFlag;
use std::os::fd::AsFd;

/// Spans that are in the sink at one time. It bounds the table that has to be reloaded.
const BATCH: usize = 32_768;
/// From this length on, writing past the page cache is faster.
const DIRECT: Bytes = Bytes::kib(512);
const PORTION: Bytes = Bytes::mib(16);
const PAGE: Bytes = Bytes::kib(4);

/// Builds the whole target on a formatted `staging`. Returns the map of its file data.
pub fn build(shop: &Workshop, staging: &Staging, handover: Option<Handover>) -> Result<Map> {
    let mount = shop.target.mount_target(staging.path())?;
    let site = shop.site(&mount);
    let device = FileDevice::open(staging.path(), Access::Inspect)?;
    let locator = shop.target.locator(&device, staging.path(), &mount)?;

    let mut mapped: Vec<Span> =
        shop.spans.iter().copied().filter(|span| span.is_mapped()).collect();
    mapped.sort_by_key(|span| span.place().map(|place| place.start));
    let easel = Easel { site, mount: &mount, staging, locator: &*locator };
    let mut held = placement::place(&easel, handover, mapped, shop.free)?;
    reserve_the_rest(&site, &mut held)?;

    let task =
        report::Task::bytes("mapping file data", held.iter().map(|it| it.span.range.len).sum());
    let mut map = Map::new();
    for batch in held.chunks(BATCH) {
        staging.set_sink(&locate(&site, &*locator, batch, &mut map)?)?;
        visit_with(
            || site.worker(),
            &portions(batch),
            1,
            |worker, portion| {
                let is_small =
                    |held: &&Held| site.fit.keeps.checksums && held.span.range.len < DIRECT;
                portion.iter().filter(is_small).try_for_each(|held| worker.prefetch(held.span))?;
                portion.iter().try_for_each(|held| {
                    task.advance(held.span.range.len.0);
                    site.about(held.span.file, mark_written(&site, worker, held))
                })
            },
        )?;
        site.sync()?;
    }
    staging.set_sink(&ExtentSet::new())?;
    drop((task, held, locator, device));

    shop.complete(&site, |way| way == Way::Copied)?;
    shop.complete(&site, |way| matches!(way, Way::Shared(_)))?;
    shop.complete(&site, |way| way == Way::Preallocated)?;
    attributes::apply(&site)?;
    mount.unmount()?;
    Ok(map)
}

/// One at a time and in the source's order, so that the moves to come are long and in order too.
fn reserve_the_rest(site: &Site, held: &mut [Held]) -> Result<()> {
    let mut worker = site.worker();
    for held in held.iter_mut().filter(|held| held.allocation == Allocation::None) {
        interrupt::check()?;
        let file = worker.open(held.span.file, OFlag::empty())?;
        site.about(held.span.file, site.reserve(&file, held.span))?;
        held.allocation = Allocation::Reserved;
    }
    Ok(())
}

/// Adds the batch to `map` as it really landed, and returns where that is.
fn locate(
    site: &Site,
    locator: &dyn Locator,
    batch: &[Held],
    map: &mut Map,
) -> Result<ExtentSet<TargetOffset>> {
    let landings = site.each(batch, |worker, held| {
        if let (Allocation::Cloned, Way::Contiguous(at)) = (held.allocation, held.span.way) {
            return Ok(vec![(held.span.range, at)]);
        }
        let file = worker.open(held.span.file, OFlag::empty())?;
        let landing = locator.allocated(file.as_fd(), held.span.range)?;
        if landing.iter().map(|(range, _)| range.len).sum::<Bytes>() == held.span.range.len {
            Ok(landing)
        } else {
            Err(Error::failed("the new filesystem does not say where all its blocks are"))
        }
    })?;
    let mut sink = ExtentSet::new();
    for (held, landing) in batch.iter().zip(landings) {
        let runs = shape(site.tree().inode(held.span.file)).1;
        for (range, at) in landing {
            sink.insert(Extent::new(at.as_target(), range.len));
            map.extend(backing_of(runs, range).map(|(part, backing)| {
                (Extent::new(at.as_target() + (part.start - range.start), part.len), backing)
            }));
        }
    }
    Ok(sink)
}

/// The batch in order, in shares of work that are about equal.
fn portions(batch: &[Held]) -> Vec<Vec<Held>> {
    let (mut portions, mut filled) = (vec![Vec::new()], Bytes::ZERO);
    for &Held { span, allocation } in batch {
        let longest = if allocation == Allocation::Cloned { span.range.len } else { PORTION };
        for range in span.range.chunks(longest) {
            if filled >= PORTION {
                portions.push(Vec::new());
                filled = Bytes::ZERO;
            }
            filled += range.len.max(PORTION / 128);
            let portion = portions.last_mut().expect("there is a first");
            portion.push(Held { span: span.part(range), allocation });
        }
    }
    portions
}

fn mark_written(site: &Site, worker: &mut Worker, held: &Held) -> Result<()> {
    let (span, inside) = (held.span, site.inside(held.span));
    if held.allocation == Allocation::Cloned {
        // A clone comes in whole blocks. With the last one in the cache, trimming reads nothing.
        if inside != span.range {
            let file = worker.open(span.file, OFlag::empty())?;
            write_zeros(&file, Extent::new(span.range.end() - site.block, site.block))?;
            file.set_len(inside.end().0)?;
        }
        return Ok(());
    }
    if site.fit.keeps.checksums {
        // Through the page cache: btrfs would send direct writes there too, and wait for each.
        let file = worker.open(span.file, OFlag::empty())?;
        return worker.copy(span.file, inside, &file);
    }
    let mut write = |range: Extent<FileOffset>, flags| {
        if range.is_empty() { Ok(()) } else { write_zeros(&worker.open(span.file, flags)?, range) }
    };
    let body = inside.shrink_to(site.block.max(PAGE));
    if body.len < DIRECT {
        return write(inside, OFlag::empty());
    }
    write(body, OFlag::O_DIRECT)?;
    write(Extent::between(inside.start, body.start), OFlag::empty())?;
    write(Extent::between(body.end(), inside.end()), OFlag::empty())
}
