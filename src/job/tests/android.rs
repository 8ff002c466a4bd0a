//! Logs as Android's dm-bow writes them, built from a description of its format.

use super::disk::{Disk, Platter, Request};
use super::restore;
use fastrand::Rng;
use fsxform_restore::undo::{self, Options, Verdict};

const BLOCKS: usize = 400;

fn checksum(seed: u32, data: &[u8]) -> u32 {
    let bit = |crc: u32, _| (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
    data.iter().fold(seed, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), bit))
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Current,
    Precious,
    Free,
    Changed,
}

/// The kernel's side, in state 1.
struct Bow {
    block: usize,
    bytes: Vec<u8>,
    types: Vec<Type>,
    /// The blocks in use at the start, and what they held.
    original: Vec<(usize, Vec<u8>)>,
    entries: Vec<[u8; 24]>,
    sequence: u32,
    current: usize,
    random: Rng,
}

impl Bow {
    fn after_random_writes(seed: u64, block: usize, writes: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut bytes = vec![0; BLOCKS * block];
        random.fill(&mut bytes);
        let types: Vec<_> = (0..BLOCKS)
            .map(|at| if at > 0 && at / 8 % 4 != 0 { Type::Free } else { Type::Precious })
            .collect();
        let original = (0..BLOCKS).filter(|&at| types[at] == Type::Precious);
        let original =
            original.map(|at| (at * block, bytes[at * block..][..block].to_vec())).collect();
        let mut bow = Self {
            block,
            bytes,
            types,
            original,
            entries: Vec::new(),
            sequence: 0,
            current: 0,
            random,
        };
        bow.current = bow.copy_away(0, 1, Type::Current);
        bow.back_up(0, 1);
        for _ in 0..writes {
            let at = bow.random.usize(1..BLOCKS - 1);
            bow.write(at);
        }
        bow
    }

    fn copy_away(&mut self, from: usize, count: usize, new: Type) -> usize {
        let free: Vec<_> = (1..BLOCKS - count)
            .filter(|&at| self.types[at..at + count].iter().all(|&found| found == Type::Free))
            .collect();
        let to = free[self.random.usize(..free.len())];
        self.bytes.copy_within(from * self.block..(from + count) * self.block, to * self.block);
        self.types[to..to + count].fill(new);
        to
    }

    fn back_up(&mut self, from: usize, count: usize) {
        let kind = self.types[from];
        if from != 0 && self.entries.len() == (self.block - 28) / 24 {
            (self.entries, self.sequence) = (Vec::new(), self.sequence + 1);
            self.back_up(0, 1);
        }
        let to = self.copy_away(from, count, kind);
        let data = &self.bytes[to * self.block..][..count * self.block];
        let crc = if kind == Type::Current { 0 } else { checksum(from as u32, data) };
        self.current = if kind == Type::Current { to } else { self.current };
        let sector = |at: usize| ((at * self.block / 512) as u64).to_le_bytes();
        let entry = [
            &sector(from)[..],
            &sector(to),
            &(data.len() as u32).to_le_bytes(),
            &crc.to_le_bytes(),
        ]
        .concat();
        self.entries.push(entry.try_into().unwrap());
        let words =
            [self.block as u32, self.entries.len() as u32, self.sequence].map(u32::to_le_bytes);
        let log = [
            b"BOW\0\x00\x01\x1c\x00",
            words.as_flattened(),
            &sector(self.current),
            self.entries.as_flattened(),
        ]
        .concat();
        self.bytes[..log.len()].copy_from_slice(&log);
    }

    fn write(&mut self, at: usize) {
        let count = 1 + usize::from(
            self.types[at..at + 2] == [Type::Precious; 2] && self.random.u8(..4) == 0,
        );
        if matches!(self.types[at], Type::Precious | Type::Current) {
            self.back_up(at, count);
        }
        self.types[at..at + count].fill(Type::Changed);
        self.random.fill(&mut self.bytes[at * self.block..][..count * self.block]);
    }

    /// Android's own restore, which saves its progress before every entry, stopped after `steps`.
    fn begin_restoring(&mut self, steps: usize) {
        let word = |bytes: &[u8], at: usize| {
            u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize
        };
        let mut count = word(&self.bytes, 12);
        for _ in 0..steps {
            self.bytes[..4].copy_from_slice(b"WOB\0");
            self.bytes[12..16].copy_from_slice(&(count as u32).to_le_bytes());
            let [source, backup, size] =
                [0, 8, 16].map(|field| word(&self.bytes, 28 + 24 * (count - 1) + field));
            let last = count == 1 && word(&self.bytes, 16) == 0;
            self.bytes.copy_within(backup * 512..backup * 512 + size, source * 512);
            if last {
                return;
            }
            self.bytes[..4].copy_from_slice(b"WOB\0");
            count = if count == 1 { word(&self.bytes, 12) } else { count - 1 };
        }
    }

    fn platter(&self) -> Platter {
        Platter::new(self.bytes.clone(), self.bytes.len(), 512)
    }

    fn differences(&self, disk: &Disk) -> Vec<usize> {
        let differs =
            |(at, data): &&(usize, Vec<u8>)| disk.look(|bytes| !bytes[*at..].starts_with(data));
        self.original.iter().filter(differs).map(|(at, _)| *at).collect()
    }
}

#[test]
fn the_test_images_use_dm_bows_checksum() {
    assert_eq!([checksum(0, b"123456789"), checksum(1, b"123456789")], [0x2dfd_2d88, 0x3a86_39cb]);
    assert_eq!([checksum(0, &[0; 4096]), checksum(1, &[0; 4096])], [0, 0x5ad8_a92c]);
}

#[test]
fn a_log_is_undone_from_any_point_that_androids_restore_reached() {
    for (seed, block) in (0..60).zip([512, 512, 1024, 4096].into_iter().cycle()) {
        let mut bow = Bow::after_random_writes(seed, block, 180);
        assert!(block > 512 || bow.sequence > 0);
        bow.begin_restoring(seed as usize);
        let disk = Disk::new(bow.platter());
        restore(&disk, false).unwrap();
        assert_eq!(bow.differences(&disk), [0; 0], "seed {seed}");
    }
}

/// The format has no second copy of block 0, so only a garbled write of that is not covered.
#[test]
fn our_restore_of_it_can_be_cut_and_then_continued_by_either() {
    for seed in 0..4 {
        let mut bow = Bow::after_random_writes(seed, 512, 180);
        let (disk, mut random) = (Disk::new(bow.platter()), Rng::with_seed(seed));
        restore(&disk, false).unwrap();
        for (index, request) in disk.requests().iter().enumerate() {
            let killed = disk.after(index + 1);
            let cut = if matches!(request, Request::Write(0, _)) {
                killed.landed()
            } else {
                killed.cut(&mut random)
            };
            let ours = Disk::new(cut.clone());
            restore(&ours, false).unwrap();
            assert_eq!(bow.differences(&ours), [0; 0], "seed {seed}, request {index}");
            if cut.bytes.starts_with(b"WOB\0") {
                bow.bytes = cut.bytes.to_vec();
                bow.begin_restoring(usize::MAX);
                assert_eq!(
                    bow.differences(&Disk::new(bow.platter())),
                    [0; 0],
                    "seed {seed}, request {index}"
                );
            }
        }
    }
}

#[test]
fn damage_is_reported_and_never_rolled_forward() {
    let mut bow = Bow::after_random_writes(9, 4096, 60);
    let intact = |at: &usize| {
        bow.original.iter().any(|(was, data)| {
            *was != at * 4096 && *was > 0 && bow.bytes[at * 4096..].starts_with(data)
        })
    };
    let backup = (1..BLOCKS).filter(|&at| bow.types[at] == Type::Precious).find(intact).unwrap();
    bow.bytes[backup * 4096] ^= 1;
    let disk = Disk::new(bow.platter());
    assert_eq!((restore(&disk, false).unwrap(), disk.request_count()), (Verdict::Damaged, 0));
    let outcome =
        undo::restore(&disk.device(), Options { salvage: true, ..Options::default() }, &mut ())
            .unwrap();
    let [differing] = bow.differences(&disk)[..] else { panic!("one block is damaged") };
    assert!(outcome.lost.covers(super::scenario::extent(differing..differing + 4096)));

    bow.bytes[12..16].copy_from_slice(&u32::MAX.to_le_bytes());
    let disk = Disk::new(bow.platter());
    assert!(
        restore(&disk, false).is_err_and(|error| error.what.contains("damaged"))
            && disk.request_count() == 0
    );
}

#[test]
fn no_bytes_in_a_log_block_cause_a_panic_or_a_stray_write() {
    let bow = Bow::after_random_writes(10, 512, 120);
    let mut random = Rng::with_seed(10);
    for _ in 0..3000 {
        let mut platter = bow.platter();
        (0..random.usize(1..4)).for_each(|_| {
            platter.bytes_mut()[random.usize(4..200)] =
                [0, 1, 0xff, random.u8(..)][random.usize(..4)]
        });
        _ = undo::restore(
            &Disk::new(platter).device(),
            Options { salvage: true, ..Options::default() },
            &mut (),
        );
    }
}
