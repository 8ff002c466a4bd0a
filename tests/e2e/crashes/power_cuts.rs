//! The real programs under power cuts: their writes are recorded below them, and replayed in part.

use super::overwrite;
use super::recorder::{Write, record};
use crate::support::*;
use std::collections::BTreeSet;
use std::fs;

const SECTOR: usize = 512;

/// Each sector of each write lands, vanishes or turns to garbage.
fn cut(mut image: Vec<u8>, cached: &[Write], random: &mut fastrand::Rng) -> Vec<u8> {
    for write in cached {
        for (old, new) in image[write.at..].chunks_mut(SECTOR).zip(write.data.chunks(SECTOR)) {
            match random.u8(..3) {
                0 => old.copy_from_slice(new),
                1 => random.fill(old),
                _ => {}
            }
        }
    }
    image
}

/// Restores `image`, and also resumes it. Returns the state that it was in.
fn judge(disk: &Disk, image: &[u8], original: &Original, torn: bool) -> String {
    let load = || {
        overwrite(&disk.image, 0, image);
        drop_cache(disk.path());
        if torn {
            restore(disk.path(), &["--scan", "--repair-head"]).success();
        }
        state(disk.path())
    };
    let found = load();
    if found == "clean" && blkid(disk.path(), "TYPE") == "ext4" {
        original.assert_holds_tree(Fs::Ext4, disk.path(), &[]);
        return "committed".into();
    }
    restore(disk.path(), &[]).success();
    original.assert_restored(disk.path());
    if found != "clean" {
        load();
        fsxform("resume", disk.path(), &["--commit"]).success();
        original.assert_holds_tree(Fs::Ext4, disk.path(), &[]);
    }
    found
}

#[test]
fn a_recorded_conversion_recovers_at_every_flush_and_between_them() {
    let disk = Disk::new(32 * MIB);
    let original = Original::make(Fs::Ext2, disk.path(), &["-b", "1024"], |root| {
        awkward::links(root);
        fill::to_percent(root, 35, MIB / 2);
    });
    let mut image = fs::read(&disk.image).unwrap();
    let epochs = record(image.clone(), |file| {
        let options = ["--to", "ext4", "--mkfs-options=-b 4096", "--commit"];
        fsxform("convert", file, &options[..3]).success();
        restore(file, &[]).success();
        fsxform("convert", file, &options).success();
    });

    let (mut random, mut states) = (fastrand::Rng::with_seed(4), BTreeSet::new());
    for (index, cached) in epochs.iter().filter(|cached| !cached.is_empty()).enumerate() {
        println!("flush {index}");
        states.insert(judge(&disk, &cut(image.clone(), cached, &mut random), &original, true));
        for write in cached {
            image[write.at..][..write.data.len()].copy_from_slice(&write.data);
        }
        states.insert(judge(&disk, &image, &original, false));
    }
    let all = ["clean", "committed", "committing", "converted", "converting", "restoring"];
    assert_eq!(Vec::from_iter(states), all);
}
