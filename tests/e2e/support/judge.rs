//! Judging a conversion or an undo from outside.

use super::used_blocks::used_ranges;
use super::{Fs, MIB, Outcome, blkid, drop_cache, fsxform, noise, repository, restore, state};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

/// What `tests/tree_manifest.py` says of a mounted tree.
#[derive(Serialize, Deserialize)]
pub struct Manifest(String);

impl Manifest {
    fn tool(root: &Path) -> Command {
        command!("/usr/bin/python3", "-IS", repository("tests/tree_manifest.py"), root)
    }

    #[track_caller]
    pub fn of(root: &Path) -> Self {
        Self(Outcome::of(&mut Self::tool(root)).success().stdout)
    }

    /// Exits with 1 and lists the differences, if there are any outside the `ignored` fields.
    pub fn compare(&self, root: &Path, ignored: &[&str]) -> Outcome {
        let mut earlier = tempfile::NamedTempFile::new().unwrap();
        earlier.write_all(self.0.as_bytes()).unwrap();
        let mut tool = Self::tool(root);
        Outcome::of(
            tool.arg("--against").arg(earlier.path()).arg("--ignore").arg(ignored.join(",")),
        )
    }
}

/// A filesystem as it was before fsxform ran: its tree, and a copy of every block in use.
#[derive(Serialize, Deserialize)]
pub struct Original {
    fs: Fs,
    pub manifest: Manifest,
    used: Vec<(u64, u64)>,
    #[serde(skip)]
    bytes: Vec<u8>,
}

impl Original {
    /// Formats `device`, lets `populate` fill it, and records the result.
    #[track_caller]
    pub fn make(
        fs: Fs,
        device: &Path,
        mkfs_options: &[&str],
        populate: impl FnOnce(&Path),
    ) -> Self {
        fs.mkfs(device, mkfs_options);
        populate(fs.mount(device).path());
        Self::record(fs, device)
    }

    #[track_caller]
    pub fn record(fs: Fs, device: &Path) -> Self {
        let manifest = Manifest::of(fs.mount_read_only(device).path());
        drop_cache(device);
        let used: Vec<_> = used_ranges(fs, device)
            .into_iter()
            .flat_map(|range| {
                range.clone().step_by(MIB as usize).map(move |at| (at, MIB.min(range.end - at)))
            })
            .collect();
        Self { fs, manifest, used, bytes: Vec::new() }.with_blocks_of(device)
    }

    pub fn with_blocks_of(mut self, device: &Path) -> Self {
        let file = File::open(device).unwrap();
        for &(at, len) in &self.used {
            self.bytes.extend_from_slice(&read_at(&file, at, len));
        }
        self
    }

    /// Keeps the record in a folder, for another boot of the guest.
    pub fn save(&self, folder: &Path) {
        self.save_without_blocks(folder);
        fs::write(folder.join("original.bytes"), &self.bytes).unwrap();
    }

    pub fn save_without_blocks(&self, folder: &Path) {
        fs::write(folder.join("original.json"), serde_json::to_vec(self).unwrap()).unwrap();
    }

    pub fn load(folder: &Path) -> Self {
        let bytes = fs::read(folder.join("original.bytes")).unwrap();
        Self { bytes, ..Self::load_without_blocks(folder) }
    }

    pub fn load_without_blocks(folder: &Path) -> Self {
        serde_json::from_slice(&fs::read(folder.join("original.json")).unwrap()).unwrap()
    }

    /// The offset of the first byte in use that is not as it was.
    pub fn first_change(&self, device: &Path) -> Option<u64> {
        drop_cache(device);
        let file = File::open(device).unwrap();
        let mut rest = self.bytes.as_slice();
        self.used.iter().find_map(|&(at, len)| {
            let (before, now) = (rest.split_off(..len as usize).unwrap(), read_at(&file, at, len));
            let differs = || before.iter().zip(&now).position(|(old, new)| old != new).unwrap();
            (before != now).then(|| at + differs() as u64)
        })
    }

    #[track_caller]
    pub fn assert_same_blocks(&self, device: &Path) {
        assert_eq!(self.first_change(device), None, "a block that the source uses has changed");
    }

    /// Every used block is back, `blkid` and fsck agree, and so does the tree.
    #[track_caller]
    pub fn assert_restored(&self, device: &Path) {
        self.assert_same_blocks(device);
        self.assert_holds_tree(self.fs, device, &[]);
    }

    /// The device is a sound `fs` with the same tree, but for the `ignored` manifest fields.
    #[track_caller]
    pub fn assert_holds_tree(&self, fs: Fs, device: &Path, ignored: &[&str]) {
        assert_eq!(blkid(device, "TYPE"), fs.name());
        fs.fsck(device);
        self.manifest.compare(fs.mount_read_only(device).path(), ignored).success();
    }

    /// As `assert_holds_tree`, and the filesystem takes writes without harm to what it holds.
    #[track_caller]
    pub fn assert_converted(&self, fs: Fs, device: &Path, ignored: &[&str]) {
        assert_eq!(blkid(device, "TYPE"), fs.name());
        fs.fsck(device);
        let mount = fs.mount(device);
        let (root, folder) = (File::open(mount.path()).unwrap(), mount.join("written-afterwards"));
        let before = root.metadata().unwrap();
        fs::create_dir(&folder).unwrap();
        let content = |index: u64| noise(index * 9001, index);
        for index in 0..20 {
            fs::write(folder.join(index.to_string()), content(index)).unwrap();
        }
        drop((root, mount));
        fs.fsck(device);

        let mount = fs.mount(device);
        let folder = mount.join("written-afterwards");
        for index in 0..20 {
            assert!(fs::read(folder.join(index.to_string())).unwrap() == content(index));
        }
        fs::remove_dir_all(folder).unwrap();
        let times = fs::FileTimes::new()
            .set_accessed(before.accessed().unwrap())
            .set_modified(before.modified().unwrap());
        File::open(mount.path()).unwrap().set_times(times).unwrap();
        self.manifest.compare(mount.path(), ignored).success();
    }
}

pub fn read_at(file: &File, at: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, at).unwrap();
    bytes
}

/// Runs `action`, and proves that it changed no byte of `device`, free space included.
#[track_caller]
pub fn assert_unchanged<T>(device: &Path, action: impl FnOnce() -> T) -> T {
    let checksums = || {
        drop_cache(device);
        let (mut file, mut chunk, mut sums) = (File::open(device).unwrap(), Vec::new(), Vec::new());
        while Read::by_ref(&mut file).take(MIB).read_to_end(&mut chunk).unwrap() > 0 {
            sums.push(crc32fast::hash(&chunk));
            chunk.clear();
        }
        sums
    };
    let before = checksums();
    let result = action();
    let after = checksums();
    let changed = (0..before.len().max(after.len())).find(|&mib| before.get(mib) != after.get(mib));
    assert_eq!(changed, None, "this MiB of {device:?} was written to");
    result
}

/// Converts and undoes, then converts and commits, and judges both results.
#[track_caller]
pub fn round_trip(original: &Original, device: &Path, target: Fs, options: &[&str]) {
    let options = [&["--to", target.name()], options].concat();
    fsxform("convert", device, &options).success();
    assert_eq!((state(device), blkid(device, "TYPE")), ("converted".into(), String::new()));
    restore(device, &[]).success();
    original.assert_restored(device);

    fsxform("convert", device, &options).success();
    fsxform("commit", device, &[]).success();
    assert_eq!(state(device), "clean");
    original.assert_converted(target, device, &[]);
}
