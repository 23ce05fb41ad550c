//! Keeps foreign issuers' keys fresh. The last good set is in the store, where every replica and restart finds it.

mod discovery;

use super::{Core, Result, retrying};
use crate::config::{Issuer, KeySource};
use crate::fetch::Fetcher;
use crate::model::{NewEntry, TokensEnd};
use crate::rules::horizon::MARGIN;
use crate::secrets::foreign;
use crate::store::{self, Change, LedgerStep, RecordWrite, Store};
use countersign_proto::v1 as pb;
use countersign_shared::reason::Reason;
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The least time between two fetches from one issuer, by one replica.
const COOL_DOWN: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The longest that an issuer's `exp` can make an entry last.
const FARTHEST: Duration = Duration::from_secs(50 * 366 * 86_400);

/// An issuer whose keys are at a URL.
pub struct Feed {
    issuer: Issuer,
    fetcher: Fetcher,
    /// A sidecar has met a key that it lacks.
    wanted: AtomicBool,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Fetched {
    url: String,
    /// The `kid`, algorithm and JWK of each.
    keys: Vec<(String, String, String)>,
    /// The `issuer` member of each.
    #[serde(default)]
    key_issuers: Vec<String>,
}

impl Fetched {
    fn new(url: &str, keys: Vec<foreign::Key>) -> Self {
        let split = |foreign::Key { sent, issuer }| ((sent.kid, sent.algorithm, sent.jwk), issuer);
        let (keys, key_issuers) = keys.into_iter().map(split).unzip();
        Self { url: url.into(), keys, key_issuers }
    }

    fn into_keys(self) -> impl Iterator<Item = foreign::Key> {
        let issuers = self.key_issuers.into_iter().chain(std::iter::repeat(String::new()));
        self.keys.into_iter().zip(issuers).map(|((kid, algorithm, jwk), issuer)| foreign::Key {
            sent: pb::VerificationKey { kid, algorithm, jwk, ..Default::default() },
            issuer,
        })
    }
}

fn record(realm: &str) -> String {
    format!("issuer/{realm}")
}

pub fn feeds(issuers: &[Issuer]) -> anyhow::Result<Vec<Feed>> {
    let fetched = issuers.iter().filter(|issuer| issuer.url().is_some());
    let feed = |issuer: &Issuer| {
        let fetcher = Fetcher::new(issuer.ca_file.as_deref(), issuer.bearer_token_file.as_deref())?;
        Ok(Feed { issuer: issuer.clone(), fetcher, wanted: false.into() })
    };
    fetched.map(feed).collect()
}

/// Adds the stored keys to the issuers that are fetched from.
pub async fn add_fetched(store: &dyn Store, issuers: &[Issuer], sent: &mut [pb::ForeignIssuer]) -> store::Result<()> {
    for issuer in issuers {
        let Some(url) = issuer.url() else { continue };
        let stored = store.record(&record(&issuer.realm)).await?.map(|record| record.parse::<Fetched>()).transpose()?;
        let keys = stored.filter(|stored| stored.url == url).into_iter().flat_map(Fetched::into_keys);
        let allowed: Vec<_> = keys.filter(|key| issuer.algorithms.contains(&key.sent.algorithm)).collect();
        let spellings = sent.iter_mut().filter(|sent| sent.realm == issuer.realm);
        spellings.zip(foreign::with_keys(issuer, &allowed)).for_each(|(sent, whole)| *sent = whole);
    }
    Ok(())
}

impl Core {
    /// Never returns.
    pub(super) async fn follow_issuers(&self) {
        futures_util::future::join_all(self.feeds.iter().map(|feed| self.follow_issuer(feed))).await;
    }

    pub(super) fn want_issuer_keys(&self, realm: &str) {
        self.feeds.iter().filter(|feed| feed.issuer.realm == realm).for_each(|feed| feed.wanted.store(true, Relaxed));
    }

    async fn follow_issuer(&self, Feed { issuer, fetcher, wanted }: &Feed) {
        let Some(url) = issuer.url() else { return };
        let (realm, mut pause) = (&issuer.realm, COOL_DOWN);
        loop {
            let fetch = async {
                let jwks_url = match issuer.source() {
                    KeySource::Discovery(iss) => discovery::jwks_url(fetcher, issuer, iss).await?,
                    _ => url.into(),
                };
                let keys = foreign::usable(&fetcher.json(&jwks_url).await?, issuer)?;
                anyhow::Ok(self.save_issuer_keys(realm, &Fetched::new(url, keys)).await?)
            };
            let next = match fetch.await {
                Ok(()) => {
                    pause = COOL_DOWN;
                    issuer.fetch_every
                }
                Err(error) => {
                    tracing::warn!(realm, cause = ?format!("{error:#}"), "cannot fetch an issuer's keys; the last good ones stay");
                    let next = pause.min(issuer.fetch_every);
                    pause = next * 2;
                    next
                }
            };
            let due = Instant::now() + next;
            sleep(COOL_DOWN.min(next)).await;
            while Instant::now() < due
                && !(wanted.swap(false, Relaxed) | self.replica.view().keys.verifying.take_miss(realm))
            {
                sleep(LOOK_EVERY).await;
            }
        }
    }

    async fn save_issuer_keys(&self, realm: &str, fetched: &Fetched) -> Result<()> {
        retrying(|| async {
            let version = self.store.head().await?.ledger.config_version;
            if self
                .store
                .record(&record(realm))
                .await?
                .is_some_and(|stored| stored.parse::<Fetched>().is_ok_and(|old| old == *fetched))
            {
                return Ok(());
            }
            let (records, ledger) =
                (vec![RecordWrite::put(record(realm), fetched)], Some(LedgerStep::Reconfigure(version)));
            self.store.commit(Change { records, ledger, ..Change::default() }).await?;
            tracing::info!(realm, keys = fetched.keys.len(), "an issuer's keys changed");
            Ok(())
        })
        .await
    }

    /// Refuses what makes sense only for tokens and sessions of our own.
    pub(super) fn require_own_realm(&self, realm: &str) -> Result<()> {
        match self.config.issuer(realm) {
            Some(_) => Err(Reason::FailedPrecondition.because(format!(
                "the realm `{realm}` belongs to a foreign issuer; its tokens can only be revoked, by token, id or subject"
            ))),
            None => Ok(()),
        }
    }

    /// Makes an entry last as long as the realm's tokens can, be they ours or a foreign issuer's.
    pub(super) async fn fit_to_realm(&self, realm: &str, entry: NewEntry) -> Result<NewEntry> {
        let Some(issuer) = self.config.issuer(realm) else { return Ok(entry.in_realm(realm)) };
        let now = self.store.head().await?.clocks.latest;
        let by_terms = now + issuer.max_token_lifetime + self.config.clock_leeway + MARGIN;
        // A token that expires later than that is refused now, but will be good towards its end.
        let until = match entry.tokens_end {
            TokensEnd::At(expires) => expires.min(now + FARTHEST).max(by_terms),
            TokensEnd::After(_) | TokensEnd::Unknown => by_terms,
        };
        Ok(NewEntry { tokens_end: TokensEnd::At(until), sessions_until: Some(until), ..entry })
    }
}
