//! Checking that a file of the target has the contents of its original.

use super::Depth;
use crate::interrupt;
use crate::phases::layout::storage_of;
use crate::phases::original::{Original, forget, prefetch};
use crate::tree::{Run, Storage};
use dm_tables::{Backing, Map};
use fsxform_restore::error::{Context, Error, Result};
use fsxform_restore::extents::{Extent, ExtentSet};
use fsxform_restore::units::{Bytes, FileOffset};
use std::fs::File;
use std::os::unix::fs::FileExt;

const SAMPLE: Bytes = Bytes::kib(4);
const TRANSFER: Bytes = Bytes::mib(1);

/// The ranges whose bytes must be compared: all but those where the map sends the target's blocks
/// to the very blocks of the original, or both have zeros. Of the former, the first and the last
/// block are still compared, which shows that both drivers told the truth about their places.
pub fn doubtful(
    size: Bytes,
    original: &[Run],
    built: &[Run],
    map: &Map,
    depth: Depth,
) -> Result<ExtentSet<FileOffset>> {
    let mut doubtful = ExtentSet::new();
    for (range, was) in storage_of(original, Extent::from_zero(size)) {
        let backing_at = |at: FileOffset| match was {
            None | Some(Storage::Preallocated | Storage::Uninitialised) => Some(Backing::Zero),
            Some(Storage::Plain(place)) => Some(Backing::Device(place + (at - range.start))),
            Some(Storage::Opaque) => None,
        };
        for (part, is) in storage_of(built, range) {
            match is {
                None | Some(Storage::Preallocated)
                    if backing_at(part.start) == Some(Backing::Zero) => {}
                Some(Storage::Plain(place)) => {
                    let place = Extent::new(place.as_target(), part.len);
                    for (piece, backing) in map.tile(place) {
                        let piece =
                            Extent::new(part.start + (piece.start - place.start), piece.len);
                        let backing = backing.ok_or_else(|| unmapped(piece))?;
                        if depth == Depth::Full || Some(backing) != backing_at(piece.start) {
                            doubtful.insert(piece);
                        } else if backing != Backing::Zero {
                            let last = (piece.end() - Bytes(1)).align_down(SAMPLE);
                            let ends = [piece.start, last].map(|at| Extent::new(at, SAMPLE));
                            doubtful.extend(ends.iter().filter_map(|end| end.intersect(piece)));
                        }
                    }
                }
                _ => doubtful.insert(part),
            }
        }
    }
    Ok(doubtful)
}

fn unmapped(range: Extent<FileOffset>) -> Error {
    Error::failed(format!("nothing was put in its blocks from byte {}", range.start))
}

/// A comparison whose first reads are already under way.
pub struct Comparison<'a> {
    original: Original<'a>,
    built: File,
    ranges: ExtentSet<FileOffset>,
}

impl<'a> Comparison<'a> {
    pub fn start(original: Original<'a>, built: File, ranges: ExtentSet<FileOffset>) -> Self {
        for range in ranges.iter().filter(|range| range.len <= TRANSFER) {
            original.prefetch(range);
            prefetch(&built, range);
        }
        Self { original, built, ranges }
    }

    pub fn finish(self, buffers: &mut [Vec<u8>; 2]) -> Result<()> {
        let [was, is] = buffers;
        for chunk in self.ranges.iter().flat_map(|range| range.chunks(TRANSFER)) {
            interrupt::check()?;
            was.resize(chunk.len.as_usize(), 0);
            is.resize(chunk.len.as_usize(), 0);
            self.original.read(chunk.start, was)?;
            self.built.read_exact_at(is, chunk.start.0).context("reading it back")?;
            if was != is {
                let same = was.iter().zip(is.iter()).take_while(|(was, is)| was == is).count();
                let at = chunk.start + Bytes(same as u64);
                return Err(Error::failed(format!("its contents differ at byte {at}")));
            }
        }
        self.original.forget();
        forget(&self.built);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fsxform_restore::units::{DeviceOffset, TargetOffset};

    const SIZE: Bytes = Bytes::mib(1);

    fn plain(at: u64) -> [Run; 1] {
        [Run { range: Extent::from_zero(SIZE), storage: Storage::Plain(DeviceOffset(at)) }]
    }

    fn doubted(original: &[Run], built: &[Run], to: Backing) -> Bytes {
        let map = [(Extent::new(TargetOffset(1 << 30), SIZE), to)].into_iter().collect();
        doubtful(SIZE, original, built, &map, Depth::Extents).unwrap().total()
    }

    #[test]
    fn only_the_ends_of_a_rightly_mapped_extent_are_read() {
        let right = Backing::Device(DeviceOffset(8192));
        assert_eq!(doubted(&plain(8192), &plain(1 << 30), right), SAMPLE * 2);
        assert_eq!(doubted(&[], &plain(1 << 30), Backing::Zero), Bytes::ZERO);
    }

    #[test]
    fn anything_else_is_read_whole() {
        let wrong = Backing::Device(DeviceOffset(4096));
        assert_eq!(doubted(&plain(8192), &plain(1 << 30), wrong), SIZE);
        assert_eq!(doubted(&plain(8192), &plain(1 << 30), Backing::Zero), SIZE);
        assert_eq!(doubted(&plain(8192), &[], wrong), SIZE);
        assert_eq!(doubted(&[], &plain(1 << 30), wrong), SIZE);
    }

    #[test]
    fn written_blocks_that_the_map_leaves_out_are_an_error() {
        assert!(doubtful(SIZE, &plain(0), &plain(1 << 30), &Map::new(), Depth::Extents).is_err());
    }
}
