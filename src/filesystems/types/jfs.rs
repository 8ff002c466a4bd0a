//! JFS with its journal on the same device.

use super::prelude::*;
use crate::filesystems::support::buffered::Buffered;

pub struct Jfs;

const FSCK: &str = "jfs_fsck -f";
const TUNE: Program = Program::new("jfs_tune", "jfsutils");
const PAGE: Bytes = Bytes::kib(4);
const SUPERBLOCKS: [u64; 2] = [0x8000, 0xf000];
const INLINE_LOG: u64 = 0x800;
const CASE_INSENSITIVE: u64 = 0x4000_0000;

/// The root of the extent tree in the inode of the block map.
const BLOCK_MAP_ROOT: u64 = 0xb000 + 2 * 512 + 224;
const BLOCKS_PER_MAP_PAGE: u64 = 8192;
/// Where a page of the block map has its lasting bitmap.
const BITMAP_OFFSET: u64 = 3072;

static PROFILE: Profile = Profile {
    name: "jfs",
    aliases: &[],
    drivers: &[Driver::Kernel("jfs")],
    mkfs: Program::new("jfs_mkfs", "jfsutils"),
    fsck: Program::new("jfs_fsck", "jfsutils"),
    options: Accepted { options: &["-s:", "-q"], except: &[] },
    uuid: UuidForm::Full,
    label: LabelForm::Bytes(16),
    least_size: Bytes::mib(16),
    posixovl: false,
};

impl Filesystem for Jfs {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn inspect(&self, device: &dyn Device) -> Result<Volume> {
        let raw = superblock(device)?;
        if raw.le32(36) & INLINE_LOG == 0 {
            return Err(external_journal());
        }
        if raw.le32(40) != 0 {
            return Err(dirty("jfs", FSCK));
        }
        // The journal comes last, after the blocks that the map covers.
        let (log, log_blocks) = descriptor(raw.field(72, 8));
        Ok(Volume {
            size: fields::inside(device.size(), 0, log + log_blocks, PAGE)?.len,
            block: PAGE,
            uuid: raw.uuid(136),
            label: raw.text(152, 16),
            quotas: false,
        })
    }

    fn superblocks(&self, _: &dyn Device) -> Result<Vec<DeviceOffset>> {
        Ok(SUPERBLOCKS.map(DeviceOffset).into())
    }

    fn check(&self, view: &Path) -> Result<()> {
        PROFILE.fsck.command().args(["-f", "-n"]).arg(view).output()?.verdict(FSCK)
    }

    fn mount_source(&self, view: &Path, _: &Defaults) -> Result<Mount> {
        Mount::new("jfs", view, "ro")
    }

    fn mount_target(&self, staging: &Path) -> Result<Mount> {
        Mount::new("jfs", staging, "nodiscard")
    }

    fn free_space(
        &self,
        _: &dyn Device,
        view: &Path,
        _: &Mount,
    ) -> Result<ExtentSet<DeviceOffset>> {
        let device = Buffered::open(view)?;
        let root = fields::read(&device, BLOCK_MAP_ROOT, 288)?;
        let page = |index| Ok::<_, Error>(find_block(&device, &root, index)? * PAGE.0);
        let count = fields::read(&device, page(0)?, 8)?.le64(0);
        let blocks = Blocks {
            start: fields::inside(device.size(), 0, count, PAGE)?.start,
            size: PAGE,
            count,
        };
        let mut free = ExtentSet::new();
        for first in (0..count).step_by(BLOCKS_PER_MAP_PAGE as usize) {
            // Pages of three levels of summaries lie between those with bitmaps.
            let index = 4 + (first >> 13) + (first >> 23) + (first >> 33);
            let bitmap =
                fields::read(&device, page(index)? + BITMAP_OFFSET, BLOCKS_PER_MAP_PAGE / 8)?;
            let words: Vec<u32> = bitmap.chunks(4).map(|word| word.le32(0) as u32).collect();
            blocks.add_free(&mut free, first, words.view_bits::<Msb0>());
        }
        Ok(free)
    }

    fn locator(&self, _: &dyn Device, _: &Path, _: &Mount) -> Result<Box<dyn Locator>> {
        Ok(Box::new(Fibmap { unit: PAGE, block: PAGE }))
    }

    fn refine(&self, mount: &Mount, _: &mut Tree, findings: &mut Findings) -> Result<()> {
        if superblock(&Buffered::open(mount.device())?)?.le32(36) & CASE_INSENSITIVE != 0 {
            findings.lose(LossKind::Casefold, || "/".into());
        }
        Ok(())
    }

    fn design(&self, format: &mut Format, _: &Needs) -> Result<Layout> {
        let measured = trial::measure(self, format)?;
        let own_flags = flag::SECURE_DELETE | flag::UNDELETE | flag::DIR_SYNC;
        Ok(Layout {
            keeps: Keeps { flags: PORTABLE_FLAGS & !flag::NO_DUMP | own_flags, ..Keeps::UNIX },
            limits: Limits {
                file_size: PAGE * (1 << 31),
                xattrs: XattrLimits { total: 65_535, ..XattrLimits::LINUX },
                ..Limits::LINUX.with_clock(Clock::UNSIGNED_32)
            },
            costs: Costs {
                inode: 640,
                entry: |name| 16 + 64 * (name + 4).div_ceil(15),
                inline_directory: 512,
                inline_symlink: 127,
                extent: 32,
                inline_extents: 8,
                written_percent: 120,
                ..measured.costs
            },
            ..measured
        })
    }

    fn format(&self, staging: &Path, format: &Format) -> Result<()> {
        let mkfs = PROFILE.mkfs.command().arg("-q").args(format.options.words());
        mkfs.option("-L", Some(format.label())).arg(staging).run()?;
        TUNE.command().args(["-U", &format.uuid]).arg(staging).run().map(drop)
    }
}

fn superblock(device: &dyn Device) -> Result<Vec<u8>> {
    let raw = fields::read(device, SUPERBLOCKS[0], 512)?;
    if raw.starts_with(b"JFS1") && raw.le32(16) == PAGE.0 {
        Ok(raw)
    } else {
        Err(damaged("the superblock"))
    }
}

/// The first block and the length of an extent.
fn descriptor(raw: &[u8]) -> (u64, u64) {
    (raw.byte(3) << 32 | raw.le32(4), raw.little_endian(0, 3))
}

/// Looks a block of a file up in its extent tree.
fn find_block(device: &dyn Device, root: &[u8], wanted: u64) -> Result<u64> {
    const DEEPEST: usize = 8;
    const LEAF: u64 = 0x2;
    let mut node = root.to_vec();
    for _ in 0..DEEPEST {
        let entries = node.chunks_exact(16).take(node.le16(18) as usize).skip(2);
        let mut extents = entries.map(|entry| (descriptor(entry).0, descriptor(&entry[8..])));
        let Some((offset, (start, len))) = extents.rfind(|&(offset, _)| offset <= wanted) else {
            break;
        };
        match node.byte(16) & LEAF {
            0 => node = fields::read(device, start * PAGE.0, PAGE.0)?,
            _ if wanted - offset < len => return Ok(start + wanted - offset),
            _ => break,
        }
    }
    Err(damaged("the block map"))
}
