use super::*;
use proptest::{prelude::*, test_runner::RngSeed};
use std::time::Duration;

const DURATION: i64 = 60_000;

fn id(number: u8) -> LeaseId {
    LeaseId(vec![number])
}

fn at(time: i64) -> When {
    When {
        lease_time: Time(time),
        uptime: time,
    }
}

fn renewal(acked: u64) -> LeaseUpdate {
    LeaseUpdate::Renew {
        acked,
        duration: Duration::from_millis(DURATION.unsigned_abs()),
    }
}

/// The ack and the expiry that a reader of the tables finds.
fn seen(rows: &Rows, lease: &LeaseId) -> Option<(u64, Time)> {
    let own = rows.leases.get(lease)?;
    let cohort = rows.cohorts.get(&own.cohort).copied().unwrap_or_default();
    Some((
        own.acked.max(cohort.acked),
        own.expires_at.max(cohort.expires_at),
    ))
}

#[derive(Clone, Debug)]
enum Step {
    Renew,
    Ack,
    Release,
    FailedCommit,
    Backup,
    Restore,
}

fn step() -> impl Strategy<Value = Step> {
    use Step::*;
    prop_oneof![20 => Just(Renew), 10 => Just(Ack), 2 => prop::sample::select(vec![Release, FailedCommit, Backup, Restore])]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_lease_is_ever_shown_as_shorter_or_further_on_than_it_is(
        fleet in prop::sample::select(vec![3_u8, 40]),
        steps in prop::collection::vec((step(), 0..2_usize, any::<u8>(), 0..3_u64, 0..300_i64), 1..300),
    ) {
        let mut rows = Rows::default();
        let mut backup = Rows::default();
        let mut now = 0;
        let mut replicas: [Cohorts; 2] = Default::default();
        let mut acks = HashMap::<_, u64>::new();
        let mut granted = HashMap::new();
        for (step, replica, number, progress, pause) in steps {
            now += pause;
            let lease = id(number % fleet);
            let acked = *acks.entry(lease.clone()).and_modify(|acked| *acked += progress).or_default();
            match step {
                Step::Renew => {
                    replicas[replica].apply(&mut rows, &[(lease.clone(), &renewal(acked))], at(now));
                    granted.insert(lease, Time(now + DURATION));
                }
                Step::Ack => replicas[replica].apply(&mut rows, &[(lease, &LeaseUpdate::Ack { revision: acked })], at(now)),
                Step::Release => {
                    rows.leases.remove(&lease);
                    granted.remove(&lease);
                }
                Step::FailedCommit => replicas[replica] = Cohorts::default(),
                Step::Backup => backup = rows.clone(),
                Step::Restore => {
                    rows = backup.clone();
                    granted.clear();
                }
            }
            for (lease, until) in &granted {
                prop_assert!(seen(&rows, lease).unwrap().1 >= *until);
            }
            for lease in rows.leases.keys() {
                prop_assert!(seen(&rows, lease).unwrap().0 <= acks[lease]);
            }
        }

        // Once all are silent, another sidecar's renewals prolong none of them.
        for replica in &mut replicas {
            replica.apply(&mut rows, &[(id(255), &renewal(u64::MAX))], at(now + DURATION / 2));
        }
        for lease in rows.leases.keys().filter(|lease| **lease != id(255)) {
            prop_assert!(seen(&rows, lease).unwrap().1 <= Time(now + DURATION + AHEAD));
        }
    }
}

#[test]
fn a_fleet_that_keeps_up_changes_no_row_but_its_cohorts() {
    let mut rows = Rows::default();
    let mut cohorts = Cohorts::default();
    let mut round = |rows: &mut Rows, second: i64| {
        for number in 0..100 {
            cohorts.apply(
                rows,
                &[(id(number), &renewal(second.unsigned_abs()))],
                at(second * 1000),
            );
        }
    };
    round(&mut rows, 0);
    let at_first = rows.leases.clone();
    (1..100).for_each(|second| round(&mut rows, second));
    assert_eq!((&rows.leases, rows.cohorts.len()), (&at_first, 1));
    assert_eq!(
        seen(&rows, &id(0)),
        Some((99, Time(99_000 + DURATION))).map(|(acked, end)| (acked, Time(end.0 + AHEAD)))
    );
}

#[test]
fn a_member_that_never_acks_holds_the_others_up_only_briefly() {
    let mut rows = Rows::default();
    let mut cohorts = Cohorts::default();
    for number in 0..100 {
        cohorts.apply(&mut rows, &[(id(number), &renewal(1))], at(0));
    }
    cohorts.apply(
        &mut rows,
        &[(id(0), &LeaseUpdate::Ack { revision: 2 })],
        at(10),
    );
    assert_eq!(cohorts.next_departure(), Some(10 + LONGEST_LAG));
    cohorts.apply(&mut rows, &[(id(1), &renewal(1))], at(10 + LONGEST_LAG));
    assert_eq!(
        [0, 1, 2].map(|number| seen(&rows, &id(number)).unwrap().0),
        [2, 1, 1]
    );
}
