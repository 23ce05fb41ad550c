//! Applications whose `client_id` is the URL of a document that describes them.
//!
//! Only an authorization request fetches one, and nothing is stored until a user has allowed it.

use super::{Described, Outside, Source};
use crate::parameters::invalid;
use crate::{Application, Provider};
use countersign_accounts::OutsideApplications;
use countersign_core::fetch::{Fetcher, Reach};
use countersign_core::model::{Client, Digest, EventKind, Origin};
use countersign_core::store::{self, Change, RecordWrite};
use countersign_core::{Result, charge, rate_limit::ip_key};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{ids::Tag, limits, logging};
use serde_json::Value;
use std::{fmt::Display, time::Duration};
use tokio::sync::Semaphore;
use url::Url;

const CACHED: u64 = 1024;
const CACHED_FOR: Duration = Duration::from_secs(300);
const FETCHES: usize = 32;

pub(crate) struct Documents {
    fetcher: Fetcher,
    fetches: Semaphore,
    cache: moka::sync::Cache<String, Described>,
}

impl Documents {
    /// `None` unless they are turned on.
    pub fn new(settings: &OutsideApplications) -> anyhow::Result<Option<Self>> {
        if !settings.metadata_documents {
            return Ok(None);
        }
        let cache = moka::sync::Cache::builder()
            .max_capacity(CACHED)
            .time_to_live(CACHED_FOR);
        Ok(Some(Self {
            fetcher: Fetcher::new(settings.ca_file.as_deref(), None)?,
            fetches: Semaphore::new(FETCHES),
            cache: cache.build(),
        }))
    }
}

pub(crate) fn is_document_url(client_id: &str) -> bool {
    client_id.starts_with("https://") && client_id.len() <= limits::ID_BYTES
}

fn without_query(url: &str) -> &str {
    url.split('?').next().unwrap_or_default()
}

/// A URL has one spelling, so that a bar has no way round.
pub(crate) fn plain_url(text: &str) -> Result<Url> {
    let is_plain = |url: &Url| {
        url.as_str() == text
            && url.path() != "/"
            && !url.path().contains("//")
            && url.fragment().is_none()
            && !without_query(text).contains(['%', '@'])
            && !url.host_str().unwrap_or_default().ends_with('.')
    };
    let problem = "must be a plain https URL, with a path and its host in lower case";
    let url = Url::parse(text).ok().filter(is_plain);
    url.ok_or_else(|| invalid("client_id", problem))
}

/// The key of the record that keeps a deleted application from coming back, with any query.
pub(crate) fn bar_key(url: &str) -> String {
    let url = without_query(url);
    format!(
        "application-bar/{}",
        hex::encode(Digest::of(url.as_bytes()).0)
    )
}

fn bad_document(problem: impl Display) -> Refusal {
    invalid(
        "client_id",
        format!("names a document that cannot be used: {problem}"),
    )
}

fn describe(url: &str, document: &Value) -> Result<Described> {
    if document["client_id"] != url {
        return Err(bad_document("its client_id is not its own URL"));
    }
    let offered = document["token_endpoint_auth_methods_supported"].as_array();
    let can_be_public = match document["token_endpoint_auth_method"].as_str() {
        None | Some("none") => true,
        Some(_) => offered.is_some_and(|methods| methods.contains(&"none".into())),
    };
    if !can_be_public || document.get("client_secret").is_some() {
        return Err(bad_document("its token_endpoint_auth_method must be none"));
    }
    Described::read(document).map_err(bad_document)
}

impl Provider {
    /// Returns where its host may be.
    pub(crate) fn check_document_url(&self, text: &str) -> Result<Reach> {
        let settings = &self.accounts.settings.outside_applications;
        if !settings.metadata_documents {
            return Err(invalid(
                "client_id",
                "is a URL, and metadata documents are off",
            ));
        }
        let url = plain_url(text)?;
        let is_among = |hosts: &[String]| hosts.iter().any(|host| Some(&**host) == url.host_str());
        if is_among(&settings.private_document_hosts) {
            return Ok(Reach::Anywhere);
        }
        if !settings.document_hosts.is_empty() && !is_among(&settings.document_hosts) {
            return Err(invalid(
                "client_id",
                "is on a host that is not allowed here",
            ));
        }
        Ok(Reach::Public)
    }

    pub(super) async fn require_unbarred(&self, url: &str) -> Result<()> {
        match self.core.store.record(&bar_key(url)).await? {
            Some(_) => Err(invalid(
                "client_id",
                "is that of an application that has been barred",
            )),
            None => Ok(()),
        }
    }

    /// The application as its document has it now. It has not been stored.
    pub(crate) async fn documented(&self, url: &str, visitor: &Origin) -> Result<Application> {
        let reach = self.check_document_url(url)?;
        self.require_unbarred(url).await?;
        let described = self.fetch_document(url, reach, visitor).await?;
        let now = self.core.clock.now();
        Ok(Application {
            name: url.into(),
            id: Tag::random(),
            created_at: now,
            is_public: true,
            secrets: Vec::new(),
            registration: self.outside_registration(described),
            outside: Some(Outside {
                source: Source::Document,
                expires_at: now,
            }),
        })
    }

    async fn fetch_document(&self, url: &str, reach: Reach, visitor: &Origin) -> Result<Described> {
        let documents = self.documents.as_ref();
        let documents = documents.ok_or_else(|| bad_document("documents are off"))?;
        if let Some(described) = documents.cache.get(url) {
            return Ok(described);
        }
        let limiter = &self.core.limiter;
        let from = visitor.ip.map(ip_key).unwrap_or_default();
        let charge = charge!(limiter, documents_per_address, from);
        limiter.take(&[charge]).await?;
        let turn = documents.fetches.try_acquire();
        let _turn = turn.map_err(|_| store::Error::Overloaded)?;
        let fetched = documents.fetcher.strangers_json(url, reach).await;
        let document = fetched.map_err(|error| bad_document(logging::chain(&*error)))?;
        let described = describe(url, &document)?;
        documents.cache.insert(url.into(), described.clone());
        Ok(described)
    }

    /// A bar keeps the application from every audience of outside applications.
    pub(crate) fn require_may_bar(&self, caller: &Client) -> Result<()> {
        self.accounts.admit(caller)?;
        caller.require_audiences(&self.accounts.settings.outside_applications.audiences)
    }

    /// Undoes the bar that deleting it left.
    pub async fn allow_application(&self, caller: &Client, url: &str) -> Result<()> {
        self.require_may_bar(caller)?;
        let key = bar_key(url);
        if self.core.store.record(&key).await?.is_none() {
            return Err(Reason::NotFound.because("no application of that URL is barred"));
        }
        let event = self.accounts.event(EventKind::ApplicationUpdated, "");
        let change = Change {
            records: vec![RecordWrite::delete(key)],
            events: vec![event.target(url).reason("its bar is lifted")],
            ..Change::default()
        };
        self.core.store.commit(change).await?;
        Ok(())
    }
}
