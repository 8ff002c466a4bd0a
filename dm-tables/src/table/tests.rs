use super::*;

const DISK: DeviceNumber = DeviceNumber { major: 8, minor: 16 };

fn random_lines(rng: &mut fastrand::Rng) -> Vec<(Bytes, Target)> {
    let mut line = || {
        let offset = Bytes::SECTOR * rng.u64(..8);
        let target =
            if rng.u8(..4) == 0 { Target::Zero } else { Target::Linear { device: DISK, offset } };
        (Bytes::SECTOR * rng.u64(..4), target)
    };
    (0..60).map(|_| line()).collect()
}

fn by_sector(lines: impl Iterator<Item = (Bytes, Target)>) -> Vec<Target> {
    let sectors = |(len, target): (Bytes, Target)| {
        (0..len.0).step_by(512).map(move |skipped| target.advance(Bytes(skipped)))
    };
    lines.flat_map(sectors).collect()
}

#[test]
fn tables_print_as_dmsetup_shows_them() {
    let text = "0 8 linear 8:16 34359738368\n8 16 zero\n24 1 linear 8:16 0\n";
    let table: Table = text.parse().unwrap();
    let first = Target::Linear { device: DISK, offset: Bytes::gib(16 << 10) };
    assert_eq!(table.lines().next(), Some((Extent::from_zero(Bytes::kib(4)), first)));
    assert_eq!(table.to_string(), text);
    assert_eq!(format!("{table:.1}"), "0 8 linear 8:16 34359738368\n... and 2 more lines\n");

    let snapshot = "0 2048 snapshot 254:1 254:2 PO 8\n";
    assert_eq!(snapshot.parse::<Table>().unwrap().to_string(), snapshot);
}

#[test]
fn malformed_tables_are_errors() {
    for text in [
        "8 8 zero",
        "0 8 zero\n4 8 zero",
        "0 0 zero",
        "0 8 linear 8:16",
        "0 8 linear sda 0",
        "0 8 linear 8:16 36028797018963967",
        "0 18446744073709551615 zero",
        "0 8 snapshot 1:1 1:2 N 8",
        "0 8 crypt",
    ] {
        assert!(text.parse::<Table>().is_err(), "{text:?} was accepted");
    }
}

#[test]
fn splitting_printing_and_cutting_keep_every_sector_in_its_place() {
    for seed in 0..200 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (lines, most) = (random_lines(rng), rng.usize(1..70));
        let mut joined = Vec::new();
        for table in Table::split(lines.iter().copied().map(Ok), most).map(Result::unwrap) {
            assert!(table.len() <= most, "seed {seed}");
            assert_eq!(table.to_string().parse::<Table>().unwrap(), table, "seed {seed}");
            for part in Extent::from_zero(table.size()).chunks(Bytes::SECTOR * rng.u64(1..9)) {
                joined.extend(table.within(part).map(|(run, target)| (run.len, target)));
            }
        }
        assert_eq!(by_sector(joined.into_iter()), by_sector(lines.into_iter()), "seed {seed}");
    }
}

#[test]
fn snapshot_statuses_parse() {
    let parse = |text: &str| text.parse::<SnapshotStatus>().ok();
    assert_eq!(parse("24/2048 16"), Some(SnapshotStatus::Active { used: Bytes::kib(12) }));
    assert_eq!(parse("Overflow"), Some(SnapshotStatus::Overflow));
    assert_eq!(parse("Invalid"), Some(SnapshotStatus::Invalid));
    assert_eq!(parse("Merge failed"), None);
}
