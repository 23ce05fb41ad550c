//! One connection to either database. Statements are written once, with `?` for each value.

use super::postgres::{Argument, Postgres};
use super::{sqlite::Sqlite, value::Value};
use anyhow::{Context, bail};

/// The most rows in one statement.
const CHUNK: usize = 256;

pub struct Row(pub Vec<Value>);

pub enum Connection {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

impl Row {
    pub fn int(&self, column: usize) -> anyhow::Result<i64> {
        match self.0.get(column) {
            Some(Value::Int(number)) => Ok(*number),
            _ => bail!("column {column} is not an integer"),
        }
    }

    pub fn bytes(&self, column: usize) -> anyhow::Result<&[u8]> {
        self.optional_bytes(column)?
            .with_context(|| format!("column {column} is null"))
    }

    /// Of a column that was selected through `countersign_bytes`.
    pub fn text(&self, column: usize) -> anyhow::Result<&str> {
        Ok(str::from_utf8(self.bytes(column)?)?)
    }

    pub fn optional_bytes(&self, column: usize) -> anyhow::Result<Option<&[u8]>> {
        match self.0.get(column) {
            Some(Value::Bytes(bytes)) => Ok(bytes.as_deref()),
            _ => bail!("column {column} is not bytes"),
        }
    }
}

impl Connection {
    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// `sql` is always our own text; what callers send goes in `values`.
    pub async fn query(&mut self, sql: &str, values: &[Value]) -> anyhow::Result<Vec<Row>> {
        self.run(vec![(sql.into(), values)]).await
    }

    /// Runs `sql` with its `{}` replaced by a list of `values`, or after `VALUES` of tuples of
    /// `width`.
    pub async fn query_many(
        &mut self,
        sql: &str,
        width: usize,
        mut values: &[Value],
    ) -> anyhow::Result<Vec<Row>> {
        let mut statements = Vec::new();
        while values.len() >= width {
            // Few distinct counts, so that statements stay prepared.
            let count = match values.len() / width {
                few @ ..=16 => few,
                many => 1 << many.min(CHUNK).ilog2(),
            };
            let (chunk, rest) = values.split_at(count * width);
            statements.push((listing(sql, width, count), chunk));
            values = rest;
        }
        if statements.is_empty() {
            Ok(Vec::new())
        } else {
            self.run(statements).await
        }
    }

    /// Like [`Self::query_many`], within a transaction, for a statement that gives no rows. Its
    /// failure may show only at a later query or at the commit.
    pub async fn write(
        &mut self,
        sql: &str,
        width: usize,
        values: Vec<Value>,
    ) -> anyhow::Result<()> {
        match self {
            _ if values.is_empty() => {}
            // Row by row, which spares SQLite a journal for each statement.
            Self::Sqlite(connection) => connection.queue(listing(sql, width, 1), values),
            Self::Postgres(_) => drop(self.query_many(sql, width, &values).await?),
        }
        Ok(())
    }

    async fn run(&mut self, statements: Vec<(String, &[Value])>) -> anyhow::Result<Vec<Row>> {
        let connection = match self {
            Self::Postgres(connection) => connection,
            Self::Sqlite(connection) => {
                statements
                    .into_iter()
                    .for_each(|(sql, values)| connection.queue(sql, values.into()));
                return Ok(connection.run().await?.into_iter().map(Row).collect());
            }
        };
        let mut rows = Vec::new();
        for (sql, values) in statements {
            let arguments: Vec<_> = values.iter().map(Argument::One).collect();
            let found = connection.run(&sql, &arguments).await?;
            rows.extend(found.into_iter().map(Row));
        }
        Ok(rows)
    }

    /// Runs statements that take no values.
    pub async fn script(&mut self, sql: &'static str) -> anyhow::Result<()> {
        match self {
            Self::Sqlite(connection) => connection.script(sql).await,
            Self::Postgres(connection) => connection.script(sql).await,
        }
    }

    pub async fn begin(&mut self) -> anyhow::Result<()> {
        match self {
            Self::Sqlite(connection) => connection.queue("BEGIN IMMEDIATE".into(), Vec::new()),
            Self::Postgres(connection) => connection.begin().await?,
        }
        Ok(())
    }

    pub async fn commit(&mut self) -> anyhow::Result<()> {
        self.end("COMMIT").await
    }

    pub async fn roll_back(&mut self) -> anyhow::Result<()> {
        self.end("ROLLBACK").await
    }

    async fn end(&mut self, how: &'static str) -> anyhow::Result<()> {
        match self {
            Self::Sqlite(_) => self.query(how, &[]).await.map(drop),
            Self::Postgres(connection) => connection.end(how).await,
        }
    }

    pub async fn close(self) {
        let closing = async {
            match self {
                Self::Sqlite(connection) => connection.close().await,
                Self::Postgres(connection) => connection.close().await,
            }
        };
        let _ = tokio::time::timeout(std::time::Duration::from_secs(5), closing).await;
    }
}

fn listing(sql: &str, width: usize, count: usize) -> String {
    let tuple = if sql.contains("VALUES {}") {
        format!("({})", vec!["?"; width].join(","))
    } else {
        "?".into()
    };
    sql.replacen("{}", &vec![tuple.as_str(); count].join(","), 1)
}
