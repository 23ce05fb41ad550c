//! Random calls, made on an authority and on a simple model of it, must come out the same.

mod driver;
mod rules;

use crate::prelude::*;

const SEEDS: u64 = 3;
const STEPS: usize = 200;

/// Runs the histories on a store of the builder's choice. It sets the builder's configuration and
/// clock.
pub async fn agrees_with_the_model(builder: AuthorityBuilder) {
    let clock = frozen_clock();
    let authority = builder.config(rules::config()).clock(&clock).start().await;
    let sidecar = Sidecar::builder(&authority)
        .flag("--max-staleness", "7d")
        .clock(&clock)
        .start()
        .await;
    let mut seen = std::collections::HashSet::new();
    for seed in 0..SEEDS {
        let mut driver = driver::Driver::new(seed, authority.admin(), &clock);
        for step in 1..=STEPS {
            driver.step().await;
            if step % 25 == 0 {
                driver.compare_tokens(&sidecar).await;
            }
        }
        seen.extend(driver.refusals.drain());
    }
    use Reason::{
        DeviceMismatch, DeviceOccupied, SessionExpired, SessionLimit, SubjectDisabled, TokenReused,
    };
    for reason in [
        DeviceMismatch,
        DeviceOccupied,
        SessionExpired,
        SessionLimit,
        SubjectDisabled,
        TokenReused,
    ] {
        assert!(seen.contains(&reason), "no history reached {reason}");
    }
}

#[tokio::test]
async fn random_logins_refreshes_revocations_and_clock_moves_agree_with_the_model() {
    agrees_with_the_model(Authority::builder()).await;
}

#[tokio::test]
async fn postgres_agrees_with_the_model() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    agrees_with_the_model(stores.authority()).await;
}

#[tokio::test]
async fn redis_agrees_with_the_model() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    agrees_with_the_model(stores.authority()).await;
}
