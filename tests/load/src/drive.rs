//! Makes calls until a time or a count is reached, and times each.

use crate::grpc::{Connection, Server};
use anyhow::ensure;
use futures_util::future::try_join_all;
use std::cell::{Cell, RefCell};
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;
use std::{fmt, iter};
use tokio::time::{Instant, sleep_until, timeout};

/// How long the whole load may go without a reply.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Plan {
    /// Stop after this long, or at SIGTERM
    #[arg(long, required_unless_present = "count")]
    seconds: Option<u64>,
    /// Stop after this many calls
    #[arg(long)]
    count: Option<usize>,
    #[arg(long, default_value = "64")]
    connections: NonZeroUsize,
    /// Calls at once on each connection
    #[arg(long, default_value = "1")]
    in_flight: NonZeroUsize,
    /// Calls a second, in all [default: as many as are answered]
    #[arg(long)]
    rate: Option<NonZeroU32>,
}

impl Plan {
    /// Makes this many calls quickly: with many in flight, they share commits.
    pub fn fill(count: usize) -> Self {
        let many = NonZeroUsize::MIN.saturating_add(15);
        Self {
            seconds: None,
            count: Some(count),
            connections: many,
            in_flight: many,
            rate: None,
        }
    }

    /// `call` is given the call's number. Its first error ends the load.
    pub async fn drive(
        &self,
        server: &Server,
        call: impl AsyncFn(&mut Connection, usize) -> anyhow::Result<()>,
    ) -> anyhow::Result<Summary> {
        let connections =
            try_join_all((0..self.connections.get()).map(|_| server.connect())).await?;
        let stop = countersign_shared::process::stop_on_signal()?;
        let (start, begun, latencies) = (Instant::now(), Cell::new(0), RefCell::new(Vec::new()));
        let lane = async |mut connection: Connection| {
            while !stop.is_cancelled() {
                let number = begun.replace(begun.get() + 1);
                if self.is_over(number, start.elapsed()) {
                    break;
                }
                if let Some(rate) = self.rate {
                    sleep_until(start + Duration::from_secs(number as u64) / rate.get()).await;
                }
                let sent = Instant::now();
                call(&mut connection, number).await?;
                latencies.borrow_mut().push(sent.elapsed());
            }
            anyhow::Ok(())
        };
        let lanes = connections
            .into_iter()
            .flat_map(|connection| iter::repeat_n(connection, self.in_flight.get()));
        let mut lanes = try_join_all(lanes.map(lane));
        // One timer for all costs less than one for each call.
        let mut answered = 0;
        let outcome = loop {
            if let Ok(outcome) = timeout(PATIENCE, &mut lanes).await {
                break outcome;
            }
            let before = std::mem::replace(&mut answered, latencies.borrow().len());
            ensure!(answered > before, "the server has stopped answering");
        };
        outcome?;
        Summary::of(start.elapsed(), latencies.take())
    }

    fn is_over(&self, begun: usize, elapsed: Duration) -> bool {
        self.count.is_some_and(|count| begun >= count)
            || self.seconds.is_some_and(|limit| elapsed.as_secs() >= limit)
    }
}

/// Shown as one line of JSON.
pub struct Summary(serde_json::Value);

impl Summary {
    fn of(elapsed: Duration, mut latencies: Vec<Duration>) -> anyhow::Result<Self> {
        latencies.sort_unstable();
        ensure!(!latencies.is_empty(), "no call was made");
        // By nearest rank, so that a short run's p99 is its worst call.
        let millis = |percent: usize| {
            latencies[(latencies.len() * percent).div_ceil(100) - 1].as_micros() as f64 / 1e3
        };
        Ok(Self(serde_json::json!({
            "count": latencies.len(),
            "seconds": elapsed.as_secs_f64(),
            "p50_ms": millis(50),
            "p99_ms": millis(99),
            "max_ms": millis(100),
        })))
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
