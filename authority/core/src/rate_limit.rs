//! Rate limits. Each use adds to a debt that time pays off, and one that would owe more than a
//! period is refused.
//!
//! The debts are in Redis if that is configured and up, and otherwise in this process. `governor`
//! works the same way, but cannot take a use back, which counting only failures needs.

use crate::config::{Rate, RateLimits};
use crate::model::Digest;
use crate::store::SessionStore;
use countersign_shared::clock::Clock;
use countersign_shared::reason::{Reason, Refusal};
use ipnet::IpNet;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

const SHARDS: usize = 256;
/// A million debts in all. When a shard is full, the smaller half of its debts are forgiven.
const SHARD_DEBTS: usize = 4096;

type Key = [u8; 16];

pub struct Limiter {
    pub rates: RateLimits,
    shared: Arc<dyn SessionStore>,
    clock: Clock,
    /// When each debt is paid off, in microseconds of uptime.
    local: Box<[Mutex<HashMap<Key, i64>>]>,
}

/// One limit, as it applies to one payer.
pub struct Charge {
    name: &'static str,
    rate: Rate,
    key: Key,
}

impl Charge {
    /// `name` is the limit's key in the configuration. `None` if the limit is off.
    pub fn new(name: &'static str, rate: Rate, payer: &[&[u8]]) -> Option<Self> {
        let key = || {
            Digest::of(&[name.as_bytes(), &payer.join(&0)].join(&0))
                .0
                .first_chunk()
                .copied()
                .unwrap_or_default()
        };
        (rate.count > 0).then(|| Self {
            name,
            rate,
            key: key(),
        })
    }

    fn period(&self) -> i64 {
        self.rate.period.as_micros() as i64
    }

    fn cost(&self) -> i64 {
        self.period() / i64::from(self.rate.count)
    }
}

/// The charge of a key of `[rate_limits]`, for whoever is named by one or more byte strings.
#[macro_export]
macro_rules! charge {
    ($limiter:expr, $limit:ident, $($payer:expr),+) => {
        $crate::rate_limit::Charge::new(stringify!($limit), $limiter.rates.$limit, &[$($payer.as_ref()),+])
    };
}

/// What an IP address is limited as. One IPv6 subscriber has a whole /64.
pub fn ip_key(address: IpAddr) -> String {
    IpNet::new_assert(address, if address.is_ipv4() { 32 } else { 64 })
        .trunc()
        .to_string()
}

impl Limiter {
    pub(crate) fn new(rates: &RateLimits, shared: &Arc<dyn SessionStore>, clock: &Clock) -> Self {
        let local = (0..SHARDS).map(|_| Mutex::default()).collect();
        Self {
            rates: rates.clone(),
            shared: shared.clone(),
            clock: clock.clone(),
            local,
        }
    }

    /// Takes all of the charges or none, so that a payer at one limit uses up no other.
    pub async fn take(&self, charges: &[Option<Charge>]) -> Result<(), Refusal> {
        for (at, charge) in charges.iter().enumerate() {
            let Some(charge) = charge else { continue };
            let excess = self.add_debt(charge, charge.cost()).await;
            if excess > 0 {
                self.give_back(&charges[..at]).await;
                let seconds =
                    u32::try_from(excess.unsigned_abs().div_ceil(1_000_000)).unwrap_or(u32::MAX);
                let mut refusal = Reason::RateLimited.because(format!(
                    "over the limit {}; try again in {seconds} s",
                    charge.name
                ));
                refusal.retry_after = Some(seconds);
                return Err(refusal);
            }
        }
        Ok(())
    }

    pub async fn give_back(&self, charges: &[Option<Charge>]) {
        for charge in charges.iter().flatten() {
            self.add_debt(charge, -charge.cost()).await;
        }
    }

    async fn add_debt(&self, charge: &Charge, cost: i64) -> i64 {
        if let Some(excess) = self
            .shared
            .add_debt(&charge.key, cost, charge.period())
            .await
        {
            return excess;
        }
        let now = self.clock.uptime().saturating_mul(1000);
        let mut debts = self.local[usize::from(charge.key[0]) % SHARDS]
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let owed = debts
            .get(&charge.key)
            .map_or(0, |paid_at| (paid_at - now).max(0))
            + cost;
        if owed > charge.period() {
            return owed - charge.period();
        }
        // Tidied only when it would otherwise grow, so that its size follows the live debts.
        if debts.len() >= debts.capacity().min(SHARD_DEBTS) {
            debts.retain(|_, paid_at| *paid_at > now);
            let mut times: Vec<i64> = debts.values().copied().collect();
            if times.len() > SHARD_DEBTS * 3 / 4 {
                let median = *times.select_nth_unstable(SHARD_DEBTS / 2).1;
                debts.retain(|_, paid_at| *paid_at > median);
            }
            let room = debts.len() / 4;
            debts.reserve(room);
        }
        debts.insert(charge.key, now + owed);
        0
    }
}
