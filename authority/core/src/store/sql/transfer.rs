//! Whole stores on the move: a copy of a SQLite file, and SQLite into PostgreSQL.

use super::connection::{Connection, Row};
use super::value::Value;
use super::{SqlStore, audit, leases, rows, sqlite::Sqlite, state, tables};
use crate::store::{Column, Table};
use anyhow::{Context, ensure};
use std::{path::Path, sync::Arc};

/// Rows read and written at a time. A record may be 64 KiB.
const PAGE: usize = 512;

/// Each of the core's tables but `state`: its name, its columns with the key first, and which of
/// them are integers.
const TABLES: [(&str, &str, &[usize]); 6] = [
    ("records", "id, version, expires_at, body", &[1, 2]),
    ("log", rows::ENTRY, &[0, 3, 5, 6, 7]),
    ("sessions", rows::SESSION, &[5, 6, 8]),
    ("audit", audit::COLUMNS, &[0, 1, 2]),
    ("leases", leases::LEASE_COLUMNS, &[1, 2, 3, 4]),
    (
        "countersign_cohorts",
        leases::COHORT_COLUMNS,
        &[0, 1, 2, 3, 4],
    ),
];

/// Writes a consistent copy of a store, which may be in use, into an empty file. The source is only
/// read.
pub async fn copy_sqlite(source: &Path, target: &Path) -> anyhow::Result<()> {
    let mut connection = Connection::Sqlite(Sqlite::open(source.into(), false).await?);
    let keys = connection
        .query("SELECT 1 FROM records, countersign_schema LIMIT 1", &[])
        .await;
    ensure!(
        !keys
            .context("it is not a Countersign store, or is damaged")?
            .is_empty(),
        "the store is empty"
    );
    let target = std::path::absolute(target)?
        .into_os_string()
        .into_encoded_bytes();
    connection
        .query("VACUUM INTO CAST(? AS TEXT)", &[target.into()])
        .await?;
    connection.close().await;
    Ok(())
}

impl SqlStore {
    /// Copies everything into an empty store, in one transaction. Nothing else may write to this
    /// one meanwhile.
    ///
    /// `more` are the tables of the layers above. `progress` is told a table, how many of its rows
    /// are done, and how many it has.
    pub async fn copy_into(
        &self,
        target: &Self,
        more: &[&Table],
        mut progress: impl FnMut(&str, u64, u64),
    ) -> anyhow::Result<()> {
        let mut from = self.database.connect().await?;
        let mut to = target.database.connect().await?;
        let mut ledger = Arc::unwrap_or_clone(self.database.lock_state(&mut from).await?.ledger);
        to.begin().await?;
        if to.is_postgres() {
            to.script("SET LOCAL idle_in_transaction_session_timeout = '10min'")
                .await?;
        }
        let now = target
            .database
            .lock_state(&mut to)
            .await?
            .reading
            .store_time();
        let is_empty = to
            .query("SELECT version FROM records LIMIT 1", &[])
            .await?
            .is_empty();
        ensure!(
            is_empty,
            "the target database holds a Countersign store already; name an empty one"
        );

        let own = TABLES.into_iter().map(TableCopy::of_core);
        for copy in own.chain(more.iter().map(|table| TableCopy::of_layer(table))) {
            copy.run(&mut from, &mut to, &mut progress).await?;
        }

        // The two clocks may differ, and the old store may yet be started by mistake.
        let skip = rows::entry_values(&ledger.skip_revisions(0, now));
        to.query_many(
            &format!("INSERT INTO log ({}) VALUES {{}}", rows::ENTRY),
            skip.len(),
            &skip,
        )
        .await?;
        state::write(&mut to, &ledger).await?;
        audit::skip_past(&mut to, ledger.audited).await?;
        to.commit().await?;
        from.close().await;
        to.close().await;
        Ok(())
    }
}

/// How one table is copied.
struct TableCopy {
    table: &'static str,
    /// The column by which it is paged, and whether that is an integer.
    order: (&'static str, bool),
    select_list: String,
    insert: String,
    /// For each column.
    is_integer: Vec<bool>,
}

impl TableCopy {
    fn of_core((table, columns, integers): (&'static str, &'static str, &[usize])) -> Self {
        let key = columns.split(',').next().unwrap_or_default();
        let is_integer = (0..columns.split(',').count())
            .map(|place| integers.contains(&place))
            .collect();
        Self {
            table,
            order: (key, integers.contains(&0)),
            select_list: columns.into(),
            insert: format!("INSERT INTO {table} ({columns}) VALUES {{}}"),
            is_integer,
        }
    }

    fn of_layer(table: &Table) -> Self {
        let is_integer = table
            .all_columns()
            .iter()
            .map(|column| matches!(column, Column::Integer(_)))
            .collect();
        Self {
            table: table.name,
            order: ("rowid", true),
            select_list: table.select_list(),
            insert: tables::insert(table),
            is_integer,
        }
    }

    /// `from` is SQLite.
    async fn run(
        &self,
        from: &mut Connection,
        to: &mut Connection,
        progress: &mut impl FnMut(&str, u64, u64),
    ) -> anyhow::Result<()> {
        let Self {
            table,
            order: (key, has_integer_key),
            select_list,
            insert,
            is_integer,
        } = self;
        let count = from
            .query(&format!("SELECT count(*) FROM {table}"), &[])
            .await?;
        let total = count
            .first()
            .map_or(Ok(0), |row| row.int(0))?
            .unsigned_abs();
        let select = format!(
            "SELECT {select_list}, {key} FROM {table} WHERE {key} > ? ORDER BY {key} LIMIT {PAGE}"
        );
        let mut done = 0;
        let mut after = if *has_integer_key {
            Value::Int(-1)
        } else {
            Vec::new().into()
        };
        loop {
            progress(table, done, total);
            let page = from.query(&select, &[after]).await?;
            let Some(last) = page.last() else {
                return Ok(());
            };
            after = cell(last, is_integer.len(), *has_integer_key)?;
            let mut values = Vec::new();
            for row in &page {
                for (column, is_integer) in is_integer.iter().enumerate() {
                    values.push(cell(row, column, *is_integer)?);
                }
            }
            to.query_many(insert, is_integer.len(), &values).await?;
            done += page.len() as u64;
        }
    }
}

fn cell(row: &Row, column: usize, is_integer: bool) -> anyhow::Result<Value> {
    if is_integer {
        return Ok(Value::Int(row.int(column)?));
    }
    Ok(Value::Bytes(row.optional_bytes(column)?.map(Into::into)))
}
