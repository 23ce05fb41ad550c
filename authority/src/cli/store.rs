//! `countersign backup`, `restore` and `migrate`.

use super::output;
use crate::server::data_dir::DataDir;
use crate::server::flags::DatabaseFlags;
use crate::server::open_stores;
use anyhow::{Context, bail, ensure};
use countersign_core::store::{self, Change, LedgerStep, SqlStore, Store};
use countersign_shared::clock::{Clock, Time};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{ffi::OsString, process::ExitCode};

/// Copy a SQLite store, which may be in use, to a file. The master key is not in the copy
#[derive(clap::Args)]
pub struct Backup {
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// A new file
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// A TOML file that sets these flags, such as the authority's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// Put a backup in place of a stopped authority's SQLite store, or make a restored PostgreSQL safe
/// to use
#[derive(clap::Args)]
pub struct Restore {
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A file that `countersign backup` wrote
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    #[command(flatten)]
    database: DatabaseFlags,
    /// A TOML file that sets these flags, such as the authority's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// Copy a stopped authority's SQLite store into an empty PostgreSQL database
#[derive(clap::Args)]
pub struct Migrate {
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    #[command(flatten)]
    database: DatabaseFlags,
    /// A TOML file that sets these flags, such as the authority's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// The data directory, which must hold the store that is in use.
pub fn existing(path: &Path) -> anyhow::Result<DataDir> {
    let dir = DataDir::at(path);
    ensure!(
        !dir.uses_postgres(),
        "{} was last used with PostgreSQL, so its SQLite store is not the live one",
        path.display()
    );
    ensure!(
        dir.database().exists(),
        "{} does not exist; check --data-dir",
        dir.database().display()
    );
    Ok(dir)
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    OsString::from_iter([path.as_os_str(), suffix.as_ref()]).into()
}

pub async fn backup(flags: Backup) -> anyhow::Result<ExitCode> {
    let dir = existing(&flags.data_dir)?;
    let out = &flags.out;
    ensure!(!out.exists(), "{} exists; name a new file", out.display());
    let unwritable = || format!("cannot write {}", out.display());
    let copy = tempfile::NamedTempFile::new_in(folder_of(out)).with_context(unwritable)?;
    store::copy_sqlite(&dir.database(), copy.path())
        .await
        .with_context(|| format!("cannot copy {}", dir.database().display()))?;
    copy.as_file().sync_all()?;
    copy.persist_noclobber(out).with_context(unwritable)?;
    File::open(folder_of(out))?.sync_all()?;
    output::print(format!(
        "Wrote {}. It opens only with the master key: keep a copy of that apart.\n",
        out.display()
    ))
}

pub async fn restore(flags: Restore) -> anyhow::Result<ExitCode> {
    let until = match (
        flags.from,
        flags.data_dir,
        flags.database.database_url.is_some(),
    ) {
        (Some(backup), Some(dir), false) => restore_sqlite(&backup, &DataDir::open(&dir)?).await?,
        (None, _, true) => {
            let store = open_stores::postgres(&flags.database, Clock::system(), None)
                .await?
                .context("no database is named")?;
            ensure!(
                !store.records("", "", 1).await?.is_empty(),
                "the database is empty; restore it with pg_restore first"
            );
            skip_revisions(store).await?
        }
        _ => bail!(
            "name --data-dir and --from to restore SQLite, or only --database-url after restoring PostgreSQL"
        ),
    };
    output::print(format!(
        "Restored. Revocations made after the backup are lost: repeat them. No revocation is confirmed before {until}.\n"
    ))
}

/// Returns the time from which revocations can be confirmed.
async fn skip_revisions(store: SqlStore) -> anyhow::Result<Time> {
    store
        .commit(Change {
            ledger: Some(LedgerStep::SkipRevisions(0)),
            ..Change::default()
        })
        .await?;
    let until = store.head().await?.ledger.unconfirmed_until;
    store.close().await;
    Ok(until)
}

async fn restore_sqlite(backup: &Path, dir: &DataDir) -> anyhow::Result<Time> {
    let _lock = dir.lock().context("stop the authority first")?;
    let live = dir.database();
    // Made ready beside the store and then moved, so that a bad backup or a crash leaves the store
    // as it was.
    let stage = tempfile::tempdir_in(folder_of(&live))?;
    let staged = stage.path().join("restored.db");
    store::private_file(&staged)?;
    let prepared = async {
        store::copy_sqlite(backup, &staged).await?;
        skip_revisions(SqlStore::sqlite(&staged, Clock::system(), None).await?).await
    };
    let until = prepared
        .await
        .with_context(|| format!("cannot restore {}", backup.display()))?;
    ensure!(
        !beside(&staged, "-wal").exists(),
        "SQLite did not close the restored store cleanly"
    );
    dir.give_to_owner(&staged)
        .with_context(|| format!("cannot give {} to its owner", live.display()))?;
    File::open(&staged)?.sync_all()?;

    let aside = live.exists().then(|| {
        beside(
            &live,
            &format!(".before-restore-{}", Clock::system().now().0),
        )
    });
    if let Some(aside) = &aside {
        // Opening and closing folds the WAL into the main file, which is then whole by itself. A
        // store that cannot be opened cannot be started on either.
        if let Ok(store) = SqlStore::sqlite(&live, Clock::system(), None).await {
            store.close().await;
        }
        fs::hard_link(&live, aside).or_else(|_| fs::copy(&live, aside).map(drop))?;
        if beside(&live, "-wal").exists() {
            fs::rename(beside(&live, "-wal"), beside(aside, "-wal"))?;
        }
    }
    // Side files of another database would damage this one.
    for suffix in ["-wal", "-shm"] {
        let _ = fs::remove_file(beside(&live, suffix));
    }
    fs::rename(&staged, &live)?;
    File::open(folder_of(&live))?.sync_all()?;
    if let Some(aside) = aside {
        output::print(format!("The store as it was is now {}.\n", aside.display()))?;
    }
    Ok(until)
}

pub async fn migrate(flags: Migrate) -> anyhow::Result<ExitCode> {
    let dir = existing(&flags.data_dir)?;
    let _lock = dir.lock().context("stop the authority first")?;
    let target = open_stores::postgres(&flags.database, Clock::system(), None)
        .await?
        .context("name the target with --database-url")?;
    let source = open_stores::sqlite(&dir, Clock::system(), None).await?;
    let mut shown = Instant::now();
    let progress = |table: &str, done, total| {
        if done == total || shown.elapsed() > Duration::from_secs(1) {
            eprintln!("{table}: {done} of {total} rows");
            shown = Instant::now();
        }
    };
    source
        .copy_into(&target, &countersign_accounts::TABLES, progress)
        .await
        .context("the store was not copied")?;
    dir.set_uses_postgres(true)?;
    let until = target.head().await?.ledger.unconfirmed_until;
    tokio::join!(source.close(), target.close());
    // Started again, it would bring back whatever is revoked from now on.
    fs::rename(dir.database(), beside(&dir.database(), ".migrated"))?;
    output::print(format!(
        "Copied. Start the authority with --database-url and the same master key. No revocation is confirmed before {until}.\n"
    ))
}
