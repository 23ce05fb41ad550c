//! Opens the stores that the flags name, and refuses a change of store that would sign everyone out
//! unasked.

use crate::server::data_dir::DataDir;
use crate::server::flags::{DatabaseFlags, RedisFlags, ServeFlags};
use anyhow::{Context, bail, ensure};
use countersign_core::model::RedisHome;
use countersign_core::store::{
    self, Change, LedgerStep, Masters, RedisAddress, RedisLink, RedisSessions, SessionStore,
    SqlStore, Store,
};
use countersign_shared::{clock::Clock, ids, text};
use std::{fs::File, path::PathBuf, sync::Arc};

const GO_AHEAD: &str = "or add --switch-store to this one start to go ahead";

pub struct Stores {
    pub store: Arc<dyn Store>,
    pub sessions: Arc<dyn SessionStore>,
    /// Starts the sessions' keys, if they are in Redis.
    pub namespace: Option<String>,
    /// The database is another than at the last start, so sidecars may hold leases that it does not
    /// know.
    pub is_switched: bool,
}

pub async fn postgres(
    flags: &DatabaseFlags,
    clock: Clock,
    masters: Masters<'_>,
) -> anyhow::Result<Option<SqlStore>> {
    let Some(url) = &flags.database_url else {
        ensure!(
            flags.database_password_file.is_none(),
            "--database-password-file needs --database-url"
        );
        return Ok(None);
    };
    let password = flags
        .database_password_file
        .as_deref()
        .map(text::read_secret)
        .transpose()?;
    SqlStore::postgres(url, password.as_ref(), clock, masters)
        .await
        .context("cannot open PostgreSQL")
        .map(Some)
}

pub async fn sqlite(dir: &DataDir, clock: Clock, masters: Masters<'_>) -> anyhow::Result<SqlStore> {
    SqlStore::sqlite(&dir.database(), clock, masters)
        .await
        .with_context(|| format!("cannot open {}", dir.database().display()))
}

/// Keeps other processes off a SQLite store, until it is dropped.
pub fn lock(flags: &ServeFlags, dir: &DataDir) -> anyhow::Result<Option<File>> {
    flags
        .database
        .database_url
        .is_none()
        .then(|| dir.lock())
        .transpose()
}

pub async fn open(
    flags: &ServeFlags,
    dir: &DataDir,
    clock: &Clock,
    masters: &[String],
) -> anyhow::Result<Stores> {
    // Redis and the master keys come first, so that a start that must fail migrates nothing.
    let redis = match redis_address(&flags.redis)? {
        Some(address) => {
            let link = RedisLink::open(address.clone()).await;
            Some((
                link.with_context(|| format!("cannot use Redis at {}", address.place()))?,
                address,
            ))
        }
        None => None,
    };
    let was_postgres = dir.uses_postgres();
    let had_sqlite = dir.database().exists();
    let sql = match postgres(&flags.database, clock.clone(), Some(masters)).await? {
        Some(postgres) => postgres,
        None if was_postgres && !flags.switch_store => bail!(
            "this data directory was last used with PostgreSQL. Starting on SQLite would sign everyone out, and forget \
             the keys, clients and revocations that are there. Set --database-url, {GO_AHEAD}"
        ),
        None => sqlite(dir, clock.clone(), Some(masters)).await?,
    };
    let is_empty = sql.records("", "", 1).await?.is_empty();
    if flags.database.database_url.is_some() && !flags.switch_store {
        ensure!(
            was_postgres || !had_sqlite,
            "this data directory holds a SQLite store. Starting on PostgreSQL without it would sign everyone out, and \
             forget its keys, clients and revocations. Copy it with `countersign migrate`, {GO_AHEAD}"
        );
        ensure!(
            !was_postgres || !is_empty,
            "the database is empty, though this data directory was last used with one that was not. Starting would \
             sign everyone out, and make new keys. Check --database-url, {GO_AHEAD}"
        );
    }

    let is_switched = if flags.database.database_url.is_some() {
        if was_postgres { is_empty } else { had_sqlite }
    } else {
        was_postgres
    };
    let sql = Arc::new(sql);
    let Some((mut link, address)) = redis else {
        settle_sessions(&sql, None, flags).await?;
        return Ok(Stores {
            store: sql.clone(),
            sessions: sql,
            namespace: None,
            is_switched,
        });
    };
    let home = settle_sessions(&sql, Some((&address, &link)), flags)
        .await?
        .context("the sessions have no home")?;
    link.watch(home.marker()).await?;
    let sessions = Arc::new(RedisSessions::new(
        link,
        home.namespace(),
        sql.clone(),
        clock.clone(),
    ));
    Ok(Stores {
        store: sql,
        sessions,
        namespace: Some(home.namespace()),
        is_switched,
    })
}

pub fn redis_address(redis: &RedisFlags) -> anyhow::Result<Option<RedisAddress>> {
    let files = [
        &redis.redis_password_file,
        &redis.redis_sentinel_password_file,
        &redis.redis_ca_file,
    ];
    let Some(url) = &redis.redis_url else {
        ensure!(
            files.iter().all(|file| file.is_none()) && redis.redis_prefix.is_none(),
            "the --redis-* flags need --redis-url"
        );
        return Ok(None);
    };
    let secret = |file: &Option<PathBuf>| file.as_deref().map(text::read_secret).transpose();
    let roots = files[2].as_deref().map(text::read).transpose()?;
    RedisAddress::parse(
        url,
        secret(files[0])?,
        secret(files[1])?,
        roots.map(String::into_bytes),
    )
    .map(Some)
}

/// Records where sessions live, if that is not where they lived before.
async fn settle_sessions(
    sql: &SqlStore,
    redis: Option<(&RedisAddress, &RedisLink)>,
    flags: &ServeFlags,
) -> anyhow::Result<Option<RedisHome>> {
    loop {
        let old = sql.head().await?.ledger.redis.clone();
        let new = redis.map(|(address, _)| RedisHome {
            prefix: flags
                .redis
                .redis_prefix
                .clone()
                .unwrap_or_else(|| "countersign:".into()),
            // A new one for each stay in Redis, so that the sessions of an earlier stay do not come
            // back.
            epoch: hex::encode(ids::random::<4>()),
            place: address.place(),
        });
        let is_same = match (&old, &new, redis) {
            (None, None, _) => true,
            (Some(old), Some(new), Some((_, link))) if old.prefix == new.prefix => {
                // Replicas may know one server by different addresses.
                let is_marked = link.has(&old.marker()).await?;
                if !is_marked && old.place == new.place {
                    tracing::warn!(
                        "Redis holds none of this authority's data; any sessions that it held cannot be refreshed"
                    );
                }
                is_marked || old.place == new.place
            }
            _ => false,
        };
        if is_same {
            return Ok(old);
        }
        let describe = |home: &Option<RedisHome>| match home {
            Some(home) => format!("Redis at {} under the prefix {:?}", home.place, home.prefix),
            None => "the SQL database".into(),
        };
        let from = describe(&old);
        let to = describe(&new);
        if old.is_some() || sql.has_sessions().await? {
            ensure!(
                flags.switch_store,
                "sessions were last kept in {from}. Keeping them in {to} would sign everyone out: no refresh token \
                 would work, though access tokens would until they expire. Put the settings back, {GO_AHEAD}"
            );
            tracing::warn!(
                from,
                to,
                "switching the session store; everyone must sign in again"
            );
        }
        if let (Some(home), Some((_, link))) = (&new, redis) {
            // Before the commit, so that a replica that starts beside this one finds it.
            link.mark(&home.marker()).await?;
        }
        match sql
            .commit(Change {
                ledger: Some(LedgerStep::MoveSessions {
                    from: old,
                    to: new.clone(),
                }),
                ..Change::default()
            })
            .await
        {
            Ok(_) => return Ok(new),
            Err(store::Error::Conflict) => {}
            Err(error) => return Err(error.into()),
        }
    }
}
