//! Logins and refreshes on PostgreSQL: a whole transaction in one statement.
//!
//! It takes one round trip. No lock is held while this replica has yet to speak, so its freezing
//! stops no other. Nor does it wait for any: a change whose session or group is locked is handed
//! back as busy, and the others go ahead without it.

use super::database::Database;
use super::locks::{self, Family, Mode};
use super::postgres::Argument;
use super::write::{self, Written};
use super::{audit, connection::Row, groups, rows, schema, signals::Signals, state, value::Value};
use crate::rules::ledger::Ledger;
use crate::store::{Change, Error, Result, SessionWrite};
use anyhow::Context;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;
use tokio::sync::{mpsc, oneshot};

/// The most changes in a statement. Each takes up to two of the server's locks.
const BATCH: usize = 128;

const ANSWER: &str = "oldest_version, seen_ledger, \
    convert_to(to_json(busy)::text, 'UTF8'), convert_to(to_json(conflicts)::text, 'UTF8')";

pub enum Outcome {
    Done(Written),
    /// Nothing was written.
    Busy(Box<Change>),
}

pub struct Job {
    pub change: Box<Change>,
    pub reply: Option<oneshot::Sender<Result<Outcome>>>,
    pub queued_at: Instant,
}

impl Job {
    pub fn answer(self, outcome: Result<Written>) {
        write::count_events(&self.change, outcome.is_ok(), self.reply.is_some());
        if let Some(reply) = self.reply {
            let _ = reply.send(outcome.map(Outcome::Done));
        }
    }

    fn hand_back(self) {
        if let Some(reply) = self.reply {
            let _ = reply.send(Ok(Outcome::Busy(self.change)));
        }
    }
}

/// Whether one statement can apply it.
pub fn can_apply(change: &Change) -> bool {
    let removes = |write| matches!(write, &SessionWrite::Remove(_));
    change.entries.is_empty()
        && change.ledger.is_none()
        && change.rows.is_empty()
        && change.ended_leases.is_empty()
        && change.records.iter().all(|write| write.is_new)
        && !change.sessions.iter().any(removes)
}

pub struct Direct {
    pub database: Arc<Database>,
    pub signals: Arc<Signals>,
}

/// What the statement answers. Changes are known by their place in it.
struct Answer {
    revision: u64,
    busy: Vec<i64>,
    conflicts: Vec<i64>,
}

impl Direct {
    pub async fn run(self, jobs: mpsc::Receiver<Job>) {
        let distance = &self.database.distance;
        distance
            .work_through(jobs, BATCH, |jobs| self.commit(jobs))
            .await;
    }

    async fn commit(&self, mut jobs: Vec<Job>) {
        // Those that were queued fail too, or each batch would wait out a timeout of its own.
        if let Some(failure) = &*self.signals.failure.load() {
            for job in jobs.extract_if(.., |job| job.queued_at < failure.at) {
                job.answer(Err(failure.error.clone()));
            }
        }
        let mut jobs = without_rivals(jobs);
        while !jobs.is_empty() {
            let answer = self.attempt(&jobs).await;
            let mut others = Vec::new();
            for (job, place) in jobs.into_iter().zip(0..) {
                match &answer {
                    Err(error) => job.answer(Err(error.clone())),
                    Ok(answer) if answer.conflicts.contains(&place) => {
                        job.answer(Err(Error::Conflict))
                    }
                    Ok(answer) if answer.busy.contains(&place) => job.hand_back(),
                    Ok(answer) if answer.busy.is_empty() && answer.conflicts.is_empty() => {
                        job.answer(Ok(Written::at(answer.revision)))
                    }
                    Ok(_) => others.push(job),
                }
            }
            jobs = others;
        }
    }

    async fn attempt(&self, jobs: &[Job]) -> Result<Answer> {
        let database = &*self.database;
        let failure = |error| database.failure(&error);
        let timeline = database.primary().map_or(0, |primary| primary.timeline());
        let clock = &database.clock;
        let frozen_time = if clock.is_frozen() { clock.now().0 } else { 0 };
        let conditions = [timeline, schema::VERSION, frozen_time].map(Value::Int);

        let mut arguments: Vec<_> = conditions.iter().map(Argument::One).collect();
        let changes: Vec<&Change> = jobs.iter().map(|job| &*job.change).collect();
        arguments.append(&mut guards(&changes));
        arguments.append(&mut writes(&changes).map_err(failure)?);
        let marks = vec!["?"; arguments.len()].join(",");
        let sql = format!("SELECT {ANSWER} FROM countersign_commit({marks})");
        let rows = database.commit_statement(&sql, &arguments).await;
        rows.and_then(|rows| answer(&rows).map_err(failure))
            .inspect_err(|error| self.signals.fail(error))
    }
}

/// Hands back each change that touches what an earlier one does.
fn without_rivals(jobs: Vec<Job>) -> Vec<Job> {
    let mut sessions = HashSet::new();
    let mut held = HashMap::new();
    let mut kept = Vec::with_capacity(jobs.len());
    for job in jobs {
        let ids = job.change.sessions.iter().map(|write| write.session().id);
        let change = &*job.change;
        let groups = change.groups.iter();
        let wanted = groups.map(|(group, _)| locks::of_group(group, change));
        let is_held = |(key, mode): (i64, Mode)| {
            held.get(&key)
                .is_some_and(|other| mode.max(*other) == Mode::Exclusive)
        };
        if ids.clone().any(|id| sessions.contains(&id)) || wanted.clone().any(is_held) {
            job.hand_back();
            continue;
        }
        sessions.extend(ids);
        held.extend(wanted);
        kept.push(job);
    }
    kept
}

fn answer(rows: &[Row]) -> anyhow::Result<Answer> {
    let row = rows.first().context("the commit gave no answer")?;
    state::require_version(row.int(0)?)?;
    Ok(Answer {
        revision: rows::json::<Ledger>(row, 1)?.head.revision,
        busy: rows::json(row, 2)?,
        conflicts: rows::json(row, 3)?,
    })
}

/// Rows that are kept column by column, since the statement takes an array for each.
struct Columns<const WIDTH: usize>([Argument<'static>; WIDTH]);

const INTS: Argument = Argument::Ints(Vec::new());
const BYTES: Argument = Argument::Bytes(Vec::new());

impl<const WIDTH: usize> Columns<WIDTH> {
    /// Each value must be of its column's type.
    fn push(&mut self, row: [Value; WIDTH]) {
        for pair in self.0.iter_mut().zip(row) {
            match pair {
                (Argument::Ints(column), Value::Int(number)) => column.push(number),
                (Argument::Bytes(column), Value::Bytes(bytes)) => column.push(bytes),
                _ => debug_assert!(false, "a value is not of its column's type"),
            }
        }
    }
}

/// What the changes rely on, in the order of the statement's parameters.
fn guards(changes: &[&Change]) -> Vec<Argument<'static>> {
    let mut wanted = Columns([INTS, INTS, INTS]);
    let mut expected = Columns([INTS, BYTES, INTS]);
    let mut asked = Columns([INTS, BYTES]);
    let mut known = Columns([INTS, BYTES]);
    for (place, change) in changes.iter().enumerate() {
        for (id, version) in change.sessions.iter().filter_map(SessionWrite::expects) {
            expected.push([place.into(), id.into(), version.into()]);
        }
        if !change.groups.is_empty() {
            wanted.push([place.into(), Value::Int(Family::Groups as i64), true.into()]);
        }
        for (group, members) in &change.groups {
            let (key, mode) = locks::of_group(group, change);
            wanted.push([place.into(), Value::Int(key), (mode == Mode::Shared).into()]);
            asked.push([place.into(), groups::name(group).into()]);
            for id in members {
                known.push([place.into(), (*id).into()]);
            }
        }
    }
    wanted
        .0
        .into_iter()
        .chain(expected.0)
        .chain(asked.0)
        .chain(known.0)
        .collect()
}

/// What they write, likewise.
fn writes(changes: &[&Change]) -> anyhow::Result<Vec<Argument<'static>>> {
    let mut sessions = Columns([BYTES, BYTES, BYTES, BYTES, BYTES, INTS, INTS, BYTES, INTS]);
    let mut discarded = Columns([BYTES]);
    let mut records = Columns([BYTES, INTS, INTS, BYTES]);
    for write in changes.iter().flat_map(|change| &change.sessions) {
        match write {
            SessionWrite::Insert(session) | SessionWrite::Update(session) => {
                sessions.push(rows::session_values(session)?)
            }
            SessionWrite::Discard(session) | SessionWrite::Remove(session) => {
                discarded.push([session.id.into()])
            }
        }
    }
    for write in changes.iter().flat_map(|change| &change.records) {
        let key = write.key.as_str().into();
        let body = Value::Bytes(write.body.clone());
        records.push([key, rows::new_version(), write.expires_at.into(), body]);
    }
    let events: Vec<_> = changes.iter().flat_map(|change| &change.events).collect();
    let events = audit::arguments(&events)?;
    Ok(sessions
        .0
        .into_iter()
        .chain(discarded.0)
        .chain(records.0)
        .chain(events)
        .collect())
}
