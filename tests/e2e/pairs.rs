//! Each common source to each common target, with everything that must be kept.

use crate::support::*;

fn convert(source: Fs, target: Fs, options: &[&str]) {
    let disk = Disk::new(400 * MIB);
    let original = Original::make(source, disk.path(), &["-L", "caf\u{e9} $(x)"], |root| {
        awkward::tree(root, source);
        awkward::vast_hole(root);
        fill::to_percent(root, 40, 4 * MIB);
    });
    let identity = || ["UUID", "LABEL"].map(|tag| blkid(disk.path(), tag));
    let before = identity();
    round_trip(&original, disk.path(), target, options);
    assert_eq!(identity(), before);
}

macro_rules! pairs {
    ($($name:ident: $source:ident -> $target:ident $options:expr;)*) => {$(
        #[test]
        fn $name() {
            convert(Fs::$source, Fs::$target, &$options);
        }
    )*};
}

pairs! {
    ext2_to_ext4: Ext2 -> Ext4 [];
    ext2_to_xfs: Ext2 -> Xfs [];
    ext2_to_btrfs: Ext2 -> Btrfs [];
    ext3_to_ext4: Ext3 -> Ext4 ["--verify", "full"];
    ext3_to_xfs: Ext3 -> Xfs ["--verify", "full"];
    ext3_to_btrfs: Ext3 -> Btrfs ["--verify", "full"];
    ext4_to_ext4: Ext4 -> Ext4 ["--mkfs-options", "-I 512 -O ^flex_bg"];
    ext4_to_xfs: Ext4 -> Xfs [];
    ext4_to_btrfs: Ext4 -> Btrfs [];
    xfs_to_ext4: Xfs -> Ext4 [];
    xfs_to_xfs: Xfs -> Xfs ["--mkfs-options", "-d agcount=3 -m reflink=0"];
    xfs_to_btrfs: Xfs -> Btrfs [];
}

/// In the guest, since ext4 writes project ids only under a kernel with quota support.
#[test]
fn project_ids_go_to_ext4_and_back() {
    in_guest_with_disks(&[304 * MIB], |disks| {
        let original = Original::make(Fs::Xfs, &disks[0], &[], awkward::projects);
        for target in [Fs::Ext4, Fs::Xfs] {
            fsxform("convert", &disks[0], &["--to", target.name(), "--commit"]).success();
            original.assert_holds_tree(target, &disks[0], &[]);
        }
    });
}

#[test]
fn an_image_file_takes_a_new_uuid_label_and_mkfs_options() {
    const UUID: &str = "0b5e1f0a-7c1d-4e6b-9a55-3d2c1b0a9f8e";
    let scratch = Scratch::on_disk();
    let image = scratch.noisy_image("it's an image", 64 * MIB);
    let original = Original::make(Fs::Ext3, &image, &[], |root| awkward::tree(root, Fs::Ext3));
    let options = ["--uuid", UUID, "--label", "new one"];
    round_trip(&original, &image, Fs::Ext4, &options);
    assert_eq!([blkid(&image, "UUID"), blkid(&image, "LABEL")], [UUID, "new one"]);

    let options = ["--to=ext4", "--commit", "--uuid=new", "--mkfs-options", "-I '1024'"];
    fsxform("convert", &image, &options).success();
    assert_ne!(blkid(&image, "UUID"), UUID);
    let header = run!("dumpe2fs", "-h", image);
    assert!(header.lines().any(|line| line.starts_with("Inode size:") && line.ends_with("1024")));
}
