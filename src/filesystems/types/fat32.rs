//! FAT32.

use super::prelude::*;
use crate::filesystems::support::buffered::Buffered;
use crate::filesystems::support::clusters::{self, ENTRY_BYTES, Heap};
use crate::sys::dos_attributes::dos_attributes;
use crate::tree::visit;
use nix::fcntl::OFlag;
use std::os::fd::AsFd;

pub struct Fat32;

const FSCK: &str = "fsck.fat";
const LARGEST_DIRECTORY: Bytes = Bytes(65_536 * ENTRY_BYTES as u64);
const BAD_CLUSTER: u64 = 0x0fff_fff7;
const MOUNT_OPTIONS: &str = "utf8,shortname=mixed,tz=UTC";
/// With fewer, other systems take the volume for FAT16.
const LEAST_CLUSTERS: u64 = 65_525;

static PROFILE: Profile = Profile {
    name: "fat32",
    aliases: &["vfat", "fat", "msdos"],
    drivers: &[Driver::Kernel("vfat")],
    mkfs: Program::new("mkfs.fat", "dosfstools"),
    fsck: Program::new(FSCK, "dosfstools"),
    options: Accepted {
        options: &["-a", "-b:", "-D:", "-f:", "-g:", "-h:", "-M:", "-R:", "-s:", "-S:", "-F:"],
        except: &["-F 12", "-F 16"],
    },
    uuid: UuidForm::Serial32,
    label: LabelForm::Dos,
    least_size: Bytes::mib(33),
    posixovl: true,
};

impl Filesystem for Fat32 {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn inspect(&self, device: &dyn Device) -> Result<Volume> {
        let boot = Boot::read(device)?;
        if boot.raw.byte(65) & 1 != 0 {
            return Err(dirty("fat32", FSCK));
        }
        let root = boot.heap.chain(device, boot.raw.le32(44), LARGEST_DIRECTORY)?;
        let root = clusters::read_all(device, &root)?;
        let mut entries = root.chunks(ENTRY_BYTES).take_while(|entry| entry[0] != 0);
        let label = entries.find(|entry| entry[0] != 0xe5 && entry[11] & 0x1f == 0x08);
        Ok(Volume {
            size: boot.size,
            block: boot.heap.clusters.size,
            uuid: clusters::serial(boot.raw.le32(67)),
            label: label.unwrap_or_default().text(0, 11).trim_ascii_end().to_vec(),
            quotas: false,
        })
    }

    fn superblocks(&self, device: &dyn Device) -> Result<Vec<DeviceOffset>> {
        let boot = Boot::read(device)?;
        let backup =
            Some(boot.raw.le16(50)).filter(|sector| (1..boot.raw.le16(14)).contains(sector));
        Ok([0]
            .into_iter()
            .chain(backup)
            .map(|sector| DeviceOffset(sector * boot.sector.0))
            .collect())
    }

    fn check(&self, view: &Path) -> Result<()> {
        PROFILE.fsck.command().arg("-n").arg(view).output()?.verdict(FSCK)
    }

    fn mount_source(&self, view: &Path, defaults: &Defaults) -> Result<Mount> {
        Mount::new("vfat", view, &format!("ro,{MOUNT_OPTIONS},{}", defaults.mount_options()))
    }

    fn mount_target(&self, staging: &Path) -> Result<Mount> {
        Mount::new("vfat", staging, MOUNT_OPTIONS)
    }

    fn free_space(
        &self,
        _: &dyn Device,
        view: &Path,
        _: &Mount,
    ) -> Result<ExtentSet<DeviceOffset>> {
        const ENTRIES_PER_READ: u64 = 1 << 18;
        let device = Buffered::open(view)?;
        let Heap { clusters, table, mask } = Boot::read(&device)?.heap;
        let mut free = ExtentSet::new();
        for first in (0..clusters.count).step_by(ENTRIES_PER_READ as usize) {
            let count = ENTRIES_PER_READ.min(clusters.count - first);
            let entries = fields::read(&device, table + (first + 2) * 4, count * 4)?;
            if entries.chunks(4).any(|entry| entry.le32(0) & mask == BAD_CLUSTER) {
                return Err(bad_blocks());
            }
            let used: BitVec = entries.chunks(4).map(|entry| entry.le32(0) & mask != 0).collect();
            clusters.add_free(&mut free, first, &used);
        }
        Ok(free)
    }

    fn locator(&self, _: &dyn Device, view: &Path, _: &Mount) -> Result<Box<dyn Locator>> {
        let boot = Boot::read(&Buffered::open(view)?)?;
        Ok(Box::new(Fibmap { unit: boot.sector, block: boot.heap.clusters.size }))
    }

    /// The read-only attribute is not lost: the driver shows it in the mode.
    fn refine(&self, mount: &Mount, tree: &mut Tree, findings: &mut Findings) -> Result<()> {
        let entries: Vec<_> = tree.names.ids().skip(1).collect();
        let hidden = visit(mount.root(), &entries, |cursor, &entry| {
            let file = cursor.open(&tree.names, entry, OFlag::O_RDONLY)?;
            Ok(u64::from(dos_attributes(file.as_fd())?) & clusters::HIDDEN_OR_SYSTEM != 0)
        })?;
        for (&entry, _) in entries.iter().zip(hidden).filter(|&(_, hidden)| hidden) {
            findings.lose(LossKind::DosAttributes, || tree.names.display(entry));
        }
        Ok(())
    }

    fn design(&self, format: &mut Format, needs: &Needs) -> Result<Layout> {
        let mut measured = trial::measure(self, format)?;
        let chosen = format.options.has("-s") || format.options.has("-S");
        if !chosen
            && format.size < Bytes::gib(1000)
            && clusters::wasteful(measured.block, format, needs)
        {
            format.options.push("-s", 4096 / format.sector.0);
            measured = trial::measure(self, format)?;
        }
        if measured.capacity < measured.block * (LEAST_CLUSTERS - 1) {
            return Err(Error::refused(
                format!(
                    "{} is too small for FAT32 with clusters of {}",
                    format.size, measured.block
                ),
                "Ask for smaller clusters with --mkfs-options '-s 1', or choose exfat.",
            ));
        }
        Ok(Layout {
            keeps: clusters::KEEPS,
            limits: Limits {
                names: NameForm::Windows { short_names: true, final_dots: false },
                file_size: Bytes(u32::MAX.into()),
                directory: LARGEST_DIRECTORY - Bytes(2 * ENTRY_BYTES as u64),
                atime: clusters::DOS_CLOCK.in_steps_of(86_400 * Clock::SECOND),
                ..clusters::LIMITS
            },
            costs: Costs { entry: |name| 32 * (1 + name.div_ceil(13)), ..measured.costs },
            ..measured
        })
    }

    fn format(&self, staging: &Path, format: &Format) -> Result<()> {
        (PROFILE.mkfs.command().args(["-I", "--mbr=n", "-F", "32", "-i", &format.serial()]))
            .args(format.options.words())
            .option("-n", Some(format.label()))
            .arg(staging)
            .run()
            .map(drop)
    }
}

struct Boot {
    raw: Vec<u8>,
    sector: Bytes,
    size: Bytes,
    heap: Heap,
}

impl Boot {
    fn read(device: &dyn Device) -> Result<Self> {
        let raw = fields::read(device, 0, 512)?;
        let sector = fields::block_size(raw.le16(11))?;
        let cluster = fields::block_size(sector.0 * raw.byte(13))?;
        let size = fields::inside(device.size(), 0, raw.le16(19).max(raw.le32(32)), sector)?.len;
        let (table, table_len) = (sector * raw.le16(14), sector * raw.le32(36));
        let data = table + table_len * raw.byte(16);
        let count =
            (size.saturating_sub(data).0 / cluster.0).min((table_len.0 / 4).saturating_sub(2));
        let clusters = Blocks { start: DeviceOffset(data.0), size: cluster, count };
        Ok(Self { raw, sector, size, heap: Heap { clusters, table: table.0, mask: 0x0fff_ffff } })
    }
}
