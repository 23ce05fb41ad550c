//! The sidecar's metrics. `docs/telemetry.md` lists them for users.

use crate::mirror::Mirror;
use countersign_shared::metrics::{Operation, Page, Tally};
use countersign_shared::traces::Span;
use http::HeaderMap;

pub static DECISIONS: Tally<2> = Tally::new(["front", "outcome"]);
pub static CACHE_LOOKUPS: Tally<1> = Tally::new(["result"]);
pub static UPSTREAM: Tally<1> = Tally::new(["outcome"]);

/// Times a front end's decision on the request that has these headers.
pub fn decision(front: &'static str, headers: &HeaderMap) -> Operation<'static, 2> {
    DECISIONS.start([front, ""], Span::server(front, headers))
}

pub fn text(mirror: &Mirror) -> String {
    ["hit", "miss"]
        .into_iter()
        .for_each(|result| CACHE_LOOKUPS.add([result], 0));
    let mut page = Page::default();
    let name = |name| format!("countersign_sidecar_{name}");
    page.gauges(
        &name("build_info"),
        "The version.",
        ["version"],
        [([env!("CARGO_PKG_VERSION").into()], 1.0)],
    );
    page.gauge(
        &name("ready"),
        "Whether it can prove that it is current.",
        mirror.now_if_current().is_ok().into(),
    );
    page.operations(
        &name("decisions_total"),
        &name("decision_duration_seconds"),
        "Decisions",
        &DECISIONS,
    );
    page.operations(
        &name("upstream_requests_total"),
        &name("upstream_duration_seconds"),
        "Proxied requests",
        &UPSTREAM,
    );
    page.counters(
        &name("cache_lookups_total"),
        "Tokens looked for in the cache.",
        &CACHE_LOOKUPS,
    );
    let (entries, bytes) = mirror.cache.size();
    page.gauge(
        &name("cache_entries"),
        "Tokens in the cache.",
        entries as f64,
    );
    page.gauge(
        &name("cache_bytes"),
        "What they count for against --cache-size.",
        bytes as f64,
    );
    page.gauge(
        &name("revocations"),
        "Revocations in memory.",
        mirror.revocations() as f64,
    );
    page.gauge(
        &name("revision"),
        "The revision of the log that has been applied.",
        mirror.revision() as f64,
    );
    if let Some((staleness, most)) = mirror.staleness() {
        page.gauge(
            &name("staleness_seconds"),
            "Time since it last proved itself current.",
            staleness.as_secs_f64(),
        );
        page.gauge(
            &name("max_staleness_seconds"),
            "The staleness at which it refuses everything.",
            most.as_secs_f64(),
        );
    }
    page.text()
}
