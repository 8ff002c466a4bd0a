//! Version 1 of the log's format. A device may wait years for its restore, so these bytes are fixed.

use super::disk::{Disk, Platter};
use super::{restore, resume};
use crate::job::{Guarded, Job, State};
use fsxform_restore::copy::{Crc, Transfer};
use fsxform_restore::device::Device;
use fsxform_restore::error::Kind;
use fsxform_restore::extents::Extent;
use fsxform_restore::log::codec::{self, Blob};
use fsxform_restore::log::{Entry, Head};
use fsxform_restore::units::{Bytes, DeviceOffset};

/// A conversion that was stopped between two batches.
const IMAGE: &[u8] = include_bytes!("../../../tests/fixtures/log-v1.img");
/// For the source and the target: the offset, length and CRC-32 of each run in use.
const SIDES: &str = include_str!("../../../tests/fixtures/log-v1.json");

fn fixture() -> std::sync::Arc<Disk> {
    Disk::new(Platter::new(IMAGE.to_vec(), IMAGE.len(), 512))
}

fn holds(device: &dyn Device, side: &str) -> bool {
    let sides: std::collections::HashMap<String, Vec<(u64, u64, u32)>> = serde_json::from_str(SIDES).unwrap();
    let crc = |at, len| crc32fast::hash(&device.read_vec(DeviceOffset(at), Bytes(len)).unwrap());
    sides[side].iter().all(|&(at, len, expected)| crc(at, len) == expected)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn a_kept_image_is_restored_resumed_and_committed() {
    let [back, ahead, attached] = [(); 3].map(|()| fixture());
    assert!(!holds(&*back, "source") && !holds(&*back, "target"));
    restore(&back, false).unwrap();
    assert!(holds(&*back, "source"));
    assert!(resume(&ahead, false).unwrap() && holds(&*ahead, "target"));

    let mut job = Job::open(attached.device()).unwrap().unwrap();
    assert_eq!((job.state(), &job.description().label[..]), (State::Converting, &b"\xffL"[..]));
    job.relocate().and_then(|()| job.mark_converted()).unwrap();
    assert!(holds(&Guarded::new(job).unwrap(), "target"));
}

#[test]
fn the_head_a_marker_and_a_segment_have_these_bytes() {
    let head = Head::decode(IMAGE, DeviceOffset(0)).unwrap().unwrap();
    let golden = |bytes: &[u8], fields: &[&str]| {
        assert_eq!(hex(bytes), format!("{:0<width$}", fields.concat().replace(' ', ""), width = 2 * bytes.len()));
    };
    golden(&head.encode(DeviceOffset(0)), &["HEAD"]);
    golden(&IMAGE[4096..4608], &["MARKER"]);
    golden(&IMAGE[head.trail.newest.link.segment.copies[0].0 as usize..][..64], &["SEGMENT"]);
}

#[test]
fn each_entry_has_these_bytes() {
    let range = Extent::new(DeviceOffset(1 << 32), Bytes(4096));
    let transfer = Transfer { crc: Crc::of(b"123456789"), ..Transfer::new(range, DeviceOffset(1 << 20)) };
    for (entry, bytes) in [
        (Entry::Move(transfer), "01 fd0000000001000000 fc00001000 fb0010 2639f4cb"),
        (Entry::Carry(transfer), "02 fd0000000001000000 fc00001000 fb0010 2639f4cb"),
        (Entry::Hold { part: range, at: DeviceOffset(512) }, "03 fd0000000001000000 fb0010 fb0002"),
        (Entry::Vacant(vec![range]), "04 01 fd0000000001000000 fb0010"),
        (Entry::Claim(range), "05 fd0000000001000000 fb0010"),
        (Entry::Release(range), "06 fd0000000001000000 fb0010"),
        (Entry::Store(vec![range]), "07 01 fd0000000001000000 fb0010"),
        (Entry::Plan(Blob(vec![0xaa, 0xbb])), "08 02 aabb"),
        (Entry::Settled, "09"),
    ] {
        assert_eq!(hex(&codec::encode(&entry)), bytes.replace(' ', ""));
        assert_eq!(codec::decode::<Entry>(&codec::encode(&entry)), Some(entry));
    }
}

#[test]
fn the_longest_head_and_entry_fit() {
    let far = DeviceOffset((1 << 62) - 4096);
    let range = Extent::new(far, Bytes(far.0));
    let transfer = Transfer::new(Extent::new(far, Transfer::LONGEST), far);
    for entry in [Entry::Move(transfer), Entry::Hold { part: range, at: far }, Entry::Claim(range)] {
        assert!(codec::encoded_len(&entry) <= Entry::LONGEST_PLAIN.as_usize());
    }
    let mut head = Head::decode(IMAGE, DeviceOffset(0)).unwrap().unwrap();
    let (text, large) = ("é".repeat(200), Bytes(far.0));
    let description = crate::job::Description {
        source: text.clone(),
        target: text.clone(),
        uuid: Some(text.clone()),
        label: text.clone().into(),
        size: large,
        source_uuid: Some(text.clone()),
        source_label: text.into(),
    };
    head.description = description.abridged();
    head.geometry.size = Bytes(far.0 + 512);
    head.geometry.spare = Some(fsxform_restore::log::Spare { id: head.job, size: large });
    head.edge = Some(fsxform_restore::log::Edge { side: fsxform_restore::log::Side::Target, crc: transfer.crc });
    (head.started, head.generation, head.mirror, head.source_mirror) = (u64::MAX, far.0, far, far);
    let figures = &mut head.figures;
    (figures.moved, figures.to_move, figures.room.used, figures.room.left) = (large, large, large, large);
    (head.opening.segment.copies, head.opening.segment.len) = ([far; 2], Bytes::mib(1));
    head.trail.newest = fsxform_restore::log::BatchRef { sequence: far.0, link: head.opening, span: range };
    head.trail.before = Some(head.trail.newest);
    assert_eq!(Head::decode(&head.encode(far), far).unwrap(), Some(head));
}

#[test]
fn a_later_version_is_refused_unwritten() {
    let mut image = IMAGE.to_vec();
    image[12] = 2;
    let crc = Crc::of(&image[12..512]);
    image[8..12].copy_from_slice(&crc.0);
    let disk = Disk::new(Platter::new(image, IMAGE.len(), 512));
    assert!(restore(&disk, true).is_err_and(|error| error.kind == Kind::Refused && error.what.contains("newer")));
    assert_eq!(disk.request_count(), 0);
}

#[test]
fn zz_make_fixture() {
    use super::scenario::*;
    let recipe = Recipe { shape: Shape::Crowded, sector: 512, used: 112 << 10, free: 96 << 10, spare: 0, longest_run: 8, kinds: [EXT, XFS] };
    let s = Scenario::tightest(recipe, 5);
    let disk = Disk::new(s.platter.clone());
    s.convert(disk.device()).unwrap();
    let seq = |n| Head::decode(&disk.after(n).bytes, DeviceOffset(0)).unwrap().map(|h| h.trail.newest.sequence);
    println!("batches {:?}", seq(disk.request_count()));
    let half = seq(disk.request_count()).unwrap() / 2 + 1;
    let n = (0..).find(|&n| seq(n) == Some(half)).unwrap();
    std::fs::write("/var/tmp/core-log-v1.img", &*disk.after(n).bytes).unwrap();
    let runs = |c: &Content| c.used.iter().map(|r| (r.start.0, r.len.0, crc32fast::hash(&c.bytes[indexes(r)]))).collect::<Vec<_>>();
    std::fs::write("/var/tmp/core-log-v1.json", format!("{}\n", serde_json::json!({"source": runs(&s.source), "target": runs(&s.target)}))).unwrap();
}
