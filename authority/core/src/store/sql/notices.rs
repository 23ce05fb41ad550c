//! LISTEN and NOTIFY. A notice only wakes a reader, who also polls, so losing one costs time and
//! nothing else.

use super::connection::Connection;
use super::{primary::Primary, signals::Signals};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// After this much silence the connection may be half open, and is replaced.
const SILENCE: Duration = Duration::from_secs(30);

/// A pooler passes no notice on, so behind one everybody is woken this often.
const POOLED_POLL: Duration = Duration::from_millis(50);

/// Other replicas hear of it when the transaction commits.
pub async fn send(connection: &mut Connection, ledger: bool, leases: bool) -> anyhow::Result<()> {
    match (ledger, leases) {
        (true, true) => {
            connection
                .script("NOTIFY countersign, 'ledger'; NOTIFY countersign, 'leases'")
                .await
        }
        (true, false) => connection.script("NOTIFY countersign, 'ledger'").await,
        (false, true) => connection.script("NOTIFY countersign, 'leases'").await,
        (false, false) => Ok(()),
    }
}

/// Never returns.
pub async fn listen(primary: &Primary, signals: &Signals) {
    while !primary.pooler.is_present() {
        let generation = primary.generation();
        tokio::select! {
            () = primary.moved_since(generation) => {}
            outcome = listen_once(primary.options(), signals) => if let Err(error) = outcome {
                tracing::debug!(%error, "not listening for notices; polling covers for them");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
    loop {
        sleep(POOLED_POLL).await;
        signals.ledger.send_replace(());
        signals.leases.send_replace(());
    }
}

async fn listen_once(options: &PgConnectOptions, signals: &Signals) -> anyhow::Result<()> {
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(Duration::from_secs(2));
    let mut listener = PgListener::connect_with(&pool.connect_lazy_with(options.clone())).await?;
    listener.eager_reconnect(false);
    timeout(Duration::from_secs(5), listener.listen("countersign")).await??;
    while let Ok(notice) = timeout(SILENCE, listener.try_recv()).await {
        let notice = notice?.ok_or_else(|| anyhow::anyhow!("the connection closed"))?;
        if notice.payload() == "leases" {
            &signals.leases
        } else {
            &signals.ledger
        }
        .send_replace(());
    }
    Ok(())
}
