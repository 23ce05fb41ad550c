//! Migrations. One that has been released is never edited.

use super::connection::Connection;
use crate::rules::ledger::Ledger;
use anyhow::{Context, ensure};

/// Each version, for SQLite and for PostgreSQL.
const MIGRATIONS: &[[&str; 2]] = &[
    [include_str!("../../../migrations/sqlite/0001.sql"), include_str!("../../../migrations/postgres/0001.sql")],
    [include_str!("../../../migrations/sqlite/0002.sql"), include_str!("../../../migrations/postgres/0002.sql")],
];

pub async fn migrate(connection: &mut Connection) -> anyhow::Result<()> {
    connection.begin().await?;
    if connection.is_postgres() {
        // Replicas that start together take turns. The number is "counters" in ASCII.
        connection
            .script("SET LOCAL lock_timeout = '10min'; SELECT pg_advisory_xact_lock(7165074649429406323)")
            .await?;
    }
    connection.script("CREATE TABLE IF NOT EXISTS countersign_schema (version BIGINT PRIMARY KEY)").await?;
    let versions =
        connection.query("SELECT version FROM countersign_schema ORDER BY version DESC LIMIT 1", &[]).await?;
    let applied = usize::try_from(versions.first().map_or(Ok(0), |row| row.int(0))?)?;
    ensure!(
        applied <= MIGRATIONS.len(),
        "the database has schema version {applied}, and this program knows only up to {}; upgrade the program",
        MIGRATIONS.len()
    );
    for (migration, version) in MIGRATIONS.iter().zip(1_u64..).skip(applied) {
        let ran = connection.script(migration[usize::from(connection.is_postgres())]).await;
        ran.with_context(|| format!("cannot make schema version {version}; Countersign needs a database of its own"))?;
        connection.query("INSERT INTO countersign_schema (version) VALUES (?)", &[version.into()]).await?;
    }
    if applied == 0 {
        connection
            .query("INSERT INTO state (id, body) VALUES (1, ?)", &[serde_json::to_vec(&Ledger::new())?.into()])
            .await?;
    }
    connection.commit().await
}
