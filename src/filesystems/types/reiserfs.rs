//! reiserfs 3.5 and 3.6. Linux 6.12 is the last with its driver.

use super::prelude::*;
use crate::filesystems::support::namespace::{MOUNT_POINT, with_own_mounts};
use nix::mount::{MsFlags, mount, umount};

pub struct Reiserfs;

const FSCK: &str = "reiserfsck --fix-fixable";
const SHOW_ALL: &str = "user_xattr,acl,attrs";
const SUPERBLOCK: u64 = 64 << 10;

static PROFILE: Profile = Profile {
    name: "reiserfs",
    aliases: &[],
    drivers: &[Driver::Kernel("reiserfs")],
    mkfs: Program::new("mkreiserfs", "reiserfsprogs"),
    fsck: Program::new("reiserfsck", "reiserfsprogs"),
    options: Accepted {
        options: &["-s --journal-size:", "-t --transaction-max-size:", "-h --hash:", "-q --quiet"],
        except: &[],
    },
    uuid: UuidForm::Full,
    label: LabelForm::Bytes(16),
    least_size: Bytes::mib(34),
    posixovl: false,
};

impl Filesystem for Reiserfs {
    fn profile(&self) -> &Profile {
        &PROFILE
    }

    fn inspect(&self, device: &dyn Device) -> Result<Volume> {
        let raw = fields::read(device, SUPERBLOCK, 512)?;
        if raw.field(52, 6) != b"ReIsEr" {
            return Err(damaged("the superblock"));
        }
        if raw.le32(16) != 0 {
            return Err(external_journal());
        }
        if (raw.le16(50), raw.le16(62)) != (1, 0) {
            return Err(dirty("reiserfs", FSCK));
        }
        let block = fields::block_size(raw.le16(44))?;
        // The superblock of format 3.5 ends before these.
        let is_long = raw.le16(72) != 0;
        Ok(Volume {
            size: fields::inside(device.size(), 0, raw.le32(0), block)?.len,
            block,
            uuid: raw.uuid(84).filter(|_| is_long),
            label: if is_long { raw.text(100, 16) } else { Vec::new() },
            quotas: false,
        })
    }

    fn superblocks(&self, _: &dyn Device) -> Result<Vec<DeviceOffset>> {
        Ok(vec![DeviceOffset(SUPERBLOCK)])
    }

    fn check(&self, view: &Path) -> Result<()> {
        // A check begins by replaying the journal, unless it sees the volume mounted read-only.
        with_own_mounts(|| {
            mount(Some(view), MOUNT_POINT, Some("reiserfs"), MsFlags::MS_RDONLY, Some(SHOW_ALL))
                .context("mounting reiserfs to check it")?;
            let output =
                PROFILE.fsck.command().args(["--check", "--quiet", "--yes"]).arg(view).output();
            umount(MOUNT_POINT)?;
            // After its verdict it tries to note the date in the superblock, and fails.
            let output = output?;
            if output.text.contains("\nNo corruptions found") {
                Ok(())
            } else {
                Err(output.found_errors(FSCK))
            }
        })
    }

    fn mount_source(&self, view: &Path, _: &Defaults) -> Result<Mount> {
        Mount::new("reiserfs", view, &format!("ro,{SHOW_ALL}"))
    }

    fn mount_target(&self, staging: &Path) -> Result<Mount> {
        Mount::new("reiserfs", staging, "notail,user_xattr,acl")
    }

    fn free_space(
        &self,
        device: &dyn Device,
        _: &Path,
        _: &Mount,
    ) -> Result<ExtentSet<DeviceOffset>> {
        let Volume { size, block, .. } = self.inspect(device)?;
        let blocks = Blocks { start: DeviceOffset(0), size: block, count: size.0 / block.0 };
        let mut free = ExtentSet::new();
        for first in (0..blocks.count).step_by(block.as_usize() * 8) {
            // Each bitmap is the first block that it covers, but for the one after the superblock.
            let at = if first == 0 { SUPERBLOCK + block.0 } else { first * block.0 };
            blocks.add_free(
                &mut free,
                first,
                fields::read(device, at, block.0)?.view_bits::<Lsb0>(),
            );
        }
        Ok(free)
    }

    fn locator(&self, _: &dyn Device, _: &Path, mount: &Mount) -> Result<Box<dyn Locator>> {
        let block = mount.block()?;
        Ok(Box::new(Fibmap { unit: block, block }))
    }

    fn design(&self, format: &mut Format, _: &Needs) -> Result<Layout> {
        let measured = trial::measure(self, format)?;
        Ok(Layout {
            limits: Limits {
                reserved: &[".reiserfs_priv"],
                file_size: measured.block * (1 << 31),
                symlink: 3976,
                links: 64_535,
                // Each is a file in a hidden directory.
                xattrs: XattrLimits {
                    allows_name: |name| !name.contains(&b'/'),
                    ..XattrLimits::LINUX
                },
                ..Limits::LINUX.with_clock(Clock::UNSIGNED_32.in_steps_of(Clock::SECOND))
            },
            costs: Costs {
                inode: 160,
                entry: |name| 24 + name,
                metadata_block: 1,
                each_xattr: measured.block.0,
                per_mib: 1100,
                space_percent: 150,
                written_percent: 200,
                ..measured.costs
            },
            ..measured
        })
    }

    fn format(&self, staging: &Path, format: &Format) -> Result<()> {
        (PROFILE.mkfs.command().args(["-q", "-f", "-f", "--format", "3.6", "-u", &format.uuid]))
            .args(format.options.words())
            .option("-l", Some(format.label()))
            .arg(staging)
            .run()
            .map(drop)
    }
}
