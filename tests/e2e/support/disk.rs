//! Scratch folders, image files and loop devices.

use super::{Fs, MIB, Original, awkward, enter_own_namespace, wait_until};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

/// A folder that is removed on drop.
pub struct Scratch(TempDir);

impl Scratch {
    /// In RAM, where flushes cost nothing. Only this thread and what it starts can see into it.
    pub fn new() -> Self {
        enter_own_namespace();
        let scratch = Self::on_disk();
        mount(Some("test"), scratch.path(), Some("tmpfs"), MsFlags::empty(), Some("size=90%"))
            .expect("mount a tmpfs");
        scratch
    }

    pub fn on_disk() -> Self {
        let mut builder = tempfile::Builder::new();
        builder.prefix("fsxform-test-").permissions(PermissionsExt::from_mode(0o755));
        Self(builder.tempdir_in("/var/tmp").expect("make a folder in /var/tmp"))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }

    /// An image full of noise, so that a block that should have been zeroed or copied shows.
    pub fn noisy_image(&self, name: &str, size: u64) -> PathBuf {
        let path = self.join(name);
        write_noise(&mut File::create(&path).unwrap(), size, size).unwrap();
        path
    }

    pub fn sparse_image(&self, name: &str, size: u64) -> PathBuf {
        let path = self.join(name);
        File::create(&path).unwrap().set_len(size).unwrap();
        path
    }

    /// An executable shell script, to stand in for a tool.
    pub fn script(&self, name: &str, body: &str) -> PathBuf {
        let path = self.join(name);
        // A file that this process had open for writing could be busy in another test's child.
        run!("sh", "-c", r#"printf '#!/bin/sh\n%s\n' "$1" >"$0" && chmod +x "$0""#, path, body);
        path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}

pub fn noise(len: u64, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write_noise(file: &mut File, len: u64, seed: u64) -> std::io::Result<()> {
    let mut seeds = fastrand::Rng::with_seed(seed);
    (0..len)
        .step_by(MIB as usize)
        .try_for_each(|at| file.write_all(&noise(MIB.min(len - at), seeds.u64(..))))
}

/// A loop device with direct I/O, which the kernel detaches once this handle is closed.
pub struct Loop {
    path: PathBuf,
    image: PathBuf,
    handle: Option<File>,
}

impl Loop {
    pub fn attach(image: &Path, sector_size: u64) -> Self {
        Self::with_options(image, &["--sector-size", &sector_size.to_string()])
    }

    /// The options are those of `losetup`.
    pub fn with_options(image: &Path, options: &[&str]) -> Self {
        enter_own_namespace();
        let mut attach = command!("losetup", "--find", "--show", "--direct-io=on", image);
        let path = PathBuf::from(super::Outcome::of(attach.args(options)).success().stdout.trim());
        let handle = Some(File::open(&path).unwrap());
        // While the device is open, this only marks it to be detached at the last close.
        run!("losetup", "--detach", path);
        Self { path, image: fs::canonicalize(image).unwrap(), handle }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        self.handle = None;
        let name = self.path.file_name().unwrap();
        let backing = Path::new("/sys/block").join(name).join("loop/backing_file");
        let is_ours = || fs::read_to_string(&backing).is_ok_and(|file| *file.trim() == *self.image);
        if !std::thread::panicking() {
            wait_until("nothing holds the loop device", || !is_ours());
        }
    }
}

/// A loop device over a noisy image in RAM.
pub struct Disk {
    device: Loop,
    pub image: PathBuf,
    pub scratch: Scratch,
}

impl Disk {
    pub fn new(size: u64) -> Self {
        Self::with_sectors(size, 512)
    }

    pub fn with_sectors(size: u64, sector_size: u64) -> Self {
        let scratch = Scratch::new();
        let image = scratch.noisy_image("disk.img", size);
        Self { device: Loop::attach(&image, sector_size), image, scratch }
    }

    /// Reads as zeros, and may be far larger than RAM.
    pub fn sparse(size: u64) -> Self {
        let scratch = Scratch::new();
        let image = scratch.sparse_image("disk.img", size);
        Self { device: Loop::attach(&image, 512), image, scratch }
    }

    pub fn path(&self) -> &Path {
        self.device.path()
    }
}

/// A small ext4 with a few files, for tests that are about something else.
pub fn sample_ext4(size: u64) -> (Disk, Original) {
    let disk = Disk::new(size);
    let original = Original::make(Fs::Ext4, disk.path(), &["-L", "sample"], awkward::contents);
    (disk, original)
}
