//! Starting a checkpoint on a device that has no log.

use crate::engine::{Choice, Disk, Engine};
use crate::filesystems::{self, Defaults, Filesystem, Role};
use crate::job::{self, Description, Job};
use crate::{report, sys};
use dm_tables::Map;
use dm_tables::store::Store;
use fsxform_restore::device::{Access, Device, FileDevice};
use fsxform_restore::error::{Context, Error, Kind, Result};
use fsxform_restore::extents::ExtentSet;
use fsxform_restore::units::DeviceOffset;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// What a checkpoint must know of the contents that it protects.
#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub superblocks: Vec<DeviceOffset>,
    pub description: Description,
}

impl Contents {
    fn unknown(device: &dyn Device) -> Self {
        let description = Description { size: device.size(), ..Description::default() };
        Self { superblocks: Vec::new(), description }
    }

    fn of(filesystem: &dyn Filesystem, device: &dyn Device) -> Result<Self> {
        // A mounted filesystem counts as dirty, and its names are only for show.
        let volume = filesystem.inspect(device).unwrap_or_default();
        let description = Description {
            source: filesystem.name().to_owned(),
            target: filesystem.name().to_owned(),
            source_uuid: volume.uuid.clone(),
            source_label: volume.label.clone(),
            uuid: volume.uuid,
            label: volume.label,
            size: device.size(),
        };
        Ok(Self { superblocks: filesystem.superblocks(device)?, description })
    }
}

/// Takes the free space from the filesystem on the device.
pub fn checkpoint(disk: &Disk, engine: Choice) -> Result<Job> {
    let device = disk.device();
    let (contents, mut free) = survey(disk, engine)?;
    let spare = disk.spare().map(|_| job::prepare_spare(&*device)).transpose()?;
    free.extend(spare.map(|(_, room)| room));
    job::probe_health(&*device, &free)?;
    let spare = spare.map(|(id, _)| id);
    Job::checkpoint(device, free, &contents.superblocks, contents.description, spare)
}

fn survey(disk: &Disk, engine: Choice) -> Result<(Contents, ExtentSet<DeviceOffset>)> {
    let device = disk.device();
    let view = Engine::start(engine, disk)?.source_view()?;
    let filesystem = filesystems::identify(view.path()).map_err(offer_trims)?;
    filesystem.require(Role::Source)?;
    filesystem.inspect(&*device)?;
    // Backups go where the filesystem says that it has nothing, so it had better be right.
    let checking = report::Task::waiting("checking the filesystem");
    filesystem.check(view.path())?;
    drop(checking);
    let mount = filesystem.mount_source(view.path(), &Defaults::default())?;
    let free = filesystem.free_space(&*device, view.path(), &mount)?;
    mount.unmount()?;
    Ok((Contents::of(filesystem, &*device)?, free))
}

fn offer_trims(error: Error) -> Error {
    if error.kind != Kind::Refused {
        return error;
    }
    let remedy = "With --collect-trims, any contents can tell their free space by discarding it.";
    Error { next: Some(remedy.to_owned()), ..error }
}

/// Writes out what is cached above an attached device, and sees what it holds. That may be anything.
pub fn contents_of(attached: &Path) -> Result<Contents> {
    let device = FileDevice::open(attached, Access::Inspect)?;
    sys::server::sync_block_device(device.file()).context("cannot sync the attached device")?;
    match filesystems::identify(attached) {
        Ok(filesystem) => Contents::of(filesystem, &device),
        Err(_) => Ok(Contents::unknown(&device)),
    }
}

/// What the device holds for its user: the job's view, with the writes of an unfolded snapshot.
pub fn current_view(disk: &Disk, job: Option<&Job>) -> Result<Map> {
    let Some(job) = job else { return Ok(Map::new()) };
    let (device, mut map) = (disk.device(), job.view());
    if let Some(store) = job.store() {
        map.extend(Store::over(store.iter()).read(&*device, device.size())?.iter());
    }
    Ok(map)
}
