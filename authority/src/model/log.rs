//! Entries of the log, and the leases of those who follow it.

use countersign_proto::v1::{self as pb, EntryKind};
use countersign_shared::ids::{ProcessId, Tag};
use countersign_shared::{clock::Time, revocation::Target};
use serde::{Deserialize, Serialize};

/// A place in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub revision: u64,
    pub tag: Tag,
}

impl From<Cursor> for pb::Cursor {
    fn from(cursor: Cursor) -> Self {
        Self { revision: cursor.revision, tag: cursor.tag.0.to_vec().into() }
    }
}

/// An entry to write. Where a time is not known, the store takes the latest that any token or session could have.
#[derive(Clone, Debug)]
pub struct NewEntry {
    pub kind: EntryKind,
    pub target: Target,
    /// The latest expiry of an access token that it matches.
    pub tokens_until: Option<Time>,
    /// Until when a session that it matches could turn up.
    pub sessions_until: Option<Time>,
}

impl NewEntry {
    pub fn token(target: Target, expires: Option<Time>) -> Self {
        Self { kind: EntryKind::Token, target, tokens_until: expires, sessions_until: Some(Time(0)) }
    }

    pub fn session(target: Target, ends: Option<Time>) -> Self {
        Self { kind: EntryKind::Session, target, tokens_until: None, sessions_until: ends }
    }

    pub fn subject(target: Target) -> Self {
        Self { kind: EntryKind::Subject, target, tokens_until: None, sessions_until: None }
    }

    pub fn key(kid: &str) -> Self {
        Self { kind: EntryKind::Key, ..Self::token(Target::key(kid), None) }
    }

    pub fn reinstate(target: Target) -> Self {
        Self { kind: EntryKind::Reinstate, ..Self::token(target, None) }
    }

    pub fn keys_changed() -> Self {
        let never = Some(Time(0));
        Self { kind: EntryKind::KeysChanged, target: Target::default(), tokens_until: never, sessions_until: never }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub cursor: Cursor,
    pub previous_tag: Tag,
    /// An [`EntryKind`], kept as a number so that a kind from a newer replica passes through.
    pub kind: i32,
    pub target: Target,
    pub tokens_until: Time,
    pub keep_until: Time,
    pub written_at: Time,
}

impl Entry {
    pub fn revocation(&self) -> pb::Revocation {
        pb::Revocation {
            kind: self.kind,
            target: self.target.0.to_vec().into(),
            revision: self.cursor.revision,
            tokens_until: self.tokens_until.seconds(),
            written_at: self.written_at.seconds(),
        }
    }

    pub fn to_wire(&self) -> pb::LogEntry {
        let (cursor, previous_tag) = (Some(self.cursor.into()), self.previous_tag.0.to_vec());
        pb::LogEntry { cursor, previous_tag, change: Some(self.revocation()) }
    }
}

/// A sidecar, as it introduced itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Watcher {
    pub process: ProcessId,
    pub client: String,
    pub name: String,
    pub realms: Vec<String>,
    pub audiences: Vec<String>,
}

impl Watcher {
    /// Whether it is sent the keys of this audience and realm. Empty stands for all.
    pub fn serves(&self, audience: &str, realm: &str) -> bool {
        let among = |names: &[String], name: &str| name.is_empty() || names.iter().any(|known| known == name);
        among(&self.audiences, audience) && among(&self.realms, realm)
    }

    /// Includes the client, so that one client cannot ack for another's sidecar or give its lease back.
    pub fn lease_id(&self) -> Vec<u8> {
        [&self.process.0, self.client.as_bytes()].concat()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lease {
    pub watcher: Watcher,
    pub acked: u64,
    pub expires_at: Time,
}
