//! What the clients asked and were told, and when. Subjects, sessions and tokens go by number.

use super::Fault;
use countersign_shared::reason::Reason;
use std::time::Duration;

pub type History = Vec<Record>;

/// Times are on one monotonic clock. A call's are read before it is sent and after its answer has
/// come.
#[derive(Clone, Debug)]
pub struct Record {
    pub start: Duration,
    pub end: Duration,
    pub event: Event,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Issue {
        subject: usize,
        device: usize,
        answer: Answer<Login>,
    },
    /// A login's refresh token is of generation 0.
    Refresh {
        session: usize,
        generation: usize,
        answer: Answer<Successor>,
    },
    Revoke {
        target: Revocation,
        answer: Answer<Receipt>,
    },
    /// An access token, at the authority.
    Introspect { token: usize, answer: Answer<()> },
    /// A stale sidecar refuses with [`Reason::Unavailable`].
    Verify {
        sidecar: usize,
        token: usize,
        answer: Answer<()>,
    },
    /// For whoever reads the history. The checker excuses nothing by it.
    Fault { fault: Fault, target: usize },
    /// From start to end, nothing that this sidecar sent could reach the database.
    Blackout { sidecar: usize },
    /// This access token was handed out by the call of the same times, and its header names this
    /// key.
    Under { token: usize, key: Key },
    /// The database's clock jumped at the start, and back at the end.
    ClockStep,
    /// Between start and end, Redis may have lost any write made before the end.
    RedisLoss,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer<T> {
    Done(T),
    Refused(Reason),
    /// The call may have taken effect, or may yet, at any later time.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Login {
    pub session: usize,
    /// The `rev` claim, where a client can read it.
    pub stamp: Option<u64>,
    pub is_stateless: bool,
    pub access: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Successor {
    /// A hash of the new refresh token.
    pub refresh: u64,
    pub access: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Revocation {
    Token(usize),
    Session(usize),
    Subject(usize),
    Key(Key),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// There is one set for each.
    pub algorithm: usize,
    pub number: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Receipt {
    pub revision: u64,
    pub confirmed: bool,
}

impl<T> Answer<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Answer<U> {
        match self {
            Self::Done(value) => Answer::Done(convert(value)),
            Self::Refused(reason) => Answer::Refused(reason),
            Self::Unknown => Answer::Unknown,
        }
    }

    pub fn done(self) -> Option<T> {
        if let Self::Done(value) = self {
            Some(value)
        } else {
            None
        }
    }
}
