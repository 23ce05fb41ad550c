//! The authority's metrics. `docs/telemetry.md` lists them for users.

use crate::api::REQUESTS;
use countersign_core::Core;
use countersign_core::model::{EventKind, Lease};
use countersign_core::store::{DROPPED_EVENTS, EVENTS, Head, OPERATIONS, SharedRead};
use countersign_shared::clock::Time;
use countersign_shared::metrics::Page;
use std::{cmp::Reverse, collections::HashMap, sync::Arc, time::Duration};

/// The most sidecars that get series of their own: those furthest behind.
const NAMED_SIDECARS: usize = 1000;
/// How long a scrape waits for the store, before it goes without what is read from there.
const STORE_WAIT: Duration = Duration::from_secs(2);

/// Scrapes that come together share one page, since anyone who can reach the port may ask.
pub struct Scraper {
    core: Arc<Core>,
    pages: SharedRead<String>,
}

impl Scraper {
    pub fn new(core: Arc<Core>) -> Arc<Self> {
        Arc::new(Self {
            core,
            pages: SharedRead::default(),
        })
    }

    pub async fn text(self: Arc<Self>) -> String {
        self.pages.get(|| text(&self.core)).await
    }
}

async fn text(core: &Core) -> String {
    // A series that first appears at 1 shows no increase.
    EventKind::NAMES
        .iter()
        .for_each(|kind| EVENTS.add([kind], 0));
    DROPPED_EVENTS.add([], 0);

    let mut page = Page::default();
    let snapshot = core.replica.snapshot();
    let now = core.clock.now();
    page.gauges(
        "countersign_build_info",
        "The version.",
        ["version"],
        [([env!("CARGO_PKG_VERSION").into()], 1.0)],
    );
    let is_ready = core.health.troubles().is_empty() && !core.health.unready.is_cancelled();
    page.gauge(
        "countersign_ready",
        "Whether /readyz would say so.",
        is_ready.into(),
    );
    clocks(&mut page, &core.replica.last_head());
    page.operations(
        "countersign_requests_total",
        "countersign_request_duration_seconds",
        "Calls",
        &REQUESTS,
    );
    let stores = core
        .health
        .stores()
        .into_iter()
        .map(|store| ([store.name.into()], store.trouble.is_none().into()));
    page.gauges(
        "countersign_store_up",
        "Whether the store answers.",
        ["store"],
        stores,
    );
    page.operations(
        "countersign_store_operations_total",
        "countersign_store_duration_seconds",
        "Store operations",
        &OPERATIONS,
    );
    page.counters(
        "countersign_audit_events_total",
        "Audit events that this replica has stored.",
        &EVENTS,
    );
    page.counters(
        "countersign_audit_events_dropped_total",
        "Events that could not be stored.",
        &DROPPED_EVENTS,
    );
    page.gauge(
        "countersign_log_revision",
        "The newest revision that it has read.",
        snapshot.head.revision as f64,
    );

    let ages = snapshot.keys.ring.sets.iter().filter_map(|set| {
        let audience = if set.purpose.is_for_id_tokens {
            "(ID-tokens)"
        } else {
            &set.purpose.audience
        };
        let labels = [
            set.purpose.algorithm.as_str().into(),
            audience.into(),
            set.purpose.realm.clone(),
        ];
        Some((
            labels,
            now.since(set.active.as_ref()?.activated_at?).as_secs_f64(),
        ))
    });
    page.gauges(
        "countersign_key_age_seconds",
        "How long the active key has been so.",
        ["algorithm", "audience", "realm"],
        ages,
    );
    let every = core.config.keys.rotate_every.as_secs_f64();
    page.gauge(
        "countersign_key_rotation_interval_seconds",
        "keys.rotate_every; 0 is never.",
        every,
    );

    if let Ok(Ok(leases)) =
        tokio::time::timeout(STORE_WAIT, core.store.leases_behind(u64::MAX)).await
    {
        sidecars(&mut page, &leases, snapshot.head.revision, now);
    }
    page.text()
}

fn clocks(page: &mut Page, head: &Head) {
    let skew = head.clocks.difference as f64 / 1000.0;
    page.gauge(
        "countersign_clock_skew_seconds",
        "How far the store's clock seems to be ahead.",
        skew,
    );
    let ahead = |time: Time| time.since(head.now).as_secs_f64();
    page.gauge(
        "countersign_floor_ahead_seconds",
        "How far the floor lies in the future.",
        ahead(head.ledger.forgotten_until),
    );
    let unconfirmed = ahead(head.ledger.unconfirmed_until);
    page.gauge(
        "countersign_unconfirmed_seconds",
        "Time until a revocation can be confirmed again.",
        unconfirmed,
    );
}

fn sidecars(page: &mut Page, leases: &[Lease], head: u64, now: Time) {
    page.gauge(
        "countersign_verifiers",
        "Sidecars that hold a lease, on any replica.",
        leases.len() as f64,
    );
    // Processes may share a name. The worst stands for them all.
    let mut by_name = HashMap::new();
    for lease in leases {
        let standing = (Reverse(head.saturating_sub(lease.acked)), lease.expires_at);
        let worst = by_name
            .entry(lease.watcher.name.as_str())
            .or_insert(standing);
        *worst = standing.min(*worst);
    }
    let mut worst: Vec<_> = by_name.into_iter().collect();
    worst.sort_unstable_by_key(|(name, (lag, _))| (*lag, *name));
    worst.truncate(NAMED_SIDECARS);
    let lags = worst
        .iter()
        .map(|(name, (Reverse(lag), _))| ([(*name).into()], *lag as f64));
    page.gauges(
        "countersign_verifier_lag_revisions",
        "Revisions that the sidecar has not acked.",
        ["verifier"],
        lags,
    );
    let left = worst
        .iter()
        .map(|(name, (_, end))| ([(*name).into()], end.since(now).as_secs_f64()));
    page.gauges(
        "countersign_verifier_lease_seconds",
        "Time until the sidecar's lease runs out.",
        ["verifier"],
        left,
    );
}
