//! What a transaction on PostgreSQL locks before it reads. SQLite has one writer, and needs none.
//!
//! Whatever a write relies on, it first locks by name, since the row may not exist yet. Names come
//! in families, and a transaction that would need too many locks their whole family instead.
//!
//! There is no deadlock, because all take their locks in one order: families, names, and last the
//! ledger's row. Only the holder of that row ever waits for a session's.

use super::connection::Connection;
use super::postgres::Argument;
use super::{cohorts::Cohorts, write::Write};
use crate::model::{Digest, Group, LeaseId};
use crate::store::{Change, SessionWrite};
use std::collections::BTreeMap;

/// The most names of a family that one transaction locks. The server's table of locks is small.
pub const MOST_NAMES: usize = 256;

const TAKE: &str = "SELECT count(CASE WHEN is_shared = 1 THEN pg_advisory_xact_lock_shared(key) \
    ELSE pg_advisory_xact_lock(key) END) FROM unnest(?, ?) AS wanted (key, is_shared)";

/// Each number is also the key of the family's own lock. `countersign_skip_events` has 4.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    Groups = 1,
    /// Records, and the rows of the layers above.
    Data = 2,
    Leases = 3,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Shared,
    Exclusive,
}

fn key(hash: &[u8]) -> i64 {
    let start = hash.first_chunk().copied().unwrap_or_default();
    i64::from_be_bytes(start)
}

/// The lock with which `change` keeps new members out of a group. Many subjects may sign in on one
/// device at once, so long as none of them takes it for itself.
pub fn of_group(group: &Group, change: &Change) -> (i64, Mode) {
    let takes_a_device =
        |write: &SessionWrite| matches!(write, SessionWrite::Insert(session) if session.exclusive);
    match group {
        Group::Subject(subject)
        | Group::Holder { subject, .. }
        | Group::Profile { subject, .. } => (key(&subject.0), Mode::Exclusive),
        Group::Exclusive(device) if !change.sessions.iter().any(takes_a_device) => {
            (key(&device.0), Mode::Shared)
        }
        Group::Device(device) | Group::Exclusive(device) => (key(&device.0), Mode::Exclusive),
    }
}

#[derive(Default)]
pub struct Locks {
    names: BTreeMap<Family, BTreeMap<i64, Mode>>,
    all_leases: bool,
    pub ledger: bool,
}

impl Locks {
    /// `uptime` says which of the cohorts' members leave with these writes.
    pub fn of(writes: &[Write], cohorts: &Cohorts, uptime: i64) -> Self {
        let mut locks = Self::default();
        for id in cohorts.departing(uptime) {
            locks.add_lease(id);
        }
        for write in writes {
            match write {
                Write::Change(change) => locks.add_change(change),
                Write::Lease(watcher, _) => locks.add_lease(&watcher.lease_id()),
                Write::Sweep(_) => locks.all_leases = true,
            }
        }
        locks
    }

    /// Recording a step of the clock changes the ledger, and may shorten any lease.
    pub fn add_clock(&mut self) {
        self.all_leases = true;
        self.ledger = true;
    }

    pub fn has_clock(&self) -> bool {
        self.all_leases && self.ledger
    }

    fn add_change(&mut self, change: &Change) {
        for (group, _) in &change.groups {
            let (key, mode) = of_group(group, change);
            self.add(Family::Groups, key, mode);
        }
        for write in change.records.iter().filter(|write| !write.is_new) {
            self.add_named(Family::Data, &[write.key.as_bytes()]);
        }
        for write in &change.rows {
            let table = write.table.name.as_bytes();
            self.add_named(Family::Data, &[table, &write.key()]);
            if let Some(value) = write.unique_value() {
                self.add_named(Family::Data, &[table, value]);
            }
        }
        for id in &change.ended_leases {
            self.add_lease(id);
        }
    }

    fn add_lease(&mut self, id: &LeaseId) {
        self.add_named(Family::Leases, &[&id.0]);
    }

    fn add_named(&mut self, family: Family, parts: &[&[u8]]) {
        self.add(family, key(&Digest::of(&parts.join(&0)).0), Mode::Exclusive);
    }

    fn add(&mut self, family: Family, key: i64, mode: Mode) {
        let held = self
            .names
            .entry(family)
            .or_default()
            .entry(key)
            .or_insert(mode);
        *held = mode.max(*held);
    }

    fn in_order(&self) -> Vec<(i64, Mode)> {
        let mut families = BTreeMap::new();
        let mut names = BTreeMap::new();
        if self.all_leases {
            families.insert(Family::Leases as i64, Mode::Exclusive);
        }
        for (family, wanted) in &self.names {
            let mode = if wanted.len() > MOST_NAMES {
                Mode::Exclusive
            } else {
                Mode::Shared
            };
            if *families.entry(*family as i64).or_insert(mode) == Mode::Shared {
                names.extend(wanted);
            }
        }
        families.into_iter().chain(names).collect()
    }

    /// Waits for all but the ledger's, which comes with reading it.
    pub async fn take(&self, connection: &mut Connection) -> anyhow::Result<()> {
        let Connection::Postgres(connection) = connection else {
            return Ok(());
        };
        let (keys, are_shared): (Vec<_>, Vec<_>) = self
            .in_order()
            .into_iter()
            .map(|(key, mode)| (key, i64::from(mode == Mode::Shared)))
            .unzip();
        if !keys.is_empty() {
            let arguments = [Argument::Ints(keys), Argument::Ints(are_shared)];
            connection.run(TAKE, &arguments).await?;
        }
        Ok(())
    }
}
