//! Rows to values, and values to rows.

use super::connection::Row;
use super::value::Value;
use crate::model::{Cursor, Entry, Group, Session};
use crate::store::Record;
use anyhow::anyhow;
use countersign_shared::{clock::Time, ids::Tag, revocation::Target};

pub const ENTRY: &str =
    "revision, tag, previous_tag, kind, target, tokens_until, keep_until, written_at";
pub const SESSION: &str =
    "id, subject, profile, device, exclusive, version, expires_at, body, due_at";

pub fn json<T: serde::de::DeserializeOwned>(row: &Row, column: usize) -> anyhow::Result<T> {
    // The library's message could quote a value.
    serde_json::from_slice(row.bytes(column)?)
        .map_err(|error| anyhow!("a row is damaged at byte {}", error.column()))
}

pub fn json_value(value: &impl serde::Serialize) -> anyhow::Result<Value> {
    // Room for most rows, so that the buffer is not grown several times.
    let mut body = Vec::with_capacity(1024);
    serde_json::to_writer(&mut body, value)?;
    Ok(body.into())
}

pub fn entry(row: &Row) -> anyhow::Result<Entry> {
    Ok(Entry {
        cursor: Cursor {
            revision: row.int(0)?.try_into()?,
            tag: Tag(row.bytes(1)?.try_into()?),
        },
        previous_tag: Tag(row.bytes(2)?.try_into()?),
        kind: row.int(3)?.try_into()?,
        target: Target(row.bytes(4)?.try_into()?),
        tokens_until: Time(row.int(5)?),
        keep_until: Time(row.int(6)?),
        written_at: Time(row.int(7)?),
    })
}

pub fn entry_values(entry: &Entry) -> [Value; 8] {
    [
        entry.cursor.revision.into(),
        entry.cursor.tag.into(),
        entry.previous_tag.into(),
        Value::Int(entry.kind.into()),
        entry.target.into(),
        entry.tokens_until.into(),
        entry.keep_until.into(),
        entry.written_at.into(),
    ]
}

pub fn session(row: &Row) -> anyhow::Result<Session> {
    json(row, 0)
}

pub fn session_values(session: &Session) -> anyhow::Result<[Value; 9]> {
    let device = session.device_target();
    Ok([
        session.id.into(),
        session.subject_target().into(),
        session.profile.as_str().into(),
        device.into(),
        device.filter(|_| session.exclusive).into(),
        session.version.into(),
        session.expires_at.into(),
        json_value(session)?,
        session.expires_at.into(),
    ])
}

pub fn group_filter(group: &Group) -> (&'static str, Vec<Value>) {
    match *group {
        Group::Subject(subject) => ("subject = ?", vec![subject.into()]),
        Group::Device(device) => ("device = ?", vec![device.into()]),
        Group::Exclusive(device) => ("exclusive = ?", vec![device.into()]),
        Group::Profile {
            subject,
            ref profile,
        } => (
            "subject = ? AND profile = ?",
            vec![subject.into(), profile.as_str().into()],
        ),
        Group::Holder { device, subject } => (
            "device = ? AND subject = ?",
            vec![device.into(), subject.into()],
        ),
    }
}

pub fn record(row: &Row) -> anyhow::Result<Record> {
    Ok(Record {
        key: str::from_utf8(row.bytes(0)?)?.into(),
        version: row.int(1)?.try_into()?,
        body: row.bytes(2)?.into(),
    })
}

/// Random, so that a row that is deleted and made again does not repeat a version.
pub fn new_version() -> Value {
    fastrand::u64(1..1 << 62).into()
}
