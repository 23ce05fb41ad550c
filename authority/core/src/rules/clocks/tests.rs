use super::*;
use proptest::{prelude::*, test_runner::RngSeed};

const START: i64 = 1_800_000_000_000;
const DAY: i64 = 86_400_000;

/// At this uptime, with the store's clock and the replica's so far off.
fn reading(uptime: i64, store: Option<i64>, own: i64) -> Reading {
    let shown = |error| Time(START + uptime + error);
    Reading {
        store: store.map(shown),
        own: shown(own),
        asked: uptime - 2,
        answered: uptime + 2,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    /// Replicas look in any order, so each misses some of the steps.
    #[test]
    fn the_time_of_leases_never_runs_ahead_whoever_sees_the_steps(
        looks in prop::collection::vec((0..3_usize, CLOSE_WATCH..3000, prop::sample::select(vec![0, 0, 0, 900, -900, 20_000, DAY, -DAY])), 1..60),
    ) {
        let mut recorded = LeaseClock::default();
        let mut uptime = 0;
        let mut watches: [ClockWatch; 3] = Default::default();
        for watch in &mut watches {
            watch.unrecorded_step(reading(0, Some(0), 0), recorded);
        }
        let mut earlier = vec![(0, Time(START))];
        for (replica, pause, error) in looks {
            uptime += pause;
            let reading = reading(uptime, Some(error), 0);
            let mut rounds = 0;
            while let Some(step) = watches[replica].unrecorded_step(reading, recorded) {
                recorded.record(step);
                rounds += 1;
                prop_assert!(rounds <= 2);
            }
            let now = recorded.lease_time(reading.store_time());
            for (then, shown) in &earlier {
                let elapsed = uptime - then;
                prop_assert!(now.0 - shown.0 <= elapsed + elapsed / 100 + 1000, "a lease would end too soon");
            }
            earlier.push((uptime, now));
        }
    }
}

#[test]
fn drift_and_slow_answers_are_no_steps() {
    let mut watch = ClockWatch::default();
    for uptime in (0..10_000_000).step_by(250) {
        let drifted = reading(uptime, Some(uptime / 2000), 0);
        let slow = Reading {
            answered: uptime + uptime % 7000,
            ..drifted
        };
        assert_eq!(watch.unrecorded_step(slow, LeaseClock::default()), None);
    }
}

#[test]
fn a_replica_whose_machine_was_paused_starts_no_quarrel() {
    let mut paused = ClockWatch::default();
    let mut other = ClockWatch::default();
    let mut recorded = LeaseClock::default();
    paused.unrecorded_step(reading(0, Some(0), 0), recorded);
    other.unrecorded_step(reading(0, Some(0), 0), recorded);
    let after_the_pause = reading(10, Some(60_000), 0);
    recorded.record(paused.unrecorded_step(after_the_pause, recorded).unwrap());
    for uptime in (250..60_000).step_by(250) {
        other.unrecorded_step(reading(uptime, Some(0), 0), LeaseClock::default());
    }
    assert_eq!(
        other.unrecorded_step(reading(60_010, Some(0), 0), recorded),
        None
    );
    assert_eq!(paused.unrecorded_step(after_the_pause, recorded), None);
}

#[test]
fn skew_is_seen_both_ways_and_ends_with_the_mend() {
    let errors = |error| {
        [
            (Some(error), 0),
            (Some(0), error),
            (Some(error), error),
            (None, error),
        ]
    };
    for (store, own) in [DAY, -DAY].into_iter().flat_map(errors) {
        let mut watch = ClockWatch::default();
        let right = |uptime| reading(uptime, store.map(|_| 0), 0);
        assert_eq!(watch.compare(right(0)).skew, None);
        let clocks = watch.compare(reading(1000, store, own));
        assert!(
            clocks.skew.unwrap().to_string().contains("1day"),
            "{clocks:?}"
        );
        assert!(
            clocks.earliest <= Time(START + 1000) && Time(START + 1000) <= clocks.latest,
            "{clocks:?}"
        );
        assert_eq!(watch.compare(right(2000)).skew, None);
    }
}
