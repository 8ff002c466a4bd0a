//! The fuzzer's harness on seeded scripts, followed by what only the converter reads of a log.

#[path = "../../../fuzz/src/mangle.rs"]
mod mangle;

use super::disk::Disk;
use super::resume;
use super::scenario::Scenario;
use fastrand::Rng;
use fsxform_restore::log::codec::Blob;
use fsxform_restore::log::{Entry, Log};
use fsxform_restore::undo::Verdict;

/// The simulated disk panics on a write outside it.
#[test]
fn no_log_causes_a_panic_or_a_stray_write() {
    let mut verdicts = Vec::new();
    for seed in 0..30 {
        let (scenario, mut random) = (Scenario::from_seed(seed), Rng::with_seed(seed));
        let running = Disk::new(scenario.platter.clone());
        scenario.convert(running.device()).and_then(|mut job| job.commit()).unwrap();
        for _ in 0..200 {
            let disk = Disk::new(running.after(random.usize(..=running.request_count())).landed());
            let byte = |_| {
                [0, 1, 2, 0xfd, 0xff, random.u8(..), random.u8(..), random.u8(..)]
                    [random.usize(..8)]
            };
            let script: Vec<u8> = (0..8 + seed * 2).map(byte).collect();
            mangle::mangle(&disk.device(), &script);
            _ = resume(&Disk::new(disk.now()), true);
            verdicts.push(mangle::recover(&disk.device()));
        }
    }
    for verdict in [None, Some(Verdict::NoLog), Some(Verdict::Restored), Some(Verdict::Salvaged)] {
        assert!(verdicts.contains(&verdict), "no script led to {verdict:?}");
    }
}

#[test]
fn no_plan_causes_a_panic_or_a_stray_write() {
    let mut accepted = 0;
    for seed in 0..30 {
        let (scenario, mut random) = (Scenario::from_seed(seed), Rng::with_seed(seed));
        let armed = Disk::new(scenario.platter.clone());
        scenario.arm(armed.device()).unwrap();
        for _ in 0..100 {
            let disk = Disk::new(armed.now());
            let mut log = Log::find(&disk.device()).unwrap().unwrap();
            let mut batch = log.history().batches.remove(1);
            let Some(Entry::Plan(Blob(layout))) = batch.entries.last_mut() else {
                panic!("batch 1 is the plan")
            };
            let at = random.usize(..layout.len().min(160));
            layout[at] = [0, 0xfd, layout[at] ^ 2, layout[at] ^ 16][random.usize(..4)];
            log.head.trail = batch.previous.unwrap();
            log.append(&batch.entries, &batch.segments, Vec::new()).unwrap();
            accepted += u32::from(resume(&disk, false).is_ok());
        }
    }
    assert!((100..2900).contains(&accepted), "{accepted}");
}
