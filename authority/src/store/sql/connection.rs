//! One connection to either database. Statements are written once, with `?` for each value.

use countersign_shared::{clock::Time, ids::SessionId, ids::Tag, revocation::Target};
use sqlx::{AssertSqlSafe, Connection as _, PgConnection, Row as _, SqliteConnection};
use sqlx::{postgres::PgRow, sqlite::SqliteRow};

/// The most rows in one statement.
const CHUNK: usize = 256;

/// A replica that freezes or is cut off while it holds the lock loses it after the first timeout. A server that
/// would acknowledge a commit before it is on disk is overruled.
const BEGIN_POSTGRES: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL idle_in_transaction_session_timeout = '3s'; SET LOCAL lock_timeout = '5s'; \
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

#[derive(Clone, Debug)]
pub enum Value {
    Int(i64),
    Bytes(Option<Vec<u8>>),
}

macro_rules! values {
    ($($name:ident: $type:ty => $value:expr,)*) => {
        $(impl From<$type> for Value {
            fn from($name: $type) -> Self {
                $value
            }
        })*
    };
}

values! {
    number: u64 => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    number: usize => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    time: Time => Self::Int(time.0),
    bytes: Vec<u8> => Self::Bytes(Some(bytes)),
    text: &str => text.as_bytes().to_vec().into(),
    id: SessionId => id.0.to_vec().into(),
    tag: Tag => tag.0.to_vec().into(),
    target: Target => target.0.to_vec().into(),
    target: Option<Target> => Self::Bytes(target.map(|target| target.0.to_vec())),
}

pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

pub enum Connection {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// The same expression for both variants.
macro_rules! either {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Self::Sqlite($inner) => $body,
            Self::Postgres($inner) => $body,
        }
    };
}

impl Row {
    pub fn int(&self, column: usize) -> anyhow::Result<i64> {
        Ok(either!(self, row => row.try_get(column)?))
    }

    pub fn bytes(&self, column: usize) -> anyhow::Result<&[u8]> {
        Ok(either!(self, row => row.try_get(column)?))
    }

    pub fn optional_bytes(&self, column: usize) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(either!(self, row => row.try_get(column)?))
    }
}

impl Connection {
    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    /// `sql` is always our own text; what callers send goes in `values`.
    pub async fn query(&mut self, sql: &str, values: &[Value]) -> anyhow::Result<Vec<Row>> {
        macro_rules! fetch {
            ($connection:expr, $sql:expr, $row:path) => {{
                let query = values.iter().fold(sqlx::query(AssertSqlSafe($sql)), |query, value| match value {
                    Value::Int(number) => query.bind(*number),
                    Value::Bytes(bytes) => query.bind(bytes.as_deref()),
                });
                query.fetch_all($connection).await?.into_iter().map($row).collect()
            }};
        }
        Ok(match self {
            Self::Sqlite(connection) => fetch!(connection, sql, Row::Sqlite),
            Self::Postgres(connection) => fetch!(connection, numbered(sql), Row::Postgres),
        })
    }

    /// Runs `sql` with its `{}` replaced by a list of `values`, or of tuples if `width` is above one.
    pub async fn query_many(&mut self, sql: &str, width: usize, mut values: &[Value]) -> anyhow::Result<Vec<Row>> {
        let tuple = if width == 1 { "?".into() } else { format!("({})", vec!["?"; width].join(",")) };
        let mut rows = Vec::new();
        while values.len() >= width {
            // Few distinct counts, so that statements stay prepared.
            let count = match values.len() / width {
                few @ ..=16 => few,
                many => 1 << many.min(CHUNK).ilog2(),
            };
            let (chunk, rest) = values.split_at(count * width);
            rows.extend(self.query(&sql.replacen("{}", &vec![tuple.as_str(); count].join(","), 1), chunk).await?);
            values = rest;
        }
        Ok(rows)
    }

    /// Runs statements that take no values.
    pub async fn script(&mut self, sql: &'static str) -> anyhow::Result<()> {
        either!(self, connection => sqlx::raw_sql(sql).execute(connection).await.map(drop)?);
        Ok(())
    }

    pub async fn begin(&mut self) -> anyhow::Result<()> {
        if self.is_postgres() {
            self.script(BEGIN_POSTGRES).await
        } else {
            self.query("BEGIN IMMEDIATE", &[]).await.map(drop)
        }
    }

    pub async fn commit(&mut self) -> anyhow::Result<()> {
        self.query("COMMIT", &[]).await.map(drop)
    }

    pub async fn close(self) {
        let closing = async { either!(self, connection => connection.close().await) };
        let _ = tokio::time::timeout(std::time::Duration::from_secs(5), closing).await;
    }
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
