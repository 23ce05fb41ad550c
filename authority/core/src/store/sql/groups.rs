//! Reads small groups of sessions, for many logins in one statement.

use super::{database::Database, lookup::Lookup, rows};
use crate::model::{Group, Session};
use crate::store::Result;
use std::sync::Arc;

/// A group with this many members or more is left to a read of its own.
const MANY: usize = 32;

/// For each letter that starts a name, what the rest of the name says. `countersign_members` holds
/// the same for PostgreSQL.
const FILTERS: [(char, &str); 5] = [
    ('u', "subject = substr(column1, 2)"),
    ('d', "device = substr(column1, 2)"),
    ('x', "exclusive = substr(column1, 2)"),
    (
        'h',
        "device = substr(column1, 2, 16) AND subject = substr(column1, 18)",
    ),
    (
        'p',
        "subject = substr(column1, 2, 16) AND profile = substr(column1, 18)",
    ),
];

pub fn name(group: &Group) -> Vec<u8> {
    let (letter, first, second): (u8, _, &[u8]) = match group {
        Group::Subject(subject) => (b'u', subject, &[]),
        Group::Device(device) => (b'd', device, &[]),
        Group::Exclusive(device) => (b'x', device, &[]),
        Group::Holder { device, subject } => (b'h', device, &subject.0),
        Group::Profile { subject, profile } => (b'p', subject, profile.as_bytes()),
    };
    [&[letter], &first.0[..], second].concat()
}

pub struct SmallGroups(Lookup);

impl SmallGroups {
    pub fn start(database: &Arc<Database>) -> Self {
        let members = if database.is_postgres() {
            format!(
                "LATERAL (SELECT body FROM countersign_members(column1) LIMIT {MANY}) AS member"
            )
        } else {
            let kinds = FILTERS.map(|(letter, filter)| {
                let kind = u32::from(letter);
                format!("SELECT rowid FROM sessions WHERE substr(column1, 1, 1) = x'{kind:x}' AND {filter}")
            });
            format!(
                "sessions WHERE sessions.rowid IN ({} LIMIT {MANY})",
                kinds.join(" UNION ALL ")
            )
        };
        let sql = format!("SELECT body, column1 FROM (VALUES {{}}) AS asked CROSS JOIN {members}");
        Self(Lookup::start(database, sql, 1))
    }

    /// The members of each group in order of id, or `None` for one that is not small.
    pub async fn read(&self, groups: &[Group]) -> Result<Vec<Option<Vec<Session>>>> {
        let names: Vec<_> = groups.iter().map(name).collect();
        let mut found = self
            .0
            .find(names.clone(), |row| {
                Ok((row.bytes(1)?.to_vec(), rows::session(row)?))
            })
            .await?;
        found.sort_unstable_by_key(|(_, session)| session.id);
        let members = |name: &Vec<u8>| {
            let own = found.extract_if(.., |(group, _)| group == name);
            let members: Vec<_> = own.map(|(_, session)| session).collect();
            (members.len() < MANY).then_some(members)
        };
        Ok(names.iter().map(members).collect())
    }
}
