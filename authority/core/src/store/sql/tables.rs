//! The statements for a [`Table`].

use super::connection::{Connection, Row};
use super::database::Database;
use super::{lookup::Lookup, rows, value::Value};
use crate::store::table::select_list;
use crate::store::{Column, Result, RowWrite, Table};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// Statements name a text that they are given as `countersign_text(?)`, and one that they return as
/// `countersign_bytes(column)`. A text that they are given must have no NUL.
pub struct TableReader(Arc<Database>);

impl TableReader {
    pub(super) fn new(database: Arc<Database>) -> Self {
        Self(database)
    }

    pub async fn read<T>(
        &self,
        sql: &str,
        values: &[Value],
        parse: fn(&Row) -> anyhow::Result<T>,
    ) -> Result<Vec<T>> {
        self.0.read(sql, values, parse).await
    }

    /// Finds the rows of `select` by a unique text, which is also its result's column at `place`.
    pub fn lookup(&self, select: &str, column: &'static str, place: usize) -> Lookup {
        Lookup::start(
            &self.0,
            format!("{select} WHERE {}", among(&[column])),
            place,
        )
    }
}

/// The values that fill the statement's `{}`, as rows of these columns.
fn given(columns: &[Column]) -> String {
    let convert = |(column, number): (&Column, usize)| match column {
        Column::Text(_) => format!("countersign_text(column{number})"),
        Column::Integer(_) => format!("column{number}"),
    };
    let list: Vec<_> = columns.iter().zip(1..).map(convert).collect();
    format!("SELECT {} FROM (VALUES {{}}) AS given", list.join(", "))
}

fn texts(names: &[&'static str]) -> Vec<Column> {
    names.iter().map(|name| Column::Text(name)).collect()
}

fn among(names: &[&'static str]) -> String {
    format!("({}) IN ({})", names.join(", "), given(&texts(names)))
}

pub fn insert(table: &Table) -> String {
    let columns = table.all_columns();
    let names: Vec<_> = columns.iter().map(|column| column.name()).collect();
    format!(
        "INSERT INTO {} ({}) {}",
        table.name,
        names.join(", "),
        given(&columns)
    )
}

fn insert_or_replace(table: &Table) -> String {
    let others = table.all_columns().split_off(table.key.len());
    let replace: Vec<_> = others
        .iter()
        .map(|column| format!("{0} = excluded.{0}", column.name()))
        .collect();
    // Without the `WHERE`, SQLite would take `ON` for a join's.
    format!(
        "{} WHERE true ON CONFLICT ({}) DO UPDATE SET {}",
        insert(table),
        table.key.join(", "),
        replace.join(", ")
    )
}

fn by_table<'a>(
    writes: &[&'a RowWrite],
) -> impl Iterator<Item = (&'static Table, Vec<&'a RowWrite>)> + use<'a> {
    let mut tables = BTreeMap::new();
    for write in writes {
        tables
            .entry(write.table.name)
            .or_insert((write.table, Vec::new()))
            .1
            .push(*write);
    }
    tables.into_values()
}

fn key_values(write: &RowWrite) -> Vec<Value> {
    write.key.iter().map(|part| part.as_str().into()).collect()
}

/// No two of the writes are of one row.
pub async fn write(connection: &mut Connection, writes: &[&RowWrite]) -> anyhow::Result<()> {
    for (table, writes) in by_table(writes) {
        let mut put = Vec::new();
        let mut deleted = Vec::new();
        for write in writes {
            let Some(values) = &write.values else {
                deleted.extend(key_values(write));
                continue;
            };
            put.extend(key_values(write));
            put.extend(values.iter().cloned());
            put.push(rows::new_version());
        }
        connection
            .write(&insert_or_replace(table), table.all_columns().len(), put)
            .await?;
        let delete = format!("DELETE FROM {} WHERE {}", table.name, among(table.key));
        connection.write(&delete, table.key.len(), deleted).await?;
    }
    Ok(())
}

/// What some writes rely on. Each map is by the table's name and then a text.
#[derive(Default)]
pub struct StoredRows {
    /// By key.
    versions: HashMap<(&'static str, Vec<u8>), u64>,
    /// The key of the row that has a unique value.
    holders: HashMap<(&'static str, Vec<u8>), Vec<u8>>,
}

impl StoredRows {
    pub async fn read(connection: &mut Connection, writes: &[&RowWrite]) -> anyhow::Result<Self> {
        let mut stored = Self::default();
        for (table, writes) in by_table(writes) {
            let name = table.name;
            let width = table.key.len();
            let key_list = select_list(&texts(table.key));

            let guarded = writes.iter().filter(|write| write.expects.is_some());
            let keys: Vec<_> = guarded.flat_map(|write| key_values(write)).collect();
            let sql = format!(
                "SELECT {key_list}, version FROM {name} WHERE {}",
                among(table.key)
            );
            for row in connection.query_many(&sql, width, &keys).await? {
                stored
                    .versions
                    .insert((name, key_of(&row, width)?), row.int(width)?.try_into()?);
            }

            let Some(unique) = table.unique.map(|place| table.columns[place].name()) else {
                continue;
            };
            let wanted: Vec<Value> = writes
                .iter()
                .filter_map(|write| Some(write.unique_value()?.to_vec().into()))
                .collect();
            let sql = format!(
                "SELECT {key_list}, countersign_bytes({unique}) FROM {name} WHERE {}",
                among(&[unique])
            );
            for row in connection.query_many(&sql, 1, &wanted).await? {
                stored
                    .holders
                    .insert((name, row.bytes(width)?.into()), key_of(&row, width)?);
            }
        }
        Ok(stored)
    }

    pub fn allows(&self, write: &RowWrite) -> bool {
        let name = write.table.name;
        let version = self
            .versions
            .get(&(name, write.key()))
            .copied()
            .unwrap_or(0);
        let holder = write
            .unique_value()
            .and_then(|value| self.holders.get(&(name, value.into())));
        write.expects.is_none_or(|expected| expected == version)
            && holder.is_none_or(|holder| *holder == write.key())
    }
}

/// As [`RowWrite::key`], from a row's first columns.
fn key_of(row: &Row, width: usize) -> anyhow::Result<Vec<u8>> {
    let parts = (0..width)
        .map(|column| row.bytes(column))
        .collect::<anyhow::Result<Vec<_>>>()?;
    Ok(parts.join(&0))
}
