//! Several authorities on one PostgreSQL, and a test's own way into their stores.

use crate::{Api, Authority, AuthorityBuilder, Postgres, Redis, SidecarBuilder, eventually};
use futures_util::future::join_all;
use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use std::ops::{Deref, DerefMut};
use std::time::Duration;
use tempfile::NamedTempFile;

/// What replicas share.
pub struct Stores {
    pub postgres: Postgres,
    pub redis: Option<Redis>,
    master_key: NamedTempFile,
}

impl Stores {
    pub async fn postgres() -> Option<Self> {
        Some(Self::on(Postgres::start().await?))
    }

    pub fn on(postgres: Postgres) -> Self {
        let master_key = NamedTempFile::new().unwrap();
        std::fs::write(
            &master_key,
            hex::encode(countersign_shared::ids::random::<32>()),
        )
        .unwrap();
        Self {
            postgres,
            redis: None,
            master_key,
        }
    }

    pub fn master_key_file(&self) -> &std::path::Path {
        self.master_key.path()
    }

    pub async fn with_redis() -> Option<Self> {
        Some(Self {
            redis: Some(Redis::start().await?),
            ..Self::postgres().await?
        })
    }

    /// An authority on these stores.
    pub fn authority(&self) -> AuthorityBuilder {
        self.authority_via(&self.postgres.url(), self.redis.as_ref().map(Redis::url))
    }

    /// The same through other URLs, such as those of proxies.
    pub fn authority_via(&self, database_url: &str, redis_url: Option<String>) -> AuthorityBuilder {
        let builder = Authority::builder().flag("--master-key-file", self.master_key.path());
        redis_url
            .into_iter()
            .fold(builder.flag("--database-url", database_url), |all, url| {
                all.flag("--redis-url", url)
            })
    }

    pub async fn sql(&self) -> Sql {
        Sql::open(&self.postgres).await
    }
}

/// Authorities that share a store.
pub struct Replicas {
    all: Vec<Authority>,
    admin_key: String,
}

impl Replicas {
    /// Starts `count` alike, all at once, on an empty store.
    pub async fn start(builder: AuthorityBuilder, count: usize) -> Self {
        Self::of(vec![builder; count]).await
    }

    pub async fn of(builders: impl IntoIterator<Item = AuthorityBuilder>) -> Self {
        let all = join_all(builders.into_iter().map(AuthorityBuilder::start)).await;
        let first = all.iter().find(|replica| replica.admin_key_file().exists());
        Self {
            admin_key: first.expect("a replica that has admin.key").admin_key(),
            all,
        }
    }

    /// A new connection to one of them, with the admin key. Numbers wrap around.
    pub fn admin(&self, replica: usize) -> Api {
        self.all[replica % self.all.len()].api(&self.admin_key)
    }

    /// A sidecar that knows only this replica.
    pub fn sidecar(&self, replica: usize) -> SidecarBuilder {
        SidecarBuilder::new(self.all[replica].url(), &self.admin_key)
    }
}

impl Deref for Replicas {
    type Target = [Authority];

    fn deref(&self) -> &[Authority] {
        &self.all
    }
}

impl DerefMut for Replicas {
    fn deref_mut(&mut self) -> &mut [Authority] {
        &mut self.all
    }
}

/// A connection to PostgreSQL. The locks that it takes last as long as it does.
pub struct Sql(PgConnection);

impl Sql {
    pub async fn open(postgres: &Postgres) -> Self {
        Self(PgConnection::connect(&postgres.url()).await.unwrap())
    }

    pub async fn run(&mut self, statements: &str) {
        sqlx::raw_sql(AssertSqlSafe(statements))
            .execute(&mut self.0)
            .await
            .unwrap();
    }

    /// `from` is a table, and perhaps a `WHERE`.
    pub async fn count(&mut self, from: &str) -> i64 {
        self.number(&format!("SELECT count(*) FROM {from}")).await
    }

    /// The query gives one `bigint`.
    pub async fn number(&mut self, query: &str) -> i64 {
        sqlx::query_scalar(AssertSqlSafe(query))
            .fetch_one(&mut self.0)
            .await
            .unwrap()
    }

    /// Waits until a standby is receiving this server's commits.
    pub async fn has_a_standby(&mut self) {
        eventually("a standby", async || {
            self.count("pg_stat_replication WHERE state = 'streaming'")
                .await
                > 0
        })
        .await;
    }

    /// Waits until this many connections are waiting for a lock.
    pub async fn blocks(&mut self, count: i64) {
        eventually("others to wait for a lock", async || {
            self.count("pg_locks WHERE NOT granted").await >= count
        })
        .await;
    }
}

/// A planned switchover, which loses nothing. The two change places, and the new standby applies
/// commits `lag` late.
pub async fn switch_over(primary: &mut Postgres, standby: &mut Postgres, lag: Duration) {
    Sql::open(primary).await.has_a_standby().await;
    primary.stop().await;
    standby.promote().await;
    primary.follow(standby, lag).await;
    std::mem::swap(primary, standby);
}

/// Sends one command, of words separated by spaces, to the Redis at `url`.
pub async fn ask_redis<T: FromRedisValue>(url: &str, command: &str) -> RedisResult<T> {
    let patience = Some(crate::PATIENCE);
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(patience)
        .set_response_timeout(patience);
    let mut connection = redis::Client::open(url)?
        .get_multiplexed_async_connection_with_config(&config)
        .await?;
    redis::Cmd::new()
        .arg(Vec::from_iter(command.split(' ')))
        .query_async(&mut connection)
        .await
}
