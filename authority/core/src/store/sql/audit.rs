//! The audit trail's table. A row holds a run of one commit's events, so that they cost one insert
//! and not one each.

use super::connection::{Connection, Row};
use super::value::Value;
use super::{database::Database, rows};
use crate::model::{Event, StoredEvent};
use crate::store::{Result, Retention};
use countersign_shared::clock::Time;

pub const COLUMNS: &str = "sequence, routine, written_at, body";
/// The most events in a row.
const RUN: usize = 128;
/// Above what most events take, so that a buffer need not grow.
const USUAL_BYTES: usize = 384;
/// The most rows of each class that one sweep takes.
const ROWS: u64 = 64;

pub const NEWEST: &str = "SELECT COALESCE(MAX(sequence), 0) FROM audit";

/// The highest sequence that has been used. Call it with the ledger locked.
pub async fn newest(connection: &mut Connection, floor: u64) -> anyhow::Result<u64> {
    let stored = connection
        .query(NEWEST, &[])
        .await?
        .first()
        .map_or(Ok(0), |row| row.int(0))?;
    Ok(floor.max(stored.try_into()?))
}

/// Numbers the events on from `last`.
pub async fn insert(
    connection: &mut Connection,
    events: &[&Event],
    mut last: u64,
    now: Time,
) -> anyhow::Result<()> {
    let mut values: Vec<Value> = Vec::new();
    for run in events
        .chunk_by(|a, b| a.is_routine() == b.is_routine())
        .flat_map(|class| class.chunks(RUN))
    {
        let mut body = Vec::with_capacity(run.len() * USUAL_BYTES);
        serde_json::to_writer(&mut body, run)?;
        last += run.len() as u64;
        values.extend([
            last.into(),
            Value::Int(run[0].is_routine().into()),
            now.into(),
            body.into(),
        ]);
    }
    connection
        .write(
            "INSERT INTO audit (sequence, routine, written_at, body) VALUES {}",
            4,
            values,
        )
        .await
}

/// Returns whether more may be left.
pub async fn sweep(
    connection: &mut Connection,
    retention: Retention,
    now: Time,
) -> anyhow::Result<bool> {
    let due = "SELECT sequence FROM audit WHERE routine = ? AND written_at <= ? ORDER BY written_at LIMIT ?";
    let sql = format!("DELETE FROM audit WHERE sequence IN ({due}) RETURNING 1");
    let mut is_cut_short = false;
    for (routine, life) in [
        (0, retention.security_events),
        (1, retention.routine_events),
    ] {
        let swept = connection
            .query(
                &sql,
                &[Value::Int(routine), (now - life).into(), ROWS.into()],
            )
            .await?;
        is_cut_short |= swept.len() as u64 == ROWS;
    }
    Ok(is_cut_short)
}

pub async fn read(
    database: &Database,
    after: u64,
    with_routine: bool,
    runs: usize,
) -> Result<Vec<StoredEvent>> {
    let class = if with_routine { "" } else { "AND routine = 0" };
    let sql = format!(
        "SELECT sequence, written_at, body FROM audit WHERE sequence > ? {class} ORDER BY sequence LIMIT ?"
    );
    let runs = database
        .read(&sql, &[after.into(), runs.into()], run)
        .await?;
    Ok(runs
        .into_iter()
        .flatten()
        .filter(|stored| stored.sequence > after)
        .collect())
}

/// The sequence just below the first event that was written at or after `time`, if one was.
pub async fn before(database: &Database, time: Time) -> Result<Option<u64>> {
    let class = "SELECT sequence, written_at, body FROM audit WHERE routine = ? AND written_at >= ? \
        ORDER BY written_at, sequence LIMIT 1";
    let mut firsts = Vec::new();
    for routine in [0, 1] {
        firsts.extend(
            database
                .read(class, &[Value::Int(routine), time.into()], run)
                .await?,
        );
    }
    Ok(firsts
        .iter()
        .flatten()
        .map(|stored| stored.sequence.saturating_sub(1))
        .min())
}

fn run(row: &Row) -> anyhow::Result<Vec<StoredEvent>> {
    let last = u64::try_from(row.int(0)?)?;
    let time = Time(row.int(1)?);
    let events = rows::json::<Vec<Event>>(row, 2)?;
    let first = (last + 1).saturating_sub(events.len() as u64);
    Ok(events
        .into_iter()
        .zip(first..)
        .map(|(event, sequence)| StoredEvent {
            sequence,
            time,
            event,
        })
        .collect())
}
