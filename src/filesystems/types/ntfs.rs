//! NTFS, through ntfs-3g: unlike the kernel's driver, it shows alternate streams.

use super::prelude::*;
use crate::filesystems::support::buffered::Buffered;
use crate::filesystems::support::mft::{DATA, Mft, ROOT_RECORD, Record};
use crate::filesystems::support::{fuse, ntfs_files};
use crate::sys::statx::statx;
use crate::tree::{Cursor, Run, open_in};
use nix::fcntl::OFlag;
use std::io::Read;

pub struct Ntfs;

const NTFS_3G: Program = Program::new("ntfs-3g", "ntfs-3g");
const NTFSLABEL: Program = Program::new("ntfslabel", "ntfs-3g");
const REPAIR: &str =
    "Run `chkdsk /f` on it in Windows, and shut Windows down with Fast Startup off.";

const LOG_RECORD: u64 = 2;
const VOLUME_RECORD: u64 = 3;
const BITMAP_RECORD: u64 = 6;
const BAD_CLUSTERS_RECORD: u64 = 8;
const VOLUME_NAME: u64 = 0x60;
const VOLUME_INFORMATION: u64 = 0x70;

/// From 1601, in steps of 100 ns. ntfs-3g misreads a fraction before 1970.
const CLOCK: Clock = Clock {
    fractions_from: 0,
    ..Clock::between(-11_644_473_599, 910_692_730_084).in_steps_of(100)
};

static PROFILE: Profile = Profile {
    name: "ntfs",
    aliases: &["ntfs3", "ntfs-3g"],
    drivers: &[Driver::Fuse(NTFS_3G)],
    mkfs: Program::new("mkntfs", "ntfs-3g"),
    fsck: Program::new("ntfsresize", "ntfs-3g"),
    options: Accepted {
        options: &[
            "-c --cluster-size:",
            "-I --no-indexing",
            "-z --mft-zone-multiplier:",
            "-p --partition-start:",
            "-H --heads:",
            "-S --sectors-per-track:",
            "-Q -f --quick --fast",
        ],
        except: &[],
    },
    uuid: UuidForm::Serial64,
    label: LabelForm::Utf16(128),
    least_size: Bytes::mib(8),
    posixovl: false,
};

impl Filesystem for Ntfs {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn inspect(&self, device: &dyn Device) -> Result<Volume> {
        let mft = Mft::open(device)?;
        let volume = mft.record(device, VOLUME_RECORD)?;
        let marked = volume.value(device, VOLUME_INFORMATION)?.le16(10) & 1 != 0;
        if marked || log_is_dirty(device, &mft.record(device, LOG_RECORD)?)? {
            return Err(Error::refused(
                "the NTFS volume is dirty: it was not shut down cleanly",
                REPAIR,
            ));
        }
        if mft
            .record(device, BAD_CLUSTERS_RECORD)?
            .0
            .iter()
            .any(|list| list.name == "$Bad" && !list.clusters.is_empty())
        {
            return Err(bad_blocks());
        }
        let label = volume.value(device, VOLUME_NAME)?;
        Ok(Volume {
            size: (mft.size + mft.sector).min(device.size()),
            block: mft.cluster,
            uuid: Some(mft.boot.le64(72))
                .filter(|&serial| serial != 0)
                .map(|serial| format!("{serial:016X}")),
            label: label.utf16(0, label.len() / 2).into(),
            quotas: false,
        })
    }

    fn superblocks(&self, device: &dyn Device) -> Result<Vec<DeviceOffset>> {
        let places = [Bytes::ZERO, Mft::open(device)?.size];
        Ok(places
            .into_iter()
            .filter(|&at| at < device.size())
            .map(|at| DeviceOffset(at.0))
            .collect())
    }

    /// Linux has no full checker. This one compares every file's clusters with the bitmap.
    fn check(&self, view: &Path) -> Result<()> {
        let options = ["--info", "--force", "--no-progress-bar"];
        let output = PROFILE.fsck.command().args(options).arg(view).output()?;
        // It goes on to fail if there is no room to shrink the volume.
        if output.text.contains("Space in use") {
            let Table { device, mft } = Table::open(view)?;
            return ntfs_files::refuse_encrypted(&device, &mft);
        }
        Err(Error { next: Some(REPAIR.into()), ..output.found_errors("") })
    }

    fn mount_source(&self, view: &Path, defaults: &Defaults) -> Result<Mount> {
        let options = format!("ro,streams_interface=xattr,{}", defaults.mount_options());
        fuse::mount(NTFS_3G, view, &options)
    }

    fn mount_target(&self, staging: &Path) -> Result<Mount> {
        fuse::mount(NTFS_3G, staging, "noatime,nocompression,big_writes,streams_interface=xattr")
    }

    fn free_space(
        &self,
        device: &dyn Device,
        _: &Path,
        _: &Mount,
    ) -> Result<ExtentSet<DeviceOffset>> {
        let mft = Mft::open(device)?;
        let record = mft.record(device, BITMAP_RECORD)?;
        let bitmap = record.find(DATA).ok_or_else(|| damaged("the bitmap"))?;
        let clusters =
            Blocks { start: DeviceOffset(0), size: mft.cluster, count: mft.size.0 / mft.cluster.0 };
        let mut free = ExtentSet::new();
        for part in Extent::from_zero(Bytes(clusters.count.div_ceil(8))).chunks(Bytes::mib(1)) {
            let bits = bitmap.read(device, part)?;
            clusters.add_free(&mut free, part.start.0 * 8, bits.view_bits::<Lsb0>());
        }
        Ok(free)
    }

    fn locator(&self, _: &dyn Device, view: &Path, _: &Mount) -> Result<Box<dyn Locator>> {
        Ok(Box::new(Table::open(view)?))
    }

    fn refine(&self, mount: &Mount, tree: &mut Tree, findings: &mut Findings) -> Result<()> {
        refuse_hibernated(mount)?;
        let table = Table::open(mount.device())?;
        let (names, mut cursor) = (&*tree.names, Cursor::new(mount.root()));
        let mut done = vec![false; tree.inodes.len()];
        for entry in names.ids() {
            crate::interrupt::check()?;
            let index = names.inode(entry).index();
            if !std::mem::replace(&mut done[index], true) {
                let (directory, name) = cursor.parent(names, entry)?;
                let record = table.record(statx(directory, name)?.stx_ino)?;
                let file = ntfs_files::File { device: &table.device, record, names, entry };
                file.refine(&mut tree.inodes[index], findings)?;
            }
        }
        Ok(())
    }

    fn design(&self, format: &mut Format, _: &Needs) -> Result<Layout> {
        let measured = trial::measure(self, format)?;
        let record = format.sector.0.max(1024);
        let reserved = &[
            "$MFT", "$MFTMirr", "$LogFile", "$Volume", "$AttrDef", "$Bitmap", "$Boot", "$BadClus",
            "$Secure", "$UpCase", "$Extend",
        ];
        Ok(Layout {
            keeps: Keeps { owners: false, modes: false, ..Keeps::UNIX },
            limits: Limits {
                names: NameForm::Unicode,
                reserved,
                file_size: measured.block * u64::from(u32::MAX),
                textual_symlinks: true,
                links: 1024,
                xattrs: XattrLimits {
                    namespaces: &["user."],
                    allows_name: |name| name.len() < 248 && str::from_utf8(name).is_ok(),
                    on_special_files: false,
                    ..XattrLimits::LINUX
                },
                ..Limits::LINUX.with_clock(CLOCK)
            },
            costs: Costs {
                inode: record + record / 8,
                entry: |name| 2 * (88 + 2 * name),
                inline_directory: 500,
                inline_symlink: 200,
                extent: 16,
                inline_extents: 32,
                packs_below: Bytes(record),
                ..Costs::in_blocks_of(measured.block.max(Bytes::kib(4)))
            },
            ..measured
        })
    }

    fn format(&self, staging: &Path, format: &Format) -> Result<()> {
        (PROFILE.mkfs.command().args(["--quick", "--force", "--quiet"]))
            .args(["--sector-size", &format.sector.0.to_string()])
            .args(format.options.words())
            .option("--label", Some(format.label()))
            .arg(staging)
            .run()?;
        NTFSLABEL
            .command()
            .arg(format!("--new-serial={}", format.serial()))
            .arg(staging)
            .run()
            .map(drop)
    }
}

/// Goes by the newer of the log's two restart pages. An emptied log has none.
fn log_is_dirty(device: &dyn Device, log: &Record) -> Result<bool> {
    let data = log.find(DATA).ok_or_else(|| damaged("the log"))?;
    let head = data.read(device, Extent::from_zero(Bytes::kib(8)))?;
    let area = |page: &[u8]| page.le16(24) as usize;
    let pages = head.chunks(4096).filter(|page| page.starts_with(b"RSTR"));
    Ok(pages.max_by_key(|page| page.le64(area(page))).is_some_and(|page| {
        let in_use = page.le16(area(page) + 12) != 0xffff && page.le16(area(page) + 14) & 2 == 0;
        // Windows leaves version 2 behind only while it still caches the volume's metadata.
        in_use || page.le16(28) >= 2
    }))
}

fn refuse_hibernated(mount: &Mount) -> Result<()> {
    let mut magic = Vec::new();
    if let Ok(image) = open_in(mount.root(), b"hiberfil.sys", OFlag::O_NONBLOCK) {
        image.take(4).read_to_end(&mut magic).context("reading /hiberfil.sys")?;
    }
    if !magic.eq_ignore_ascii_case(b"hibr") {
        return Ok(());
    }
    Err(Error::refused(
        "Windows is hibernated on this volume",
        "Resume Windows, and shut it down with Fast Startup off.",
    ))
}

/// Finds files in the master file table. ntfs-3g's inode numbers are those of their records.
struct Table {
    device: Buffered,
    mft: Mft,
}

impl Table {
    fn open(view: &Path) -> Result<Self> {
        let device = Buffered::open(view)?;
        Ok(Self { mft: Mft::open(&device)?, device })
    }

    fn record(&self, inode: u64) -> Result<Record> {
        // FUSE may give the root its own number, 1.
        self.mft.record(&self.device, inode.max(ROOT_RECORD))
    }
}

impl Locator for Table {
    fn runs(&self, file: BorrowedFd, size: Bytes) -> Result<Vec<Run>> {
        let record = self.record(nix::sys::stat::fstat(file)?.st_ino)?;
        Ok(ntfs_files::runs(&record, self.mft.cluster, size))
    }
}
