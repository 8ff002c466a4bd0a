//! The process that runs the user engine's tables.

use super::fuse::{self, Export};
use super::volumes::{Served, Volumes};
use crate::engine::helper::{self, Channel};
use dm_tables::{DeviceNumber, Table};
use fsxform_restore::device::{Device, FileDevice, Joined};
use fsxform_restore::error::Result;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::ffi::OsString;
use std::sync::Arc;

pub const NAME: &str = "__serve-tables";

#[derive(Serialize, Deserialize)]
pub enum Request<'a> {
    Create(Cow<'a, Table>),
    Reload(DeviceNumber, Cow<'a, Table>),
    /// A FUSE connection follows.
    Export(DeviceNumber, Export),
    Status(DeviceNumber),
    Written(DeviceNumber),
    Remove(DeviceNumber),
}

/// Runs the server and exits, if that is what this process was started for.
pub fn serve_if_asked() {
    helper::run_if_asked(NAME, |parent| {
        helper::end_with_parent(&parent)?;
        let device = borrow(&parent);
        parent.send_outcome(device.as_ref().map(drop).map_err(Clone::clone))?;
        let volumes = Arc::new(Volumes::new(device?));
        loop {
            answer(&parent, &volumes)?;
        }
    });
}

/// Hands over the device and its spare. The descriptors share the parent's locks, so nobody else
/// gets either device until the server too is gone.
pub fn lend(server: &Channel, devices: &[&Arc<FileDevice>]) -> Result<()> {
    server.send(&devices.iter().map(|device| device.path().as_os_str()).collect::<Vec<_>>())?;
    devices.iter().try_for_each(|device| server.send_descriptor(device.file()))?;
    server.receive_outcome()
}

fn borrow(parent: &Channel) -> Result<Arc<dyn Device>> {
    let mut devices: Vec<Arc<dyn Device>> = Vec::new();
    for path in parent.receive::<Vec<OsString>>()? {
        let file = parent.receive_descriptor()?.into();
        devices.push(Arc::new(FileDevice::adopt(file, path.as_ref())?));
    }
    Ok(Arc::new(Joined::new(devices[0].clone(), devices.get(1).cloned())))
}

fn answer(parent: &Channel, volumes: &Arc<Volumes>) -> std::io::Result<()> {
    match parent.receive()? {
        Request::Create(table) => parent.send_outcome(volumes.create(table.into_owned())),
        Request::Reload(number, table) => {
            volumes.reload(number, table.into_owned());
            parent.send_outcome(Ok(()))
        }
        Request::Export(number, export) => {
            let served = Arc::new(Served { volumes: volumes.clone(), number });
            parent.send_outcome(fuse::serve(parent.receive_descriptor()?, served, export))
        }
        Request::Status(number) => parent.send_outcome(volumes.status(number)),
        Request::Written(number) => parent.send_outcome(volumes.written(number)),
        Request::Remove(number) => {
            volumes.remove(number);
            parent.send_outcome(Ok(()))
        }
    }
}
