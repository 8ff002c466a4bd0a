//! f2fs on a single device.

use super::prelude::*;
use crate::sys::inode_flags;
use crate::tree::Run;
use std::fs::File;
use std::io::{BufRead, BufReader};

pub struct F2fs;

const FSCK: &str = "fsck.f2fs -f";
const BLOCK: Bytes = Bytes::kib(4);
const SEGMENT_BLOCKS: u64 = 512;
const SUPERBLOCKS: [u64; 2] = [1024, 1024 + BLOCK.0];
const QUOTA_FEATURE: u64 = 0x80;
const CLEANLY_UNMOUNTED: u64 = 0x1;
const ERRORS_OR_NEEDS_FSCK: u64 = 0x8 | 0x10;

static PROFILE: Profile = Profile {
    name: "f2fs",
    aliases: &[],
    drivers: &[Driver::Kernel("f2fs")],
    mkfs: Program::new("mkfs.f2fs", "f2fs-tools"),
    fsck: Program::new("fsck.f2fs", "f2fs-tools"),
    options: Accepted {
        options: &["-a:", "-C:", "-e:", "-E:", "-i", "-o:", "-O:", "-s:", "-z:", "-f", "-q"],
        except: &["-O ro", "-O blkzoned"],
    },
    uuid: UuidForm::Full,
    label: LabelForm::Utf16(255),
    least_size: Bytes::mib(64),
    posixovl: false,
};

impl Filesystem for F2fs {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn inspect(&self, device: &dyn Device) -> Result<Volume> {
        let raw = superblock(device)?;
        if raw.byte(2201) != 0 {
            return Err(on_several_devices("this is a multi-device f2fs"));
        }
        let state = checkpoint(device, raw.le32(76))?.le32(132);
        if state & (CLEANLY_UNMOUNTED | ERRORS_OR_NEEDS_FSCK) != CLEANLY_UNMOUNTED {
            return Err(dirty("f2fs", FSCK));
        }
        Ok(Volume {
            size: fields::inside(device.size(), 0, raw.le64(36), BLOCK)?.len,
            block: BLOCK,
            uuid: raw.uuid(108),
            label: raw.utf16(124, 512).into(),
            quotas: raw.le32(2180) & QUOTA_FEATURE != 0,
        })
    }

    fn superblocks(&self, _: &dyn Device) -> Result<Vec<DeviceOffset>> {
        Ok(SUPERBLOCKS.map(DeviceOffset).into())
    }

    fn check(&self, view: &Path) -> Result<()> {
        let options = ["-f", "--dry-run", "--no-kernel-check"];
        let output = PROFILE.fsck.command().args(options).arg(view).output()?;
        // A dry run exits with 0 whatever it finds.
        if output.text.contains("[Fail]") {
            Err(output.found_errors(FSCK))
        } else {
            output.verdict(FSCK)
        }
    }

    fn mount_source(&self, view: &Path, _: &Defaults) -> Result<Mount> {
        Mount::new("f2fs", view, "ro,norecovery")
    }

    fn mount_target(&self, staging: &Path) -> Result<Mount> {
        Mount::new("f2fs", staging, "background_gc=off,nodiscard")
    }

    /// From the driver's bitmaps, in which the table on disk and its journal are already merged.
    fn free_space(
        &self,
        device: &dyn Device,
        _: &Path,
        mount: &Mount,
    ) -> Result<ExtentSet<DeviceOffset>> {
        let raw = superblock(device)?;
        let main =
            fields::inside(device.size(), raw.le32(92), raw.le32(68) * SEGMENT_BLOCKS, BLOCK)?;
        let blocks = Blocks { start: main.start, size: BLOCK, count: main.len.0 / BLOCK.0 };
        let path = Path::new("/proc/fs/f2fs").join(mount.device_name()?).join("segment_bits");
        let listing = File::open(&path).with_context(|| format!("opening {}", path.display()))?;
        let mut free = ExtentSet::new();
        for line in BufReader::new(listing).lines() {
            if let Some((segment, valid)) = parse_segment(&line?) {
                blocks.add_free(&mut free, segment * SEGMENT_BLOCKS, valid.view_bits::<Msb0>());
            }
        }
        Ok(free)
    }

    fn locator(&self, _: &dyn Device, _: &Path, _: &Mount) -> Result<Box<dyn Locator>> {
        Ok(Box::new(UnlessCompressed(Fiemap { block: BLOCK, addresses: Physical })))
    }

    fn design(&self, format: &mut Format, needs: &Needs) -> Result<Layout> {
        if needs.projects {
            format.options.push("-O", "extra_attr,project_quota");
        }
        let measured = trial::measure(self, format)?;
        let projects = format.options.setting("-O", "project_quota").is_some();
        Ok(Layout {
            keeps: Keeps {
                flags: PORTABLE_FLAGS | flag::DIR_SYNC | flag::PROJECT_INHERIT,
                projects,
                ..Keeps::UNIX
            },
            limits: Limits {
                file_size: Bytes::gib(3900),
                xattrs: XattrLimits { total: 4000, ..XattrLimits::LINUX },
                ..Limits::LINUX
            },
            costs: Costs {
                inode: BLOCK.0,
                entry: |name| 3 * 19 * name.div_ceil(8),
                inline_directory: 3400,
                inline_symlink: 3400,
                inline_xattrs: 170,
                per_mib: 1040,
                inline_per_mib: 3400,
                packs_below: BLOCK,
                written_percent: 120,
                ..measured.costs
            },
            ..measured
        })
    }

    fn format(&self, staging: &Path, format: &Format) -> Result<()> {
        (PROFILE.mkfs.command().args(["-f", "-t", "0", "-U", &format.uuid]))
            .args(format.options.words_without("-q"))
            .option("-l", Some(format.label()))
            .arg(staging)
            .run()
            .map(drop)
    }
}

fn superblock(device: &dyn Device) -> Result<Vec<u8>> {
    let raw = fields::read(device, SUPERBLOCKS[0], 3072)?;
    let sound = raw.le32(0) == 0xf2f5_2010 && (raw.le32(16), raw.le32(20)) == (12, 9);
    if sound { Ok(raw) } else { Err(damaged("the superblock")) }
}

/// The first block of the newer of the two checkpoints that were written to their end.
fn checkpoint(device: &dyn Device, first: u64) -> Result<Vec<u8>> {
    let block = |number: u64| fields::read(device, number * BLOCK.0, BLOCK.0);
    let mut complete = Vec::new();
    for start in [first, first + SEGMENT_BLOCKS] {
        let head = block(start)?;
        let len = head.le32(136);
        if (2..=SEGMENT_BLOCKS).contains(&len) && block(start + len - 1)?.le64(0) == head.le64(0) {
            complete.push(head);
        }
    }
    complete.into_iter().max_by_key(|head| head.le64(0)).ok_or_else(|| damaged("the checkpoint"))
}

/// A line like `7   1|3  | e0 00 ...`: the segment's number, and a bit for each valid block.
fn parse_segment(line: &str) -> Option<(u64, Vec<u8>)> {
    let number = line.split_whitespace().next()?.parse().ok()?;
    let bytes =
        line.split('|').nth(2)?.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).ok());
    Some((number, bytes.collect::<Option<_>>()?))
}

/// What FIEMAP says of a compressed file does not cover all of its data.
struct UnlessCompressed(Fiemap<Physical>);

impl Locator for UnlessCompressed {
    fn runs(&self, file: BorrowedFd, size: Bytes) -> Result<Vec<Run>> {
        if size.is_zero() || inode_flags::flags(file)? & flag::COMPRESS == 0 {
            return self.0.runs(file, size);
        }
        Ok(vec![Run::opaque(size.align_up(BLOCK))])
    }
}
