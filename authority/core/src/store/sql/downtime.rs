//! While a store was closed its clock may have been set, with no replica there to see the step.
//!
//! So against SQLite's leases only the time that the machine's uptime vouches for counts: all of it
//! on the same boot, and after a reboot the time since that. Where the uptime cannot tell, the
//! clock may also have gone back.

use super::connection::Connection;
use super::value::Value;
use super::{database::Database, state};
use crate::rules::{
    clocks::{LEAST_STEP, Reading},
    ledger::Ledger,
};
use countersign_shared::{clock::Time, process};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Boot {
    id: String,
    /// The steady time at which the uptime was zero.
    began: i64,
}

pub async fn account_for(database: &Database, connection: &mut Connection) -> anyhow::Result<()> {
    if database.clock.is_frozen() {
        return Ok(());
    }
    connection.begin().await?;
    let state::State { ledger, reading } = database.lock_state(connection).await?;
    let mut ledger = (*ledger).clone();
    match process::boot_id().ok().filter(|_| !database.is_postgres()) {
        Some(id) => go_by_uptime(connection, &mut ledger, reading, id).await?,
        None => ledger.horizon.distrust_dates(),
    }
    state::write(connection, &ledger).await?;
    connection.commit().await
}

async fn go_by_uptime(
    connection: &mut Connection,
    ledger: &mut Ledger,
    reading: Reading,
    id: String,
) -> anyhow::Result<()> {
    let began = |ledger: &Ledger| ledger.lease_clock.steady_time(reading.own) - reading.answered;

    let stored = connection.query("SELECT boot FROM state", &[]).await?;
    let last = stored
        .first()
        .map(|row| row.optional_bytes(0))
        .transpose()?
        .flatten();
    let step = match last.and_then(|last| serde_json::from_slice::<Boot>(last).ok()) {
        Some(last) if last.id == id => began(ledger) - last.began,
        _ => {
            ledger.horizon.distrust_dates();
            let renewed = connection
                .query(
                    "SELECT expires_at - duration FROM countersign_cohorts ORDER BY 1 DESC LIMIT 1",
                    &[],
                )
                .await?;
            let renewed_at = renewed.first().map(|row| row.int(0)).transpose()?.map(Time);
            let booted_at = ledger.lease_clock.lease_time(reading.own).0 - reading.answered;
            renewed_at.map_or(0, |renewed_at| (booted_at - renewed_at.0).max(0))
        }
    };
    if step.unsigned_abs() as f64 > LEAST_STEP {
        ledger.record_step(step);
        super::leases::shorten(connection, ledger.lease_clock.lease_time(reading.own)).await?;
    }
    let boot = serde_json::to_vec(&Boot {
        id,
        began: began(ledger),
    })?;
    connection
        .query("UPDATE state SET boot = ?", &[Value::from(boot)])
        .await?;
    Ok(())
}
