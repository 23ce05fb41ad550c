//! Many writes in one transaction, with the effect of running them one after another.

use super::cohorts::{Cohorts, When};
use super::connection::Connection;
use super::database::Database;
use super::locks::Locks;
use super::state::Purpose;
use super::value::Value;
use super::write::{Write, Written};
use super::{audit, guards::Found, leases, rows, state, tables};
use crate::model::{Event, Group};
use crate::rules::{horizon::MARGIN, ledger::Ledger};
use crate::store::{Change, LedgerStep, Retention, RowWrite, SessionWrite};
use countersign_shared::{clock::Time, ids::SessionId};
use std::collections::HashSet;
use std::mem::take;

/// The most rows that one sweep takes from a table.
const SWEEP_ROWS: usize = 500;

pub enum Outcome {
    Done(Written),
    Conflict,
    /// It touches what an earlier write of this batch changed, so it belongs in the next.
    Later,
}

pub struct Applied {
    pub outcomes: Vec<Outcome>,
    pub ledger: Ledger,
    pub ledger_changed: bool,
    /// A waiting revocation may now be confirmed.
    pub leases_changed: bool,
    pub reconfigured: bool,
}

#[derive(PartialEq, Eq, Hash)]
enum Touched<'a> {
    Session(SessionId),
    Record(&'a str),
    Row(&'static str, Vec<u8>),
    /// A value of a table's unique column.
    Unique(&'static str, &'a [u8]),
    /// It has gained a member.
    Group(Group),
}

/// The rows that the batch will write.
#[derive(Default)]
struct Batch<'a> {
    ledger: Ledger,
    now: Time,
    /// What entries are dated by. While the clocks differ it is the latest of them, so that none
    /// ends too soon.
    entry_time: Time,
    found: Found<'a>,
    touched: HashSet<Touched<'a>>,
    entries: Vec<Value>,
    sessions: Vec<Value>,
    removed_sessions: Vec<Value>,
    records: Vec<Value>,
    removed_records: Vec<Value>,
    rows: Vec<&'a RowWrite>,
    ended_leases: Vec<Value>,
    events: Vec<&'a Event>,
}

/// Returns `None`, with nothing written, if the clock has stepped and `locks` do not cover that.
/// `uptime` is the one that they were chosen at.
pub async fn apply(
    connection: &mut Connection,
    database: &Database,
    cohorts: &mut Cohorts,
    writes: &[Write],
    (locks, uptime): (&Locks, i64),
) -> anyhow::Result<Option<Applied>> {
    locks.take(connection).await?;
    let purpose = if locks.ledger {
        Purpose::Write
    } else {
        Purpose::WriteBeside
    };
    let state = database.read_state(connection, purpose).await?;
    let (clocks, step) = database.judge_clocks(&state);
    if step.is_some() && !locks.has_clock() {
        return Ok(None);
    }
    let before = &*state.ledger;
    let now = state.reading.store_time();
    let changes = writes.iter().filter_map(|write| {
        if let Write::Change(change) = write {
            Some(&**change)
        } else {
            None
        }
    });
    let found = Found::read(connection, &changes.collect::<Vec<_>>()).await?;
    let mut batch = Batch {
        ledger: before.clone(),
        now,
        entry_time: clocks.latest,
        found,
        ..Batch::default()
    };
    if let Some(step) = step {
        tracing::warn!(
            seconds = step as f64 / 1000.0,
            "the store's clock has jumped; leases keep their true length"
        );
        batch.ledger.record_step(step);
        leases::shorten(connection, batch.lease_time()).await?;
    }

    let mut outcomes = Vec::with_capacity(writes.len());
    let mut lease_updates = Vec::new();
    for write in writes {
        outcomes.push(match write {
            Write::Change(change) => batch.change(change)?,
            Write::Lease(watcher, update) => {
                lease_updates.push((&**watcher, update));
                Outcome::Done(batch.written())
            }
            Write::Sweep(_) => Outcome::Done(batch.written()),
        });
    }
    let when = When {
        lease_time: batch.lease_time(),
        uptime,
    };
    let has_new_acks = leases::update(connection, cohorts, &lease_updates, when).await?;
    let leases_changed = has_new_acks || !batch.ended_leases.is_empty();
    if batch.ledger.audited != before.audited {
        audit::skip_past(connection, batch.ledger.audited).await?;
    }
    batch.flush(connection).await?;
    // Sweeps come last, so that nothing above was judged by a row that has since gone.
    for (write, outcome) in writes.iter().zip(&mut outcomes) {
        if let (Write::Sweep(retention), None) = (write, clocks.skew) {
            let has_more_to_sweep = batch.sweep(connection, *retention).await?;
            *outcome = Outcome::Done(Written {
                has_more_to_sweep,
                ..batch.written()
            });
        }
    }
    if batch.ledger.redis != before.redis {
        let all = if connection.is_postgres() {
            "TRUNCATE sessions"
        } else {
            "DELETE FROM sessions"
        };
        connection.script(all).await?;
    }
    let ledger_changed = batch.ledger != *before;
    if ledger_changed {
        anyhow::ensure!(locks.ledger, "the ledger would change without its lock");
        state::write(connection, &batch.ledger).await?;
    }
    let reconfigured = batch.ledger.config_version != before.config_version;
    Ok(Some(Applied {
        outcomes,
        ledger: batch.ledger,
        ledger_changed,
        leases_changed,
        reconfigured,
    }))
}

impl<'a> Batch<'a> {
    fn lease_time(&self) -> Time {
        self.ledger.lease_clock.lease_time(self.now)
    }

    fn written(&self) -> Written {
        Written::at(self.ledger.head.revision)
    }

    fn holds(&self, change: &Change) -> bool {
        let ledger = match change.ledger {
            Some(LedgerStep::Reconfigure(version)) => version == self.ledger.config_version,
            Some(LedgerStep::MoveSessions { ref from, .. }) => *from == self.ledger.redis,
            Some(
                LedgerStep::Adopt(..)
                | LedgerStep::LowerFloor
                | LedgerStep::SkipRevisions(_)
                | LedgerStep::Probe,
            )
            | None => true,
        };
        ledger && self.found.allows(change)
    }

    fn change(&mut self, change: &'a Change) -> anyhow::Result<Outcome> {
        if !self.holds(change) {
            return Ok(Outcome::Conflict);
        }
        let touches = || {
            let sessions = change
                .sessions
                .iter()
                .map(|write| Touched::Session(write.session().id));
            let records = change
                .records
                .iter()
                .map(|write| Touched::Record(&write.key));
            let rows = change
                .rows
                .iter()
                .map(|write| Touched::Row(write.table.name, write.key()));
            let unique = change
                .rows
                .iter()
                .filter_map(|write| Some(Touched::Unique(write.table.name, write.unique_value()?)));
            sessions.chain(records).chain(rows).chain(unique)
        };
        let groups = change
            .groups
            .iter()
            .map(|(group, _)| Touched::Group(group.clone()));
        if touches()
            .chain(groups)
            .any(|row| self.touched.contains(&row))
        {
            return Ok(Outcome::Later);
        }
        self.touched.extend(touches());
        for write in change.sessions.iter().filter(|_| self.found.has_groups()) {
            if let SessionWrite::Insert(session) = write {
                self.touched
                    .extend(session.groups().into_iter().map(Touched::Group));
            }
        }

        match change.ledger {
            Some(LedgerStep::Reconfigure(_)) => self.ledger.config_version += 1,
            Some(LedgerStep::MoveSessions { ref to, .. }) => self.ledger.redis.clone_from(to),
            Some(LedgerStep::Probe) => self.ledger.probes += 1,
            Some(LedgerStep::Adopt(lifetimes, ref realm)) => {
                self.ledger
                    .horizon
                    .adopt(lifetimes, realm.as_deref(), self.now)
            }
            Some(LedgerStep::LowerFloor) => self
                .entries
                .extend(rows::entry_values(&self.ledger.lower_floor(self.now))),
            Some(LedgerStep::SkipRevisions(used)) => self.entries.extend(rows::entry_values(
                &self.ledger.skip_revisions(used, self.now),
            )),
            None => {}
        }
        self.events.extend(&change.events);
        self.rows.extend(&change.rows);
        self.ended_leases
            .extend(change.ended_leases.iter().map(Value::from));
        for entry in &change.entries {
            self.entries.extend(rows::entry_values(
                &self.ledger.append(entry, self.entry_time),
            ));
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
                Some(body) => {
                    self.records.extend([
                        key,
                        rows::new_version(),
                        write.expires_at.into(),
                        body.clone().into(),
                    ]);
                }
                None => self.removed_records.push(key),
            }
        }
        Ok(Outcome::Done(self.written()))
    }

    async fn flush(&mut self, connection: &mut Connection) -> anyhow::Result<()> {
        let replace = "ON CONFLICT (id) DO UPDATE SET version = excluded.version, expires_at = excluded.expires_at, \
            body = excluded.body";
        audit::insert(connection, &self.events, self.ledger.audited, self.now).await?;
        if !self.entries.is_empty() {
            connection
                .write(
                    &format!("INSERT INTO log ({}) VALUES {{}}", rows::ENTRY),
                    8,
                    take(&mut self.entries),
                )
                .await?;
        }
        if !self.sessions.is_empty() {
            let sql = format!(
                "INSERT INTO sessions ({}) VALUES {{}} {replace}",
                rows::SESSION
            );
            connection.write(&sql, 9, take(&mut self.sessions)).await?;
        }
        if !self.records.is_empty() {
            let sql = format!(
                "INSERT INTO records (id, version, expires_at, body) VALUES {{}} {replace}"
            );
            connection.write(&sql, 4, take(&mut self.records)).await?;
        }
        tables::write(connection, &self.rows).await?;
        connection
            .write(
                "DELETE FROM sessions WHERE id IN ({})",
                1,
                take(&mut self.removed_sessions),
            )
            .await?;
        connection
            .write(
                "DELETE FROM records WHERE id IN ({})",
                1,
                take(&mut self.removed_records),
            )
            .await?;
        connection
            .write(
                "DELETE FROM leases WHERE id IN ({})",
                1,
                take(&mut self.ended_leases),
            )
            .await?;
        Ok(())
    }

    /// Returns whether more may be left.
    async fn sweep(
        &mut self,
        connection: &mut Connection,
        retention: Retention,
    ) -> anyhow::Result<bool> {
        let expired = self.now - retention.leeway;
        let sql = "SELECT tokens_until FROM log WHERE tokens_until <= ? ORDER BY tokens_until DESC LIMIT 1";
        if let Some(row) = connection.query(sql, &[expired.into()]).await?.first() {
            self.ledger.forgotten_until = self.ledger.forgotten_until.max(Time(row.int(0)?));
        }
        self.ledger.audited = audit::newest(connection, self.ledger.audited).await?;
        let mut is_cut_short = audit::sweep(connection, retention, self.now).await?;
        // A replica whose clock is behind may still count a session as live.
        let ended = self.now - MARGIN;
        let due = format!(
            "id IN (SELECT id FROM sessions WHERE due_at <= ? ORDER BY due_at LIMIT {SWEEP_ROWS})"
        );
        let mut handled = 0;
        for sql in [
            format!("DELETE FROM sessions WHERE {due} AND expires_at <= ? RETURNING 1"),
            format!(
                "UPDATE sessions SET due_at = expires_at WHERE {due} AND expires_at > ? RETURNING 1"
            ),
        ] {
            handled += connection
                .query(&sql, &[ended.into(), ended.into()])
                .await?
                .len();
        }
        is_cut_short |= handled >= SWEEP_ROWS;
        // Another transaction may be giving a record a new life.
        let unless_in_use = if connection.is_postgres() {
            "FOR UPDATE SKIP LOCKED"
        } else {
            ""
        };
        for (table, id, column, cutoff) in [
            ("log", "revision", "keep_until", expired),
            ("records", "id", "expires_at", self.now),
        ] {
            let due = format!(
                "SELECT {id} FROM {table} WHERE {column} <= ? ORDER BY {column} LIMIT {SWEEP_ROWS} {unless_in_use}"
            );
            let sql = format!("DELETE FROM {table} WHERE {id} IN ({due}) RETURNING 1");
            is_cut_short |= connection.query(&sql, &[cutoff.into()]).await?.len() == SWEEP_ROWS;
        }
        is_cut_short |= leases::sweep(connection, self.lease_time(), SWEEP_ROWS).await?;
        Ok(is_cut_short)
    }
}
