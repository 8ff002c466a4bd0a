//! Which bytes of a device a filesystem uses, by its own debugging tools or its on-disk bitmaps.

use super::{Fs, KIB, MIB, Scratch, read_at};
use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;

type Ranges = Vec<Range<u64>>;

pub fn used_ranges(fs: Fs, device: &Path) -> Ranges {
    let file = File::open(device).unwrap();
    let mut ranges = match fs {
        Fs::Ext2 | Fs::Ext3 | Fs::Ext4 => ext(device),
        Fs::Xfs => xfs(device),
        Fs::Btrfs => btrfs(device),
        Fs::F2fs => f2fs(device, &file),
        Fs::Jfs => jfs(&file),
        Fs::Reiserfs => reiserfs(&file),
        Fs::Ntfs => ntfs(device, &file),
        Fs::Exfat => exfat(&file),
        Fs::Fat32 => fat32(&file),
    };
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        last.end = if touches { last.end.max(next.end) } else { last.end };
        touches
    });
    ranges
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn field(file: &File, at: u64, len: u64) -> u64 {
    little_endian(&read_at(file, at, len))
}

fn bit(bitmap: &[u8], index: u64) -> bool {
    bitmap[index as usize / 8] >> (index % 8) & 1 == 1
}

/// The numbers in `text`, in order.
fn numbers(text: &str) -> Vec<u64> {
    text.split(|letter: char| !letter.is_ascii_digit()).filter_map(|n| n.parse().ok()).collect()
}

fn number_after(text: &str, label: &str) -> u64 {
    let (_, rest) = text.split_once(label).unwrap_or_else(|| panic!("no {label:?} in {text}"));
    numbers(rest.lines().next().unwrap())[0]
}

/// All before `start`, and those of the `count` blocks from there on that are used.
fn blocks(start: u64, block: u64, count: u64, is_used: impl Fn(u64) -> bool) -> Ranges {
    let used = (0..count).filter(|&index| is_used(index)).map(|index| start + index * block);
    used.map(|at| at..at + block).chain(std::iter::once(0..start)).collect()
}

fn all_but(mut free: Ranges, count: u64, block: u64) -> Ranges {
    free.sort_by_key(|range| range.start);
    let starts = [0].into_iter().chain(free.iter().map(|range| range.end));
    let ends = free.iter().map(|range| range.start).chain([count]);
    starts.zip(ends).map(|(start, end)| start * block..end * block).collect()
}

fn ext(device: &Path) -> Ranges {
    let dump = run!("dumpe2fs", device);
    let block = number_after(&dump, "Block size:");
    let bigalloc = dump.contains("Cluster size:");
    let cluster = if bigalloc { number_after(&dump, "Cluster size:") / block } else { 1 };
    let lists = dump.lines().filter_map(|line| line.strip_prefix("  Free blocks: "));
    let free = lists.flat_map(|list| list.split(',').map(numbers));
    let free = free.filter_map(|ends| Some(*ends.first()?..ends.last()? + cluster));
    all_but(free.collect(), number_after(&dump, "Block count:"), block)
}

fn xfs(device: &Path) -> Ranges {
    let geometry = run!("xfs_db", "-r", "-c", "sb 0", "-c", "p blocksize agblocks dblocks", device);
    let [block, group, count] = numbers(&geometry)[..] else { panic!("xfs_db said {geometry}") };
    let dump = run!("xfs_db", "-r", "-c", "freesp -d", device);
    let free = dump.lines().filter_map(|line| match numbers(line)[..] {
        [number, start, len] => Some(number * group + start..number * group + start + len),
        _ => None,
    });
    all_but(free.collect(), count, block)
}

fn btrfs(device: &Path) -> Ranges {
    let dump = |tree| run!("btrfs", "inspect-internal", "dump-tree", "-t", tree, device);
    let header = run!("btrfs", "inspect-internal", "dump-super", device);
    let mut stripes = Vec::new();
    for item in dump("chunk").split("\titem ").filter(|item| item.contains(" CHUNK_ITEM ")) {
        let start = number_after(item, " CHUNK_ITEM ");
        let logical = start..start + number_after(item, "length");
        let lines = item.lines().filter(|line| line.trim_start().starts_with("stripe "));
        stripes.extend(lines.map(|line| (logical.clone(), number_after(line, "offset"))));
    }
    let copies = [64 * KIB, 64 * MIB].into_iter().map(|at| at..at + 4 * KIB);
    let mut used: Ranges =
        copies.filter(|at| at.end <= number_after(&header, "total_bytes")).collect();
    for line in dump("extent").lines().filter(|line| line.starts_with("\titem ")) {
        let len = match line {
            _ if line.contains(" EXTENT_ITEM ") => number_after(line, " EXTENT_ITEM "),
            _ if line.contains(" METADATA_ITEM ") => number_after(&header, "nodesize"),
            _ => continue,
        };
        let start = number_after(line, "key");
        for (logical, physical) in stripes.iter().filter(|(logical, _)| logical.contains(&start)) {
            let at = physical + start - logical.start;
            used.push(at..at + len);
        }
    }
    used
}

fn f2fs(device: &Path, file: &File) -> Ranges {
    let folder = Scratch::on_disk();
    super::Outcome::of(command!("dump.f2fs", "-s0~-1", device).current_dir(folder.path()))
        .success();
    let main_area = field(file, 1024 + 92, 4) * 4096;
    let mut used = blocks(main_area, 4096, 0, |_| false);
    for segment in fs::read_to_string(folder.join("dump_sit")).unwrap().split("\nsegno:").skip(1) {
        let start = main_area + numbers(segment)[0] * 2 * MIB;
        let words = segment.lines().skip(1).take(4).flat_map(str::split_whitespace);
        let bitmap: Vec<u8> = words.map_while(|word| u8::from_str_radix(word, 16).ok()).collect();
        let valid = (0..bitmap.len() as u64 * 8).filter(|index| bit(&bitmap, index ^ 7));
        used.extend(valid.map(|index| start + index * 4096..start + (index + 1) * 4096));
    }
    used
}

fn jfs(file: &File) -> Ranges {
    const BLOCKS_PER_PAGE: u64 = 8192;
    // The first extent of aggregate inode 2 holds the block map of a volume this small.
    let map = field(file, 0xb000 + 2 * 512 + 256 + 12, 4) * 4096;
    let count = field(file, map, 8);
    let pages = (0..count.div_ceil(BLOCKS_PER_PAGE)).map(|page| map + (4 + page) * 4096);
    let bitmap: Vec<u8> = pages.flat_map(|page| read_at(file, page + 3072, 1024)).collect();
    let mut used = blocks(0, 4096, count, |index| bit(&bitmap, index ^ 31));
    let (log, log_blocks) = (field(file, 0x8000 + 76, 4), field(file, 0x8000 + 72, 3));
    used.push(log * 4096..(log + log_blocks) * 4096);
    used
}

fn reiserfs(file: &File) -> Ranges {
    let (count, block) = (field(file, 64 * KIB, 4), field(file, 64 * KIB + 44, 2));
    let place = |page| if page == 0 { 64 * KIB + block } else { page * block * 8 * block };
    let pages = 0..count.div_ceil(block * 8);
    let bitmap: Vec<u8> = pages.flat_map(|page| read_at(file, place(page), block)).collect();
    blocks(0, block, count, |index| bit(&bitmap, index))
}

fn ntfs(device: &Path, file: &File) -> Ranges {
    let sector = field(file, 11, 2);
    let (cluster, size) = (sector * field(file, 13, 1), sector * field(file, 40, 8));
    let bitmap = command!("ntfscat", device, "$Bitmap").output().expect("run ntfscat").stdout;
    let mut used = blocks(0, cluster, size / cluster, |index| bit(&bitmap, index));
    used.push(size..size + sector);
    used
}

fn exfat(file: &File) -> Ranges {
    let sector = 1 << field(file, 108, 1);
    let (heap, cluster) = (field(file, 88, 4) * sector, sector << field(file, 109, 1));
    let place = |number: u64| heap + (number - 2) * cluster;
    let root = read_at(file, place(field(file, 96, 4)), cluster);
    let entry = root.chunks(32).find(|entry| entry[0] == 0x81).expect("an allocation bitmap");
    let bitmap = read_at(file, place(little_endian(&entry[20..24])), little_endian(&entry[24..]));
    blocks(heap, cluster, field(file, 92, 4), |index| bit(&bitmap, index))
}

fn fat32(file: &File) -> Ranges {
    let sector = field(file, 11, 2);
    let (first_table, table_len) = (field(file, 14, 2) * sector, field(file, 36, 4) * sector);
    let (data, cluster) =
        (first_table + field(file, 16, 1) * table_len, field(file, 13, 1) * sector);
    let table = read_at(file, first_table, table_len);
    let count = (field(file, 32, 4) * sector - data) / cluster;
    let entry = |index: u64| little_endian(&table[(index as usize + 2) * 4..][..4]);
    blocks(data, cluster, count, |index| entry(index) & 0x0fff_ffff != 0)
}
