//! Which faults come when. It depends on the plan alone.

use super::cluster::SIZE;
use super::formats::ALGORITHMS;
use super::{LIMITS, Plan, Sessions};
use std::time::Duration;

/// Faults that are in force together.
const ROUND: usize = 3;
/// Beyond a lease and its margin, so that revocations are confirmed without the sidecar.
const PAST_LEASE: Duration = LIMITS
    .max_staleness
    .saturating_add(Duration::from_millis(1500));
/// Beyond a replica's patience with a transaction.
const PAST_TIMEOUTS: Duration = Duration::from_secs(9);
/// Beyond the life of a token, and beyond only that of a lease.
const STEPS: [i64; 4] = [2 * 86_400, -2 * 86_400, 10, -10];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillReplica,
    FreezeReplica,
    /// Its successor has lost the state directory, so the lease must run out.
    KillSidecar,
    /// Its successor starts at once, and has the state directory.
    ReplaceSidecar,
    /// While a sidecar is cut off, another starts under its name, on a copy of its state directory.
    CopySidecar,
    FreezeSidecar,
    CrashPostgres,
    /// To the standby. The old primary comes back as a standby that lags, and the name follows
    /// late.
    SwitchOver,
    /// A replica's open connections to PostgreSQL go silent for good.
    DropDatabaseConnections,
    /// A sidecar's do.
    DropSidecarConnections,
    StepDatabaseClock,
    StepReplicaClock,
    RotateKey,
    RevokeKey,
    /// A sidecar's links to every replica.
    BlackHoleSidecar,
    /// Every sidecar's link to a replica.
    BlackHoleReplica,
    /// A replica's link to PostgreSQL.
    BlackHoleDatabase,
    DelaySidecar,
    DelayDatabase,
    EmptyRedis,
    FailOverRedis,
}

impl Fault {
    pub fn all(sessions: Sessions) -> Vec<Self> {
        use Fault::*;
        let mut all = vec![
            KillReplica,
            FreezeReplica,
            KillSidecar,
            FreezeSidecar,
            CrashPostgres,
        ];
        all.extend([
            BlackHoleSidecar,
            BlackHoleReplica,
            BlackHoleDatabase,
            DelaySidecar,
            DelayDatabase,
        ]);
        all.extend([
            ReplaceSidecar,
            CopySidecar,
            SwitchOver,
            DropDatabaseConnections,
            DropSidecarConnections,
        ]);
        all.extend([StepDatabaseClock, StepReplicaClock, RotateKey, RevokeKey]);
        if sessions == Sessions::Redis {
            all.extend([EmptyRedis, FailOverRedis]);
        }
        all
    }
}

pub struct Round {
    /// Each with the replica, sidecar or variant that it picks.
    pub faults: Vec<(Fault, usize)>,
    pub hold: Duration,
    /// Of a delayed sidecar's links, each way. A call crosses a database's link many times, so that
    /// gets a tenth.
    pub delay: Duration,
    /// Of a clock, in seconds.
    pub step: i64,
    /// Picks the set of keys.
    pub algorithm: usize,
}

/// Deals shuffled decks of every kind of fault, so that even the shortest run has them all.
pub fn rounds(plan: Plan) -> Vec<Round> {
    let (mut rng, mut deck, mut rounds) = (
        fastrand::Rng::with_seed(plan.seed),
        Fault::all(plan.sessions),
        Vec::new(),
    );
    for _ in 0..plan.faults.div_ceil(deck.len()).max(1) {
        rng.shuffle(&mut deck);
        for hand in deck.chunks(ROUND) {
            let killed = rng.usize(..SIZE);
            let target = |fault: &Fault| match fault {
                Fault::KillReplica | Fault::KillSidecar => (*fault, killed),
                Fault::FreezeReplica | Fault::FreezeSidecar => (*fault, (killed + 1) % SIZE),
                Fault::ReplaceSidecar | Fault::CopySidecar => (*fault, (killed + 2) % SIZE),
                _ => (*fault, rng.usize(..SIZE)),
            };
            let mut faults: Vec<_> = hand.iter().map(target).collect();
            // It needs a primary that has not crashed.
            faults.sort_by_key(|(fault, _)| *fault != Fault::SwitchOver);
            let hold = match Duration::from_millis(rng.u64(200..3500)) {
                _ if rounds.len() % 12 == 11 => PAST_TIMEOUTS,
                _ if hand.contains(&Fault::BlackHoleSidecar)
                    || hand.contains(&Fault::CopySidecar) =>
                {
                    PAST_LEASE
                }
                hold => hold,
            };
            let (delay, step) = (
                Duration::from_millis(rng.u64(20..600)),
                STEPS[rng.usize(..STEPS.len())],
            );
            rounds.push(Round {
                faults,
                hold,
                delay,
                step,
                algorithm: rng.usize(..ALGORITHMS.len()),
            });
        }
    }
    rounds
}
