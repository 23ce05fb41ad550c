//! Connections that are kept for the next statement.
//!
//! sqlx's own pool pings each one that comes back, which doubles the cost of a read.

use super::connection::Connection;
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// Well below the time after which firewalls forget a connection.
pub const LONGEST_IDLE: Duration = Duration::from_secs(10);
/// Each connection lives for between half of this and all of it, so that they do not all end
/// together.
const LONGEST_LIFE: Duration = Duration::from_secs(600);
/// How long a kept connection may be silent before a new one is tried beside it.
const SILENCE: Duration = Duration::from_millis(500);

pub struct PooledConnection {
    pub connection: Connection,
    /// Of the primary that it leads to.
    pub generation: u64,
    life: Life,
}

#[derive(Clone, Copy)]
struct Life {
    ends_at: Instant,
    last_used: Instant,
}

impl Life {
    fn begin(now: Instant) -> Self {
        Self {
            ends_at: now + LONGEST_LIFE.mul_f64(0.5 + fastrand::f64() / 2.0),
            last_used: now,
        }
    }

    fn is_over(self, now: Instant) -> bool {
        now >= self.ends_at || now >= self.last_used + LONGEST_IDLE
    }
}

impl PooledConnection {
    pub fn new(connection: Connection, generation: u64) -> Self {
        Self {
            connection,
            generation,
            life: Life::begin(Instant::now()),
        }
    }

    fn is_retired(&self, generation: u64) -> bool {
        self.connection.is_postgres()
            && (self.life.is_over(Instant::now()) || self.generation != generation)
    }
}

#[derive(Default)]
pub struct Pool(Mutex<Vec<PooledConnection>>);

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<PooledConnection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Only for a connection whose last statement ended well.
    pub fn put_back(&self, mut connection: PooledConnection) {
        connection.life.last_used = Instant::now();
        self.idle().push(connection);
    }

    /// Closes the connections that are too old, have idled too long, or are of another generation.
    pub fn retire(&self, generation: u64) {
        for retired in self
            .idle()
            .extract_if(.., |kept| kept.is_retired(generation))
        {
            tokio::spawn(retired.connection.close());
        }
    }

    /// A connection that answered a moment ago, for a step that is not safe to repeat.
    pub fn take_proven(&self, generation: u64) -> Option<PooledConnection> {
        self.retire(generation);
        self.idle()
            .pop_if(|kept| kept.life.last_used.elapsed() < SILENCE)
    }

    pub fn clear(&self) {
        self.idle().clear();
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle());
        futures_util::future::join_all(idle.into_iter().map(|kept| kept.connection.close())).await;
    }

    /// Runs a step that is safe to repeat: `on_kept` with a kept connection, and `on_new` if that
    /// fails or is silent.
    ///
    /// A kept connection may have been closed by the server, or dropped without a word by a
    /// firewall. The others have then most likely gone the same way.
    pub async fn kept_or_new<
        T,
        E,
        K: Future<Output = Result<T, E>>,
        N: Future<Output = Result<T, E>>,
    >(
        &self,
        generation: u64,
        on_kept: impl FnOnce(PooledConnection) -> K,
        on_new: impl FnOnce() -> N,
    ) -> Result<T, E> {
        self.retire(generation);
        let Some(kept) = self.idle().pop() else {
            return Box::pin(on_new()).await;
        };
        let can_be_dropped = kept.connection.is_postgres();
        let mut kept = pin!(on_kept(kept));
        let prompt = if can_be_dropped {
            timeout(SILENCE, &mut kept).await.ok()
        } else {
            Some((&mut kept).await)
        };
        match prompt {
            Some(Ok(answer)) => return Ok(answer),
            Some(Err(_)) => {
                self.clear();
                return Box::pin(on_new()).await;
            }
            None => {}
        }
        let mut new = Box::pin(on_new());
        let outcome = tokio::select! {
            biased;
            outcome = &mut kept => match outcome {
                Ok(answer) => return Ok(answer),
                Err(_) => new.await,
            },
            outcome = &mut new => match outcome {
                Ok(answer) => Ok(answer),
                Err(error) => return kept.await.or(Err(error)),
            },
        };
        self.clear();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use countersign_test_servers::Postgres;
    use sqlx::{Connection as _, PgConnection};

    #[test]
    fn a_connection_that_is_always_in_use_still_retires() {
        let start = Instant::now();
        let life = Life::begin(start);
        let is_over_at = |age| {
            Life {
                last_used: start + age,
                ..life
            }
            .is_over(start + age)
        };
        assert!(!is_over_at(LONGEST_LIFE / 3));
        assert!(is_over_at(LONGEST_LIFE));
    }

    #[tokio::test]
    async fn a_kept_connection_that_never_answers_is_overtaken_by_a_new_one() {
        let Some(server) = Postgres::start().await else {
            return;
        };
        let pool = Pool::default();
        for _ in 0..2 {
            let connection = PgConnection::connect(&server.url()).await.unwrap();
            let connection = super::super::postgres::Postgres::new(connection, Default::default());
            pool.put_back(PooledConnection::new(Connection::Postgres(connection), 1));
        }
        let step = pool.kept_or_new(
            1,
            |_| std::future::pending(),
            || async { Ok::<_, ()>("new") },
        );
        assert_eq!(timeout(Duration::from_secs(60), step).await, Ok(Ok("new")));
        assert!(
            pool.idle().is_empty(),
            "the other has most likely been dropped too"
        );
    }
}
