//! Tables that a layer above the core describes, so that their rows commit together with log
//! entries and events.

use super::Value;

/// Besides these columns it has `version`, which every write changes.
#[derive(Debug)]
pub struct Table {
    pub name: &'static str,
    /// The columns of its primary key. They are text.
    pub key: &'static [&'static str],
    pub columns: &'static [Column],
    /// The place in `columns` of a text that no two rows may share.
    pub unique: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub enum Column {
    Text(&'static str),
    Integer(&'static str),
}

impl Column {
    pub fn name(self) -> &'static str {
        let (Self::Text(name) | Self::Integer(name)) = self;
        name
    }
}

impl Table {
    /// The key's columns, the others, and `version`.
    pub fn all_columns(&self) -> Vec<Column> {
        let key = self.key.iter().map(|name| Column::Text(name));
        key.chain(self.columns.iter().copied())
            .chain([Column::Integer("version")])
            .collect()
    }

    /// [`Self::all_columns`], as a `SELECT` names them.
    pub fn select_list(&self) -> String {
        select_list(&self.all_columns())
    }

    pub fn put(&'static self, key: &[&str], values: Vec<Value>) -> RowWrite {
        RowWrite {
            values: Some(values),
            ..self.delete(key)
        }
    }

    pub fn delete(&'static self, key: &[&str]) -> RowWrite {
        RowWrite {
            table: self,
            key: key.iter().map(|part| (*part).into()).collect(),
            values: None,
            expects: None,
        }
    }
}

pub(super) fn select_list(columns: &[Column]) -> String {
    let select = |column: &Column| match column {
        Column::Text(name) => format!("countersign_bytes({name})"),
        Column::Integer(name) => (*name).into(),
    };
    columns.iter().map(select).collect::<Vec<_>>().join(", ")
}

/// It conflicts if another row has its unique value.
#[derive(Clone, Debug)]
pub struct RowWrite {
    pub(super) table: &'static Table,
    pub(super) key: Vec<String>,
    /// One for each of the table's `columns`. `None` deletes.
    pub(super) values: Option<Vec<Value>>,
    pub(super) expects: Option<u64>,
}

impl RowWrite {
    /// Makes it conflict unless the stored version is this one. Zero stands for no row.
    pub fn expecting(self, version: u64) -> Self {
        Self {
            expects: Some(version),
            ..self
        }
    }

    /// The parts of its key, joined by NULs.
    pub(super) fn key(&self) -> Vec<u8> {
        self.key.join("\0").into()
    }

    pub(super) fn unique_value(&self) -> Option<&[u8]> {
        match self.values.as_ref()?.get(self.table.unique?)? {
            Value::Bytes(text) => text.as_deref(),
            Value::Int(_) => None,
        }
    }

    pub(super) fn has_nul(&self) -> bool {
        let has_nul =
            |value: &Value| matches!(value, Value::Bytes(Some(text)) if text.contains(&0));
        self.key.iter().any(|part| part.contains('\0')) || self.values.iter().flatten().any(has_nul)
    }
}
