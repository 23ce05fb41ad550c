//! Reads, in a few statements, all that a batch of changes relies on.

use super::connection::Connection;
use super::value::Value;
use super::{rows, tables::StoredRows};
use crate::model::Group;
use crate::store::{Change, SessionWrite};
use anyhow::Context;
use countersign_shared::ids::SessionId;
use std::collections::{HashMap, HashSet};

#[derive(Default)]
pub struct Found<'a> {
    sessions: HashMap<SessionId, u64>,
    records: HashMap<Vec<u8>, u64>,
    rows: StoredRows,
    groups: HashMap<&'a Group, Vec<SessionId>>,
}

impl<'a> Found<'a> {
    pub async fn read(connection: &mut Connection, changes: &[&'a Change]) -> anyhow::Result<Self> {
        let mut found = Self::default();
        let expected = changes
            .iter()
            .flat_map(|change| &change.sessions)
            .filter_map(SessionWrite::expects);
        let ids: Vec<Value> = expected.map(|(id, _)| id.into()).collect();
        let lock = if connection.is_postgres() {
            " FOR UPDATE"
        } else {
            ""
        };
        let sql = format!("SELECT id, version FROM sessions WHERE id IN ({{}}){lock}");
        for row in connection.query_many(&sql, 1, &ids).await? {
            found.sessions.insert(
                SessionId(row.bytes(0)?.try_into()?),
                row.int(1)?.try_into()?,
            );
        }

        let expected = changes
            .iter()
            .flat_map(|change| &change.records)
            .filter(|write| write.expects.is_some());
        let keys: Vec<Value> = expected.map(|write| write.key.as_str().into()).collect();
        for row in connection
            .query_many("SELECT id, version FROM records WHERE id IN ({})", 1, &keys)
            .await?
        {
            found
                .records
                .insert(row.bytes(0)?.into(), row.int(1)?.try_into()?);
        }

        let row_writes: Vec<_> = changes.iter().flat_map(|change| &change.rows).collect();
        found.rows = StoredRows::read(connection, &row_writes).await?;

        found.groups = changes
            .iter()
            .flat_map(|change| &change.groups)
            .map(|(group, _)| (group, Vec::new()))
            .collect();
        let groups: Vec<&Group> = found.groups.keys().copied().collect();
        // One statement for each kind of group, joined to rows of (the group's place in `groups`,
        // its values).
        let mut kinds: HashMap<&str, Vec<Value>> = HashMap::new();
        for (place, group) in groups.iter().enumerate() {
            let (filter, values) = rows::group_filter(group);
            kinds
                .entry(filter)
                .or_default()
                .extend([place.into()].into_iter().chain(values));
        }
        for (filter, values) in kinds {
            let joined = filter
                .replacen('?', "asked.column2", 1)
                .replacen('?', "asked.column3", 1);
            let sql = format!(
                "SELECT asked.column1, id FROM (VALUES {{}}) AS asked CROSS JOIN sessions WHERE {joined}"
            );
            for row in connection
                .query_many(&sql, 1 + filter.matches('?').count(), &values)
                .await?
            {
                let group = groups
                    .get(usize::try_from(row.int(0)?)?)
                    .context("a row of no group")?;
                found
                    .groups
                    .entry(group)
                    .or_default()
                    .push(SessionId(row.bytes(1)?.try_into()?));
            }
        }
        Ok(found)
    }

    pub fn has_groups(&self) -> bool {
        !self.groups.is_empty()
    }

    pub fn allows(&self, change: &Change) -> bool {
        let mut sessions = change.sessions.iter().filter_map(SessionWrite::expects);
        let stored = |key: &str| self.records.get(key.as_bytes()).copied().unwrap_or(0);
        sessions.all(|(id, version)| self.sessions.get(&id) == Some(&version))
            && change.records.iter().all(|write| {
                write
                    .expects
                    .is_none_or(|version| stored(&write.key) == version)
            })
            && change.rows.iter().all(|write| self.rows.allows(write))
            && change.groups.iter().all(|(group, known)| {
                let known: HashSet<_> = known.iter().collect();
                self.groups
                    .get(group)
                    .into_iter()
                    .flatten()
                    .all(|id| known.contains(id))
            })
    }
}
