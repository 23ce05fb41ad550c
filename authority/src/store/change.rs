//! A plan, in the form that a store applies.

use crate::model::{NewEntry, Session};
use crate::rules::horizon::Terms;
use countersign_shared::{clock::Time, ids::SessionId};

/// Writes that happen together or not at all.
#[derive(Clone, Debug, Default)]
pub struct Change {
    pub sessions: Vec<SessionWrite>,
    pub entries: Vec<NewEntry>,
    pub records: Vec<RecordWrite>,
    pub ledger: Option<LedgerStep>,
}

#[derive(Clone, Debug)]
pub enum SessionWrite {
    Insert(Session),
    /// Conflicts unless the stored version is the one before.
    Update(Session),
    /// Removes whatever version is there.
    Remove(Session),
}

impl SessionWrite {
    pub fn session(&self) -> &Session {
        let (Self::Insert(session) | Self::Update(session) | Self::Remove(session)) = self;
        session
    }

    /// The session and version that must be in the store.
    pub fn expects(&self) -> Option<(SessionId, u64)> {
        match self {
            Self::Update(session) => Some((session.id, session.version.saturating_sub(1))),
            Self::Insert(_) | Self::Remove(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct RecordWrite {
    pub key: String,
    /// `None` deletes.
    pub body: Option<Vec<u8>>,
    pub expires_at: Time,
}

impl RecordWrite {
    pub fn put(key: impl Into<String>, value: &impl serde::Serialize) -> Self {
        // Our records are plain structs with string keys, which always serialize.
        Self { key: key.into(), body: Some(serde_json::to_vec(value).unwrap_or_default()), expires_at: Time::MAX }
    }

    pub fn delete(key: impl Into<String>) -> Self {
        Self { key: key.into(), body: None, expires_at: Time::MAX }
    }
}

#[derive(Clone, Debug)]
pub enum LedgerStep {
    /// Raises `config_version`. Conflicts unless it is still this.
    Reconfigure(u64),
    Adopt(Terms),
    /// Recovers from lost commits. The head ends up beyond this revision, which is known to have been used.
    Leap(u64),
}

impl Change {
    /// Whether it goes ahead of logins and refreshes when the store is busy.
    pub fn is_urgent(&self) -> bool {
        self.sessions.iter().all(|write| matches!(write, SessionWrite::Remove(_)))
    }

    /// Ends a session, its access tokens included.
    pub fn end_session(&mut self, session: Session) {
        self.entries.push(NewEntry::session(session.target(), Some(session.ends_at)));
        self.sessions.push(SessionWrite::Remove(session));
    }
}
