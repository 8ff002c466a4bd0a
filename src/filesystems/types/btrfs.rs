//! btrfs on a single device.

use super::prelude::*;
use crate::filesystems::support::namespace;
use crate::sys::btrfs::{self as ioctl, Item};
use nix::mount::{MsFlags, mount};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::{PoisonError, RwLock};

pub struct Btrfs;

const FSCK: &str = "btrfs check";
const SUPERBLOCKS: [u64; 3] = [64 << 10, 64 << 20, 256 << 30];
const SUPERBLOCK_LEN: Bytes = Bytes::kib(4);
/// No chunk starts before this; a boot loader may live there.
const RESERVED_HEAD: Bytes = Bytes::mib(1);
/// The size up to which btrfs's manual advises mixed block groups.
const LARGEST_MIXED: Bytes = Bytes::gib(5);
const MIXED_GROUPS: u64 = 0x4;

const EVERYTHING: RangeInclusive<u64> = 0..=u64::MAX;
const EXTENT_TREE: u64 = 2;
const CHUNK_TREE: u64 = 3;
const QUOTA_TREE: u64 = 8;
const EXTENT_ITEM: u32 = 168;
const METADATA_ITEM: u32 = 169;
const CHUNK_ITEM: u32 = 228;

static PROFILE: Profile = Profile {
    name: "btrfs",
    aliases: &[],
    drivers: &[Driver::Kernel("btrfs")],
    mkfs: Program::new("mkfs.btrfs", "btrfs-progs"),
    fsck: Program::new("btrfs", "btrfs-progs"),
    options: Accepted {
        options: &[
            "--csum --checksum:",
            "-d --data:",
            "-m --metadata:",
            "-M --mixed",
            "-n --nodesize:",
            "-s --sectorsize:",
            "-O --features:",
            "-R --runtime-features:",
            "-f --force",
            "-K --nodiscard",
            "-q --quiet",
        ],
        except: &["-d dup", "-O zoned"],
    },
    uuid: UuidForm::Full,
    label: LabelForm::Bytes(254),
    least_size: Bytes::mib(128),
    posixovl: false,
};

impl Filesystem for Btrfs {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn inspect(&self, device: &dyn Device) -> Result<Volume> {
        let raw = superblock(device)?;
        if raw.le64(0x88) != 1 {
            return Err(Error::refused(
                format!("this is a multi-device btrfs: it spans {} devices", raw.le64(0x88)),
                "Reduce it to one with `btrfs balance` and `btrfs device remove`, then try again.",
            ));
        }
        if raw.le64(0x60) != 0 {
            return Err(dirty("btrfs", FSCK));
        }
        Ok(Volume {
            size: fields::inside(device.size(), 0, raw.le64(0xd1), Bytes(1))?.len,
            block: fields::block_size(raw.le32(0x90))?,
            uuid: raw.uuid(0x20),
            label: raw.text(0x12b, 256),
            quotas: false,
        })
    }

    fn superblocks(&self, device: &dyn Device) -> Result<Vec<DeviceOffset>> {
        let size = self.inspect(device)?.size;
        let present = SUPERBLOCKS.into_iter().filter(|at| at + SUPERBLOCK_LEN.0 <= size.0);
        Ok(present.map(DeviceOffset).collect())
    }

    fn check(&self, view: &Path) -> Result<()> {
        // The checker would take a mounted filesystem with the same UUID for this one.
        let check = PROFILE.fsck.command().args(["check", "--readonly", "--force"]).arg(view);
        check.output()?.verdict(FSCK)
    }

    fn mount_source(&self, view: &Path, _: &Defaults) -> Result<Mount> {
        mount_and_forget(view, "ro,rescue=nologreplay,subvolid=5")
    }

    fn mount_target(&self, staging: &Path) -> Result<Mount> {
        mount_and_forget(staging, "nodiscard")
    }

    fn free_space(
        &self,
        device: &dyn Device,
        _: &Path,
        mount: &Mount,
    ) -> Result<ExtentSet<DeviceOffset>> {
        let node = fields::block_size(superblock(device)?.le32(0x94))?;
        let end = DeviceOffset(self.inspect(device)?.size.0);
        let mut free = ExtentSet::from_iter([Extent::between(DeviceOffset(RESERVED_HEAD.0), end)]);
        SUPERBLOCKS
            .iter()
            .for_each(|&at| free.remove(Extent::new(DeviceOffset(at), Bytes::kib(64))));
        let chunks = Chunks::read(mount.root())?;
        let mut unplaced = false;
        let mark_used = |item: Item| {
            let len = match item.kind {
                EXTENT_ITEM => Bytes(item.offset),
                METADATA_ITEM => node,
                _ => return,
            };
            match chunks.copies(item.object).filter(|(_, left)| *left >= len) {
                Some((copies, _)) => copies.for_each(|at| free.remove(Extent::new(at, len))),
                None => unplaced = true,
            }
        };
        ioctl::search(mount.root(), EXTENT_TREE, EVERYTHING, mark_used)
            .context("reading the extent tree")?;
        if unplaced { Err(damaged("the extent tree")) } else { Ok(free) }
    }

    fn locator(&self, _: &dyn Device, _: &Path, mount: &Mount) -> Result<Box<dyn Locator>> {
        let addresses = Logical(RwLock::new(Chunks::read(mount.root())?));
        Ok(Box::new(Fiemap { block: mount.block()?, addresses }))
    }

    fn refine(&self, mount: &Mount, _: &mut Tree, found: &mut Findings) -> Result<()> {
        if ioctl::search(mount.root(), QUOTA_TREE, 0..=0, |_| ()).is_ok() {
            found.lose(LossKind::Quotas, || "/".into());
        }
        Ok(())
    }

    fn design(&self, format: &mut Format, needs: &Needs) -> Result<Layout> {
        let usual = try_out(format, needs)?;
        let wanted = needs.data + needs.data / 256 + Bytes::kib(2) * needs.inodes;
        let is_chosen = ["-m", "-M", "-n", "-d"].iter().any(|flag| format.options.has(flag));
        if wanted <= usual.capacity || is_chosen || format.size > LARGEST_MIXED {
            return Ok(usual);
        }
        // `-m single` would not do: its 8 MiB of metadata cannot grow once data has every chunk.
        format.options.push_flag("-M");
        let note = "There is no room for btrfs's separate metadata chunks, so data and metadata \
                    share theirs (mkfs.btrfs --mixed), and metadata has one copy.";
        Ok(Layout { notes: vec![note.into()], ..try_out(format, needs)? })
    }

    fn format(&self, staging: &Path, format: &Format) -> Result<()> {
        let _registered = Registration(staging.into());
        // mkfs.btrfs declines a UUID that it finds on any device, and the source still has it.
        namespace::with_own_mounts(|| {
            namespace::hide("/sys/block")?;
            mount(
                Some("/dev/null"),
                "/proc/partitions",
                None::<&str>,
                MsFlags::MS_BIND,
                None::<&str>,
            )?;
            mkfs(staging, format, Some(&format.uuid)).map(drop)
        })
    }
}

fn superblock(device: &dyn Device) -> Result<Vec<u8>> {
    let raw = fields::read(device, SUPERBLOCKS[0], SUPERBLOCK_LEN.0)?;
    if raw.field(0x40, 8) == b"_BHRfS_M" { Ok(raw) } else { Err(damaged("the superblock")) }
}

fn mkfs(path: &Path, format: &Format, uuid: Option<&str>) -> Result<String> {
    (PROFILE.mkfs.command().env("BLKID_FILE", "/dev/null"))
        .args(["--force", "--nodiscard", "--byte-count", &format.size.0.to_string()])
        .args(format.options.words_without("-q"))
        .option("--uuid", uuid)
        .option("--label", Some(format.label()))
        .arg(path)
        .run()
}

fn try_out(format: &Format, needs: &Needs) -> Result<Layout> {
    let trial = Trial::new(format)?;
    let report = mkfs(&trial.path(), format, None).map_err(trial::rejected)?;
    let raw = superblock(&trial.device()?)?;
    let (block, node) = (Bytes(raw.le32(0x90)), raw.le32(0x94));
    let mixed = raw.le64(0xbc) & MIXED_GROUPS != 0;
    let copies =
        1 + u64::from(report.lines().any(|l| l.contains("Metadata:") && l.contains("DUP")));
    // All of the first chunks but the one for data. The driver's own reserve lies within them.
    let first_chunks = Bytes(raw.le64(0xd9)).saturating_sub(Bytes::mib(8));
    // Chunks come whole, so the last one for metadata may stand nearly empty.
    let metadata = Bytes::mib(16) + Bytes::kib(1) * needs.inodes + needs.data / 512;
    let grows = !mixed && metadata * copies > first_chunks.saturating_sub(Bytes::mib(8) * copies);
    let last_chunk = if grows { metadata_chunk(format.size) * copies } else { Bytes::ZERO };
    let item = node as usize - 101 - 25;
    let checksum_bytes = [4, 8].get(raw.le16(0xc4) as usize).unwrap_or(&32);
    Ok(Layout {
        block,
        capacity: format
            .size
            .saturating_sub(first_chunks + last_chunk + RESERVED_HEAD + Bytes::mib(16)),
        mkfs_writes: trial.written()? + Bytes::mib(8),
        data_path: DataPath::Reserve((!mixed).then_some(Handover::Refill)),
        keeps: Keeps {
            preallocation: true,
            sharing: true,
            checksums: true,
            subvolumes: true,
            flags: PORTABLE_FLAGS
                | flag::DIR_SYNC
                | flag::COMPRESS
                | flag::NO_COMPRESS
                | flag::NO_COW
                | flag::OF_SUBVOLUMES,
            ..Keeps::UNIX
        },
        limits: Limits {
            symlink: (item - 21).min(4095),
            links: 65_535,
            xattrs: XattrLimits { each: item - 14, ..XattrLimits::LINUX },
            ..Limits::LINUX
        },
        costs: Costs {
            inode: 185,
            entry: |name| 145 + 3 * name,
            metadata_block: 1,
            each_xattr: 55,
            extent: 181,
            head: first_chunks + RESERVED_HEAD,
            per_mib: (checksum_bytes << 20) / block.0,
            space_percent: 140 * copies,
            written_percent: 220 * copies,
            ..Costs::in_blocks_of(block)
        },
        notes: Vec::new(),
    })
}

/// The size that the driver gives a new chunk for metadata.
fn metadata_chunk(size: Bytes) -> Bytes {
    let most = if size > Bytes::gib(50) { Bytes::gib(1) } else { Bytes::mib(256) };
    (size / 10).align_up(Bytes::mib(16)).min(most)
}

fn mount_and_forget(device: &Path, options: &str) -> Result<Mount> {
    let registered = Registration(device.into());
    let mounted = Mount::new("btrfs", device, options).map_err(|error| match error.errno {
        Some(libc::EEXIST) => error.next(
            "Before Linux 6.7, two btrfs with one UUID cannot be mounted together: add --uuid new.",
        ),
        _ => error,
    });
    Ok(mounted?.with(registered))
}

/// The kernel remembers each btrfs device that it has seen, and would then reject the real one.
struct Registration(PathBuf);

impl Drop for Registration {
    fn drop(&mut self) {
        if let Err(cause) = ioctl::forget_device(&self.0) {
            tracing::debug!(device = ?self.0, %cause, "btrfs had nothing to forget");
        }
    }
}

/// By logical address: each chunk's length, and where its one or two copies start.
struct Chunks(BTreeMap<u64, (Bytes, Vec<DeviceOffset>)>);

impl Chunks {
    fn read(root: BorrowedFd) -> Result<Self> {
        let mut chunks = BTreeMap::new();
        let add = |item: Item| {
            if item.kind == CHUNK_ITEM {
                let stripes = item.data.get(48..).unwrap_or_default().chunks_exact(32);
                let starts = stripes.map(|stripe| DeviceOffset(stripe.le64(8))).collect();
                chunks.insert(item.offset, (Bytes(item.data.le64(0)), starts));
            }
        };
        ioctl::search(root, CHUNK_TREE, EVERYTHING, add).context("reading the chunk tree")?;
        Ok(Self(chunks))
    }

    /// Each copy of `address`, and how much of its chunk is left from there.
    fn copies(&self, address: u64) -> Option<(impl Iterator<Item = DeviceOffset>, Bytes)> {
        let (start, (len, copies)) = self.0.range(..=address).next_back()?;
        let into = Bytes(address - start);
        (into < *len).then(|| (copies.iter().map(move |&copy| copy + into), *len - into))
    }

    fn first_copy(&self, address: u64) -> Option<(DeviceOffset, Bytes)> {
        self.copies(address).and_then(|(mut copies, left)| Some((copies.next()?, left)))
    }
}

/// FIEMAP reports addresses in the space of chunks, which grows while the filesystem is written.
struct Logical(RwLock<Chunks>);

impl fiemap::Addresses for Logical {
    fn resolve(&self, file: BorrowedFd, address: u64) -> Result<(DeviceOffset, Bytes)> {
        let known = self.0.read().unwrap_or_else(PoisonError::into_inner).first_copy(address);
        if let Some(place) = known {
            return Ok(place);
        }
        let mut chunks = self.0.write().unwrap_or_else(PoisonError::into_inner);
        *chunks = Chunks::read(file)?;
        if chunks.first_copy(address).is_none() {
            // A new chunk enters the tree only with the transaction that made it.
            nix::unistd::syncfs(file)?;
            *chunks = Chunks::read(file)?;
        }
        chunks.first_copy(address).ok_or_else(|| damaged("the chunk tree"))
    }
}
