//! Renews many leases through one row.
//!
//! PostgreSQL keeps every version of a row while a long transaction, such as `pg_dump`'s, is open.
//! A row written at each ping and each ack would make the table grow with the fleet times the
//! length of the dump. So a replica puts the leases that it renews into a cohort, one for each
//! duration, and writes only the cohort's row. A lease has its cohort's ack and expiry wherever
//! those are higher than its own.
//!
//! That is safe while three things hold:
//!
//! - A cohort expires no sooner than any lease that was granted through it.
//! - Its ack is no higher than that of any member.
//! - This memory matches the store. Each commit reads the rows that it relies on, and a cohort
//!   whose version is not the expected one is abandoned, as all are after a failed commit. An
//!   abandoned cohort is not renewed, and runs out.
//!
//! A member that falls silent or lags leaves its cohort, and takes its own ack and expiry back into
//! its row.

use crate::model::LeaseId;
use crate::store::LeaseUpdate;
use countersign_shared::clock::{Time, millis};
use std::collections::{HashMap, HashSet};

/// How long a member may keep the others' acks from being stored, in milliseconds.
const LONGEST_LAG: i64 = 500;
/// Two of a sidecar's longest intervals between pings.
const LONGEST_SILENCE: i64 = 10_000;
/// The most by which a cohort is renewed ahead of need. It is written no more often than this.
pub const AHEAD: i64 = 1000;
/// In a cohort of up to this many, an ack is stored at once even if others lag.
const FEW: usize = 16;
pub const NO_COHORT: i64 = 0;

/// Times are those of leases, and durations are in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LeaseRow {
    pub acked: u64,
    pub expires_at: Time,
    pub duration: i64,
    pub cohort: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CohortRow {
    pub version: i64,
    pub acked: u64,
    pub expires_at: Time,
    pub duration: i64,
}

/// The rows that a commit concerns: its leases, their cohorts, and all of this replica's cohorts.
#[derive(Clone, Debug, Default)]
pub struct Rows {
    pub leases: HashMap<LeaseId, LeaseRow>,
    pub cohorts: HashMap<i64, CohortRow>,
}

/// When a commit takes place.
#[derive(Clone, Copy)]
pub struct When {
    pub lease_time: Time,
    pub uptime: i64,
}

struct Member {
    acked: u64,
    renewed: When,
    /// The uptime at which it was first seen to lack an ack of another member's, and that ack.
    lagging: Option<(i64, u64)>,
}

struct Cohort {
    id: i64,
    version: i64,
    duration: i64,
    members: HashMap<LeaseId, Member>,
}

/// This replica's cohorts, by duration.
#[derive(Default)]
pub struct Cohorts {
    all: HashMap<i64, Cohort>,
    /// The uptime at which the next member must leave, unless it is heard from.
    next_departure: Option<i64>,
}

impl Member {
    fn leaves_at(&self, duration: i64) -> i64 {
        let silent = self.renewed.uptime + LONGEST_SILENCE.min(duration / 3);
        self.lagging
            .map_or(silent, |(since, _)| silent.min(since + LONGEST_LAG))
    }
}

impl Cohorts {
    pub fn ids(&self) -> impl Iterator<Item = i64> {
        self.all.values().map(|cohort| cohort.id)
    }

    pub fn next_departure(&self) -> Option<i64> {
        self.next_departure
    }

    /// The members that are due to leave. Their rows must be among those given to [`Self::apply`].
    pub fn departing(&self, uptime: i64) -> impl Iterator<Item = &LeaseId> {
        self.all.values().flat_map(move |cohort| {
            let due = cohort
                .members
                .iter()
                .filter(move |(_, member)| member.leaves_at(cohort.duration) <= uptime);
            due.map(|(id, _)| id)
        })
    }

    /// Changes `rows` as the updates and the passing of time require.
    pub fn apply(&mut self, rows: &mut Rows, updates: &[(LeaseId, &LeaseUpdate)], when: When) {
        self.all.retain(|_, cohort| {
            rows.cohorts
                .get(&cohort.id)
                .is_some_and(|row| row.version == cohort.version)
        });
        let departing: Vec<_> = self.departing(when.uptime).cloned().collect();
        let mut acking = HashSet::new();
        for (id, update) in updates {
            match **update {
                LeaseUpdate::Ack { revision } => self.ack(rows, id, revision),
                LeaseUpdate::Renew { acked, duration } => {
                    self.ack(rows, id, acked);
                    self.renew(rows, id, acked, millis(duration), when);
                }
            }
            acking.insert(id);
        }
        for cohort in self.all.values_mut() {
            cohort.note_laggards(when.uptime);
            for id in departing.iter() {
                cohort.dismiss_if_due(rows, id, when);
            }
            cohort.store_acks(rows, &acking);
        }
        self.all.retain(|_, cohort| !cohort.members.is_empty());
        let departures = self.all.values().flat_map(|cohort| {
            let members = cohort.members.values();
            members.map(|member| member.leaves_at(cohort.duration))
        });
        self.next_departure = departures.min();
    }

    /// The lease as a member, if its row says that it still is one.
    fn member(&mut self, rows: &Rows, id: &LeaseId) -> Option<&mut Member> {
        let named = rows.leases.get(id)?.cohort;
        self.all
            .values_mut()
            .find(|cohort| cohort.id == named)?
            .members
            .get_mut(id)
    }

    fn ack(&mut self, rows: &mut Rows, id: &LeaseId, revision: u64) {
        if let Some(member) = self.member(rows, id) {
            member.acked = member.acked.max(revision);
        } else if let Some(row) = rows.leases.get_mut(id) {
            row.acked = row.acked.max(revision);
        }
    }

    fn renew(&mut self, rows: &mut Rows, id: &LeaseId, acked: u64, duration: i64, when: When) {
        let expires_at = Time(when.lease_time.0 + duration);
        let acked = self.member(rows, id).map_or(acked, |member| member.acked);
        let cohort = self
            .all
            .entry(duration)
            .or_insert_with(|| Cohort::new(duration));
        let row = rows.leases.entry(id.clone()).or_insert(LeaseRow {
            expires_at,
            ..LeaseRow::default()
        });

        if row.cohort != cohort.id || !cohort.members.contains_key(id) {
            // What its last cohort said of it must outlast its leaving.
            if let Some(last) = rows.cohorts.get(&row.cohort) {
                row.acked = row.acked.max(last.acked);
                row.expires_at = row.expires_at.max(last.expires_at);
            }
            row.acked = row.acked.max(acked);
            row.expires_at = row.expires_at.max(expires_at);
            row.duration = row.duration.max(duration);
            row.cohort = NO_COHORT;
            if rows
                .cohorts
                .get(&cohort.id)
                .is_some_and(|stored| row.acked < stored.acked)
            {
                cohort.members.remove(id);
                return;
            }
            row.cohort = cohort.id;
            cohort.members.insert(
                id.clone(),
                Member {
                    acked: row.acked,
                    renewed: when,
                    lagging: None,
                },
            );
            cohort.version += 1;
        }

        if let Some(member) = cohort.members.get_mut(id) {
            member.renewed = when;
        }
        let new = CohortRow {
            duration,
            expires_at,
            ..CohortRow::default()
        };
        let stored = rows.cohorts.entry(cohort.id).or_insert(new);
        if stored.expires_at < expires_at {
            stored.expires_at = Time(expires_at.0 + AHEAD.min(duration / 20));
        }
    }
}

impl Cohort {
    fn new(duration: i64) -> Self {
        Self {
            id: fastrand::i64(NO_COHORT + 1..),
            version: 0,
            duration,
            members: HashMap::new(),
        }
    }

    fn note_laggards(&mut self, uptime: i64) {
        let leading = self
            .members
            .values()
            .map(|member| member.acked)
            .max()
            .unwrap_or_default();
        for member in self.members.values_mut() {
            if member
                .lagging
                .is_none_or(|(_, lacked)| member.acked >= lacked)
            {
                member.lagging = (member.acked < leading).then_some((uptime, leading));
            }
        }
    }

    fn dismiss_if_due(&mut self, rows: &mut Rows, id: &LeaseId, when: When) {
        if self
            .members
            .get(id)
            .is_none_or(|member| member.leaves_at(self.duration) > when.uptime)
        {
            return;
        }
        let Some(member) = self.members.remove(id) else {
            return;
        };
        // Otherwise it has moved to another replica, or has been released.
        if let Some(row) = rows.leases.get_mut(id).filter(|row| row.cohort == self.id) {
            let renewed_at = member.renewed.lease_time.min(when.lease_time);
            row.acked = row.acked.max(member.acked);
            row.expires_at = row.expires_at.max(Time(renewed_at.0 + self.duration));
            row.cohort = NO_COHORT;
            self.version += 1;
        }
    }

    fn store_acks(&self, rows: &mut Rows, acking: &HashSet<&LeaseId>) {
        let Some(stored) = rows.cohorts.get_mut(&self.id) else {
            return;
        };
        stored.version = self.version;
        stored.acked = self
            .members
            .values()
            .map(|member| member.acked)
            .min()
            .unwrap_or(stored.acked);
        if self.members.len() > FEW {
            return;
        }
        for (id, member) in &self.members {
            if member.acked > stored.acked
                && acking.contains(id)
                && let Some(row) = rows.leases.get_mut(id)
            {
                row.acked = row.acked.max(member.acked);
            }
        }
    }
}

#[cfg(test)]
mod tests;
