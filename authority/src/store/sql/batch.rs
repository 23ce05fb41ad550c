//! Many writes in one transaction, with the effect of running them one after another.

use super::connection::{Connection, Value};
use super::database::Database;
use super::{audit, guards::Found, rows, writer::Write};
use crate::model::{Event, Group, Lease, Watcher};
use crate::rules::{horizon::MARGIN, ledger::Ledger};
use crate::store::{Change, LeaseUpdate, LedgerStep, Retention, SessionWrite};
use countersign_shared::{clock::Time, ids::SessionId};
use std::collections::{HashMap, HashSet};
use std::mem::take;

/// The most rows that one sweep takes from a table.
const SWEEP_ROWS: usize = 500;

pub enum Outcome {
    Done(u64),
    Conflict,
    /// It touches what an earlier write of this batch changed, so it belongs in the next.
    Later,
}

pub struct Applied {
    pub outcomes: Vec<Outcome>,
    pub ledger: Ledger,
    pub ledger_changed: bool,
    pub leases_changed: bool,
    pub reconfigured: bool,
}

#[derive(PartialEq, Eq, Hash)]
enum Touched<'a> {
    Session(SessionId),
    Record(&'a str),
    /// It has gained a member.
    Group(Group),
}

/// The rows that the batch will write.
#[derive(Default)]
struct Batch<'a> {
    ledger: Ledger,
    now: Time,
    found: Found<'a>,
    touched: HashSet<Touched<'a>>,
    entries: Vec<Value>,
    sessions: Vec<Value>,
    removed_sessions: Vec<Value>,
    records: Vec<Value>,
    removed_records: Vec<Value>,
    leases: HashMap<Vec<u8>, Lease>,
    released: Vec<Value>,
    events: Vec<&'a Event>,
}

pub async fn apply(connection: &mut Connection, database: &Database, writes: &[Write]) -> anyhow::Result<Applied> {
    let (before, now) = database.ledger(&connection.query(database.ledger_query(true), &[]).await?)?;
    let changes =
        writes.iter().filter_map(|write| if let Write::Change(change) = write { Some(&**change) } else { None });
    let found = Found::read(connection, &changes.collect::<Vec<_>>()).await?;
    let mut batch = Batch { ledger: before.clone(), now, found, ..Batch::default() };

    let mut outcomes = Vec::with_capacity(writes.len());
    for write in writes {
        outcomes.push(match write {
            Write::Change(change) => batch.change(change)?,
            Write::Lease(watcher, update) => batch.lease(watcher, update),
            Write::Sweep(_) => Outcome::Later,
        });
    }
    let leases_changed = !batch.leases.is_empty() || !batch.released.is_empty();
    batch.flush(connection).await?;
    // Sweeps come last, so that nothing above was judged by a row that has since gone.
    for (write, outcome) in writes.iter().zip(&mut outcomes) {
        if let Write::Sweep(retention) = write {
            *outcome = Outcome::Done(batch.sweep(connection, *retention).await?.into());
        }
    }
    if batch.ledger.redis != before.redis {
        let all = if connection.is_postgres() { "TRUNCATE sessions" } else { "DELETE FROM sessions" };
        connection.script(all).await?;
    }
    let ledger_changed = batch.ledger != before;
    if ledger_changed {
        connection.write("UPDATE state SET body = {}", 1, vec![rows::json_value(&batch.ledger)?]).await?;
    }
    let reconfigured = batch.ledger.config_version != before.config_version;
    Ok(Applied { outcomes, ledger: batch.ledger, ledger_changed, leases_changed, reconfigured })
}

impl<'a> Batch<'a> {
    fn holds(&self, change: &Change) -> bool {
        let ledger = match change.ledger {
            Some(LedgerStep::Reconfigure(version)) => version == self.ledger.config_version,
            Some(LedgerStep::MoveSessions { ref from, .. }) => *from == self.ledger.redis,
            Some(LedgerStep::Adopt(_) | LedgerStep::Leap(_) | LedgerStep::Probe) | None => true,
        };
        ledger && self.found.allows(change)
    }

    fn change(&mut self, change: &'a Change) -> anyhow::Result<Outcome> {
        if !self.holds(change) {
            return Ok(Outcome::Conflict);
        }
        let touches = || {
            let sessions = change.sessions.iter().map(|write| Touched::Session(write.session().id));
            sessions.chain(change.records.iter().map(|write| Touched::Record(&write.key)))
        };
        let groups = change.groups.iter().map(|(group, _)| Touched::Group(group.clone()));
        if touches().chain(groups).any(|row| self.touched.contains(&row)) {
            return Ok(Outcome::Later);
        }
        self.touched.extend(touches());
        for write in change.sessions.iter().filter(|_| self.found.has_groups()) {
            if let SessionWrite::Insert(session) = write {
                self.touched.extend(session.groups().into_iter().map(Touched::Group));
            }
        }

        match change.ledger {
            Some(LedgerStep::Reconfigure(_)) => self.ledger.config_version += 1,
            Some(LedgerStep::MoveSessions { ref to, .. }) => self.ledger.redis.clone_from(to),
            Some(LedgerStep::Probe) => self.ledger.probes += 1,
            Some(LedgerStep::Adopt(terms)) => self.ledger.horizon.adopt(terms, self.now),
            Some(LedgerStep::Leap(used)) => self.entries.extend(rows::entry_values(&self.ledger.leap(used, self.now))),
            None => {}
        }
        self.events.extend(&change.events);
        for entry in &change.entries {
            self.entries.extend(rows::entry_values(&self.ledger.append(entry, self.now)));
        }
        for write in &change.sessions {
            match write {
                SessionWrite::Insert(session) | SessionWrite::Update(session) => {
                    self.sessions.extend(rows::session_values(session)?);
                }
                SessionWrite::Remove(session) | SessionWrite::Discard(session) => {
                    self.removed_sessions.push(session.id.into())
                }
            }
        }
        for write in &change.records {
            let key = write.key.as_str().into();
            match &write.body {
                // Random, so that a record that is deleted and made again does not repeat a version.
                Some(body) => {
                    self.records.extend([
                        key,
                        fastrand::u64(1..1 << 62).into(),
                        write.expires_at.into(),
                        body.clone().into(),
                    ]);
                }
                None => self.removed_records.push(key),
            }
        }
        Ok(Outcome::Done(self.ledger.head.revision))
    }

    fn lease(&mut self, watcher: &Watcher, update: &LeaseUpdate) -> Outcome {
        let (acked, expires_at) = match *update {
            LeaseUpdate::Ack { revision } => (revision, Time(0)),
            LeaseUpdate::Renew { acked, duration } => (acked, self.now + duration),
            LeaseUpdate::Release => {
                self.released.push(watcher.lease_id().into());
                return Outcome::Done(self.ledger.head.revision);
            }
        };
        let new = || Lease { watcher: watcher.clone(), acked, expires_at };
        let lease = self.leases.entry(watcher.lease_id()).or_insert_with(new);
        (lease.acked, lease.expires_at) = (lease.acked.max(acked), lease.expires_at.max(expires_at));
        Outcome::Done(self.ledger.head.revision)
    }

    async fn flush(&mut self, connection: &mut Connection) -> anyhow::Result<()> {
        let replace = "ON CONFLICT (id) DO UPDATE SET version = excluded.version, expires_at = excluded.expires_at, \
            body = excluded.body";
        let greater = |column| {
            format!(
                "{column} = CASE WHEN excluded.{column} > leases.{column} THEN excluded.{column} ELSE leases.{column} END"
            )
        };
        if !self.events.is_empty() {
            let last = audit::newest(connection, self.ledger.audited).await?;
            audit::insert(connection, &self.events, last, self.now).await?;
        }
        if !self.entries.is_empty() {
            connection
                .write(&format!("INSERT INTO log ({}) VALUES {{}}", rows::ENTRY), 8, take(&mut self.entries))
                .await?;
        }
        if !self.sessions.is_empty() {
            let sql = format!("INSERT INTO sessions ({}) VALUES {{}} {replace}", rows::SESSION);
            connection.write(&sql, 9, take(&mut self.sessions)).await?;
        }
        if !self.records.is_empty() {
            let sql = format!("INSERT INTO records (id, version, expires_at, body) VALUES {{}} {replace}");
            connection.write(&sql, 4, take(&mut self.records)).await?;
        }
        if !self.leases.is_empty() {
            let mut values = Vec::new();
            for (id, lease) in &self.leases {
                let body = serde_json::to_vec(&lease.watcher)?;
                values.extend([id.clone().into(), lease.acked.into(), lease.expires_at.into(), body.into()]);
            }
            let update = format!("ON CONFLICT (id) DO UPDATE SET {}, {}", greater("acked"), greater("expires_at"));
            let sql = format!("INSERT INTO leases (id, acked, expires_at, body) VALUES {{}} {update}");
            connection.write(&sql, 4, values).await?;
        }
        connection.write("DELETE FROM sessions WHERE id IN ({})", 1, take(&mut self.removed_sessions)).await?;
        connection.write("DELETE FROM records WHERE id IN ({})", 1, take(&mut self.removed_records)).await?;
        connection.write("DELETE FROM leases WHERE id IN ({})", 1, take(&mut self.released)).await?;
        Ok(())
    }

    /// Returns whether more may be left.
    async fn sweep(&mut self, connection: &mut Connection, retention: Retention) -> anyhow::Result<bool> {
        let expired = self.now - retention.leeway;
        let sql = "SELECT tokens_until FROM log WHERE tokens_until <= ? ORDER BY tokens_until DESC LIMIT 1";
        if let Some(row) = connection.query(sql, &[expired.into()]).await?.first() {
            self.ledger.forgotten_until = self.ledger.forgotten_until.max(Time(row.int(0)?));
        }
        self.ledger.audited = audit::newest(connection, self.ledger.audited).await?;
        let mut is_cut_short = audit::sweep(connection, retention, self.now).await?;
        // A replica whose clock is behind may still count a session as live.
        let ended = self.now - MARGIN;
        let due = format!("id IN (SELECT id FROM sessions WHERE due_at <= ? ORDER BY due_at LIMIT {SWEEP_ROWS})");
        let mut handled = 0;
        for sql in [
            format!("DELETE FROM sessions WHERE {due} AND expires_at <= ? RETURNING 1"),
            format!("UPDATE sessions SET due_at = expires_at WHERE {due} AND expires_at > ? RETURNING 1"),
        ] {
            handled += connection.query(&sql, &[ended.into(), ended.into()]).await?.len();
        }
        is_cut_short |= handled >= SWEEP_ROWS;
        for (table, id, column, cutoff) in [
            ("log", "revision", "keep_until", expired),
            ("records", "id", "expires_at", self.now),
            ("leases", "id", "expires_at", self.now),
        ] {
            let due = format!("SELECT {id} FROM {table} WHERE {column} <= ? ORDER BY {column} LIMIT {SWEEP_ROWS}");
            let sql = format!("DELETE FROM {table} WHERE {id} IN ({due}) RETURNING 1");
            is_cut_short |= connection.query(&sql, &[cutoff.into()]).await?.len() == SWEEP_ROWS;
        }
        Ok(is_cut_short)
    }
}
