//! Keeping the machine running. A cut loses nothing, but it leaves the volume out of service.

use super::attribute;
use crate::report;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// Holds off sleep for as long as it lives, where systemd runs and allows it.
pub struct Awake(Option<Child>);

impl Awake {
    /// Also warns if the machine is on battery.
    pub fn hold() -> Self {
        if let Some(battery) = discharging_battery() {
            report::warning(format_args!("this machine is running on {battery}; plug it in"));
        }
        Self(Path::new("/run/systemd/system").exists().then(inhibit_sleep).flatten())
    }
}

/// `cat` holds the lock until its input closes, which happens however this process ends.
fn inhibit_sleep() -> Option<Child> {
    Command::new("systemd-inhibit")
        .args(["--what=sleep:idle:handle-lid-switch", "--mode=block", "--who=fsxform"])
        .args(["--why=A filesystem is being converted", "cat"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()
        .inspect_err(|cause| tracing::debug!("cannot hold off sleep: {cause}"))
        .ok()
}

impl Drop for Awake {
    fn drop(&mut self) {
        if let Some(mut inhibitor) = self.0.take() {
            // It may still be waiting for the bus, where closing its input would not reach it.
            let _ = inhibitor.kill();
            let _ = inhibitor.wait();
        }
    }
}

fn discharging_battery() -> Option<String> {
    fs::read_dir("/sys/class/power_supply").ok()?.flatten().find_map(|supply| {
        let read = |name| attribute(&supply.path(), name);
        // A mouse's battery has the scope Device.
        let feeds_machine =
            matches!(&*read("type"), "Battery" | "UPS") && read("scope") != "Device";
        (feeds_machine && read("status") == "Discharging").then(|| {
            match read("capacity").parse::<u8>() {
                Ok(percent) => format!("battery ({percent}% left)"),
                Err(_) => "battery".to_owned(),
            }
        })
    })
}
