//! Migrations. One that has been released is never edited.

use super::connection::Database;
use crate::rules::ledger::Ledger;
use anyhow::ensure;

const SQLITE: &[&str] = &[include_str!("../../../migrations/sqlite/0001.sql")];

pub async fn migrate(database: &Database) -> anyhow::Result<()> {
    let mut connection = database.connect().await?;
    connection.begin().await?;
    connection.script("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").await?;
    let applied = connection.query("SELECT version FROM migrations", &[]).await?.len();
    ensure!(
        applied <= SQLITE.len(),
        "the database has schema version {applied}, and this program knows only up to {}; upgrade the program",
        SQLITE.len()
    );
    for (migration, version) in SQLITE.iter().zip(1_u64..).skip(applied) {
        connection.script(migration).await?;
        connection.query("INSERT INTO migrations (version) VALUES (?)", &[version.into()]).await?;
    }
    if applied == 0 {
        connection
            .query("INSERT INTO state (id, body) VALUES (1, ?)", &[serde_json::to_vec(&Ledger::new())?.into()])
            .await?;
    }
    connection.commit().await?;
    connection.close().await;
    Ok(())
}
