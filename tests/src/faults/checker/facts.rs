//! A history, indexed for the rules.

use super::Limits;
use crate::faults::history::{Answer, Event, Key, Receipt, Record, Revocation};
use std::collections::HashMap;
use std::{hash::Hash, time::Duration};

pub struct Session<'a> {
    pub issue: &'a Record,
    pub subject: usize,
    pub device: usize,
    pub stamp: Option<u64>,
    pub is_stateless: bool,
}

pub struct Index<'a, K>(HashMap<K, Vec<&'a Record>>);

pub struct Facts<'a> {
    pub limits: Limits,
    pub sessions: HashMap<usize, Session<'a>>,
    /// The session of each access token.
    pub owners: HashMap<usize, usize>,
    /// The key of each access token that names one.
    pub keys: HashMap<usize, Key>,
    /// Of the calls that gave a token under each key, the one that began first.
    pub first_uses: HashMap<Key, &'a Record>,
    /// By subject and device.
    pub logins: Index<'a, (usize, usize)>,
    /// By session.
    pub refreshes: Index<'a, usize>,
    /// By session.
    pub introspections: Index<'a, usize>,
    pub revokes: Index<'a, Revocation>,
    /// By sidecar.
    pub blackouts: Index<'a, usize>,
    pub losses: Vec<&'a Record>,
    pub clock_steps: Vec<&'a Record>,
    /// Acknowledged revocations, by revision.
    pub acknowledged: Peaks<'a, u64>,
    /// Confirmed revocations, by revision.
    pub confirmed: Peaks<'a, u64>,
    /// Confirmed revocations, by start.
    pub confirmed_since: Peaks<'a, Duration>,
}

impl<'a, K: Eq + Hash> Index<'a, K> {
    fn of(history: &'a [Record], key: impl Fn(Event) -> Option<K>) -> Self {
        let mut index = HashMap::<K, Vec<_>>::new();
        for (key, record) in history
            .iter()
            .filter_map(|record| Some((key(record.event)?, record)))
        {
            index.entry(key).or_default().push(record);
        }
        Self(index)
    }

    pub fn get(&self, key: K) -> impl Iterator<Item = &'a Record> {
        self.0.get(&key).into_iter().flatten().copied()
    }
}

/// The revocations that, when they ended, had the highest measure so far.
pub struct Peaks<'a, M>(Vec<(M, &'a Record)>);

impl<'a, M: Copy + Ord> Peaks<'a, M> {
    fn of(history: &'a [Record], measure: impl Fn(&Record, Receipt) -> Option<M>) -> Self {
        let mut peaks: Vec<_> = history
            .iter()
            .filter_map(|record| Some((measure(record, receipt(record)?)?, record)))
            .collect();
        peaks.sort_by_key(|(_, record)| record.end);
        peaks.dedup_by(|later, peak| later.0 <= peak.0);
        Self(peaks)
    }

    pub fn before(&self, time: Duration) -> Option<(M, &'a Record)> {
        self.0[..self.0.partition_point(|(_, record)| record.end < time)]
            .last()
            .copied()
    }
}

pub fn receipt(record: &Record) -> Option<Receipt> {
    if let Event::Revoke { answer, .. } = record.event {
        answer.done()
    } else {
        None
    }
}

/// The time after which a write can no longer take effect.
pub fn settled(record: &Record) -> Duration {
    match record.event {
        Event::Issue {
            answer: Answer::Unknown,
            ..
        }
        | Event::Refresh {
            answer: Answer::Unknown,
            ..
        }
        | Event::Revoke {
            answer: Answer::Unknown,
            ..
        } => Duration::MAX,
        _ => record.end,
    }
}

impl<'a> Facts<'a> {
    pub fn gather(history: &'a [Record], limits: Limits) -> Self {
        let (mut sessions, mut owners) = (HashMap::new(), HashMap::new());
        let (mut keys, mut first_uses) = (HashMap::new(), HashMap::<Key, &Record>::new());
        for record in history {
            match record.event {
                Event::Issue {
                    subject,
                    device,
                    answer: Answer::Done(login),
                } => {
                    let (stamp, is_stateless) = (login.stamp, login.is_stateless);
                    sessions.insert(
                        login.session,
                        Session {
                            issue: record,
                            subject,
                            device,
                            stamp,
                            is_stateless,
                        },
                    );
                    owners.insert(login.access, login.session);
                }
                Event::Refresh {
                    session,
                    answer: Answer::Done(next),
                    ..
                } => drop(owners.insert(next.access, session)),
                Event::Under { token, key } => {
                    keys.insert(token, key);
                    let first = first_uses.entry(key).or_insert(record);
                    *first = std::cmp::min_by_key(*first, record, |used| used.start);
                }
                _ => {}
            }
        }
        macro_rules! index {
            ($event:pat => $key:expr) => {
                Index::of(
                    history,
                    |event| if let $event = event { Some($key) } else { None },
                )
            };
        }
        Self {
            logins: index!(Event::Issue { subject, device, .. } => (subject, device)),
            refreshes: index!(Event::Refresh { session, .. } => session),
            introspections: index!(Event::Introspect { token, .. } => owners[&token]),
            revokes: index!(Event::Revoke { target, .. } => target),
            blackouts: index!(Event::Blackout { sidecar } => sidecar),
            losses: history
                .iter()
                .filter(|record| matches!(record.event, Event::RedisLoss))
                .collect(),
            clock_steps: history
                .iter()
                .filter(|record| matches!(record.event, Event::ClockStep))
                .collect(),
            acknowledged: Peaks::of(history, |_, receipt| Some(receipt.revision)),
            confirmed: Peaks::of(history, |_, receipt| {
                receipt.confirmed.then_some(receipt.revision)
            }),
            confirmed_since: Peaks::of(history, |record, receipt| {
                receipt.confirmed.then_some(record.start)
            }),
            limits,
            sessions,
            owners,
            keys,
            first_uses,
        }
    }

    /// Whether Redis may have lost what `write` wrote by the time that `read` looked.
    pub fn may_be_lost(&self, write: &Record, read: &Record) -> bool {
        self.losses
            .iter()
            .any(|loss| write.start <= loss.end && loss.start <= read.end)
    }

    /// The calls to revoke a session or its subject, or else this access token of it or its key.
    pub fn revokes_of(
        &self,
        session: usize,
        token: Option<usize>,
    ) -> impl Iterator<Item = &'a Record> {
        let targets = [
            Revocation::Session(session),
            Revocation::Subject(self.sessions[&session].subject),
        ];
        let key = token
            .and_then(|token| self.keys.get(&token))
            .copied()
            .map(Revocation::Key);
        targets
            .into_iter()
            .chain(token.map(Revocation::Token))
            .chain(key)
            .flat_map(|target| self.revokes.get(target))
    }

    /// The other logins of a session's subject on its device.
    pub fn rivals(&self, session: usize) -> impl Iterator<Item = &'a Record> {
        let Session {
            issue,
            subject,
            device,
            ..
        } = self.sessions[&session];
        self.logins
            .get((subject, device))
            .filter(move |other| !std::ptr::eq(*other, issue))
    }
}
