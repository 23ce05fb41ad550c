//! A Redis master and its replica, under a Sentinel.

use crate::{Redis, eventually};
use redis::{AsyncConnectionConfig, FromRedisValue, InfoDict, RedisResult};

const NAME: &str = "main";

pub struct RedisGroup {
    // First, so that it ends before the ports that it watches are given up.
    sentinel: Redis,
    master: Redis,
    standby: Redis,
}

async fn ask<T: FromRedisValue>(server: &Redis, words: &[&str]) -> RedisResult<T> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    let client = redis::Client::open(server.url())?;
    let mut connection = client
        .get_multiplexed_async_connection_with_config(&config)
        .await?;
    redis::cmd(words[0])
        .arg(&words[1..])
        .query_async(&mut connection)
        .await
}

fn following(master: &Redis) -> String {
    format!("replicaof 127.0.0.1 {}", master.address().port())
}

impl RedisGroup {
    pub async fn start() -> Option<Self> {
        let master = Redis::start().await?;
        let standby = Redis::with(&following(&master)).await?;
        Self::replicating(&standby).await;
        // It never fails over unasked. On a busy machine that would lose writes with no record in
        // the history.
        let config = format!(
            "sentinel monitor {NAME} 127.0.0.1 {} 1\nsentinel down-after-milliseconds {NAME} 3600000",
            master.address().port()
        );
        Some(Self {
            sentinel: Redis::with(&config).await?,
            master,
            standby,
        })
    }

    async fn replicating(standby: &Redis) {
        let is_up = |info: InfoDict| {
            info.get::<String>("master_link_status")
                .is_some_and(|status| status == "up")
        };
        eventually("Redis to replicate", async || {
            ask(standby, &["INFO", "replication"])
                .await
                .is_ok_and(is_up)
        })
        .await;
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/{NAME}", self.sentinel.address())
    }

    pub async fn empty(&self) {
        for command in [&["FLUSHALL"][..], &["SCRIPT", "FLUSH"]] {
            ask::<()>(&self.master, command).await.unwrap();
        }
    }

    /// A master that is not killed first takes writes after its standby has left it, and those are
    /// rolled back.
    pub async fn fail_over(&mut self, kill_first: bool) {
        if kill_first {
            self.master.kill();
        }
        // It declines until it has heard from the standby.
        let order = async || {
            ask::<()>(&self.sentinel, &["SENTINEL", "failover", NAME])
                .await
                .is_ok()
        };
        eventually("the Sentinel to begin a failover", order).await;
        eventually("the Sentinel to name the new master", async || {
            let named = ask::<(String, u16)>(
                &self.sentinel,
                &["SENTINEL", "get-master-addr-by-name", NAME],
            )
            .await;
            named.unwrap().1 == self.standby.address().port()
        })
        .await;
        std::mem::swap(&mut self.master, &mut self.standby);
        self.standby.kill();
        // Were it to start as a master, it could take writes after the loss is on record as over.
        let (port, role) = (self.standby.address().port(), following(&self.master));
        let config =
            format!("bind 127.0.0.1\nport {port}\nsave \"\"\nrepl-diskless-sync-delay 0\n{role}\n");
        std::fs::write(self.standby.dir().join("redis.conf"), config).unwrap();
        self.standby.restart().await;
        Self::replicating(&self.standby).await;
    }
}
