//! One connection to either database. Statements are written once, with `?` for each value.

use super::{sqlite::Sqlite, value::Value};
use anyhow::{Context, bail};
use sqlx::{AssertSqlSafe, Connection as _, PgConnection, Row as _, postgres::PgRow};

/// The most rows in one statement.
const CHUNK: usize = 256;

/// A replica that freezes or is cut off while it holds the lock loses it after the first timeout. A
/// server that would acknowledge a commit before it is on disk is overruled.
const BEGIN_POSTGRES: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL idle_in_transaction_session_timeout = '3s'; SET LOCAL lock_timeout = '5s'; \
    SET LOCAL statement_timeout = 0; \
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

pub enum Row {
    Sqlite(Vec<Value>),
    Postgres(PgRow),
}

pub enum Connection {
    Sqlite(Sqlite),
    Postgres(PgConnection),
}

impl Row {
    pub fn int(&self, column: usize) -> anyhow::Result<i64> {
        match self {
            Self::Postgres(row) => Ok(row.try_get(column)?),
            Self::Sqlite(row) => match row.get(column) {
                Some(Value::Int(number)) => Ok(*number),
                _ => bail!("column {column} is not an integer"),
            },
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
        match self {
            Self::Postgres(row) => Ok(row.try_get(column)?),
            Self::Sqlite(row) => match row.get(column) {
                Some(Value::Bytes(bytes)) => Ok(bytes.as_deref()),
                _ => bail!("column {column} is not bytes"),
            },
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
                return Ok(connection
                    .run()
                    .await?
                    .into_iter()
                    .map(Row::Sqlite)
                    .collect());
            }
        };
        let mut rows = Vec::new();
        for (sql, values) in statements {
            let query = values.iter().fold(
                sqlx::query(AssertSqlSafe(numbered(&sql))),
                |query, value| match value {
                    Value::Int(number) => query.bind(*number),
                    Value::Bytes(bytes) => query.bind(bytes.as_deref()),
                },
            );
            rows.extend(
                query
                    .fetch_all(&mut *connection)
                    .await?
                    .into_iter()
                    .map(Row::Postgres),
            );
        }
        Ok(rows)
    }

    /// Runs statements that take no values.
    pub async fn script(&mut self, sql: &'static str) -> anyhow::Result<()> {
        match self {
            Self::Sqlite(connection) => connection.script(sql).await,
            Self::Postgres(connection) => {
                Ok(sqlx::raw_sql(sql).execute(connection).await.map(drop)?)
            }
        }
    }

    pub async fn begin(&mut self) -> anyhow::Result<()> {
        let Self::Sqlite(connection) = self else {
            return self.script(BEGIN_POSTGRES).await;
        };
        connection.queue("BEGIN IMMEDIATE".into(), Vec::new());
        Ok(())
    }

    pub async fn commit(&mut self) -> anyhow::Result<()> {
        self.query("COMMIT", &[]).await.map(drop)
    }

    pub async fn close(self) {
        let closing = async {
            match self {
                Self::Sqlite(connection) => connection.close().await,
                Self::Postgres(connection) => drop(connection.close().await),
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

/// `?` becomes `$1`, `$2` and so on.
fn numbered(sql: &str) -> String {
    use std::fmt::Write;
    let mut parts = sql.split('?');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for (part, number) in parts.zip(1..) {
        let _ = write!(text, "${number}{part}");
    }
    text
}
