//! Which faults come when. It depends on the plan alone.

use super::cluster::SIZE;
use super::{LIMITS, Plan, Sessions};
use std::time::Duration;

/// Faults that are in force together.
const ROUND: usize = 3;
/// Beyond a lease and its margin, so that revocations are confirmed without the sidecar.
const PAST_LEASE: Duration = LIMITS.max_staleness.saturating_add(Duration::from_millis(1500));
/// Beyond a replica's patience with a transaction.
const PAST_TIMEOUTS: Duration = Duration::from_secs(9);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillReplica,
    FreezeReplica,
    KillSidecar,
    FreezeSidecar,
    CrashPostgres,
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
        let mut all = vec![KillReplica, FreezeReplica, KillSidecar, FreezeSidecar, CrashPostgres];
        all.extend([BlackHoleSidecar, BlackHoleReplica, BlackHoleDatabase, DelaySidecar, DelayDatabase]);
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
    /// Of a delayed sidecar's links, each way. A call crosses a database's link many times, so that gets a tenth.
    pub delay: Duration,
}

/// Deals shuffled decks of every kind of fault, so that even the shortest run has them all.
pub fn rounds(plan: Plan) -> Vec<Round> {
    let (mut rng, mut deck, mut rounds) = (fastrand::Rng::with_seed(plan.seed), Fault::all(plan.sessions), Vec::new());
    for _ in 0..plan.faults.div_ceil(deck.len()).max(1) {
        rng.shuffle(&mut deck);
        for hand in deck.chunks(ROUND) {
            let killed = rng.usize(..SIZE);
            let target = |fault: &Fault| match fault {
                Fault::KillReplica | Fault::KillSidecar => (*fault, killed),
                Fault::FreezeReplica | Fault::FreezeSidecar => (*fault, (killed + rng.usize(1..SIZE)) % SIZE),
                _ => (*fault, rng.usize(..SIZE)),
            };
            let faults = hand.iter().map(target).collect();
            let hold = match Duration::from_millis(rng.u64(200..3500)) {
                _ if rounds.len() % 12 == 11 => PAST_TIMEOUTS,
                _ if hand.contains(&Fault::BlackHoleSidecar) => PAST_LEASE,
                hold => hold,
            };
            rounds.push(Round { faults, hold, delay: Duration::from_millis(rng.u64(20..600)) });
        }
    }
    rounds
}
