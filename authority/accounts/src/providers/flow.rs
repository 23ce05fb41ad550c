//! A browser's trip to a provider and back. A record stands for it, and its callback spends that.

use super::{CALLBACK_PAGE, Trip, Upstream};
use crate::factors::{Holder, Permit};
use crate::{Accounts, Proven, SignedIn, Visitor};
use countersign_core::model::Digest;
use countersign_core::store::{self, Change, RecordWrite};
use countersign_core::{Result, charge, rate_limit::ip_key};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, ids, ids::SessionId, jws};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

const LIFE: Duration = Duration::from_secs(900);
const NEXT_BYTES: usize = 16 << 10;

pub enum Purpose<'a> {
    /// `next` is for the caller to have back.
    SignIn {
        next: &'a str,
        must_be_fresh: bool,
    },
    Link(&'a Permit<'a>),
}

/// A trip whose callback has come.
#[derive(Serialize, Deserialize)]
pub struct Arrival {
    pub next: String,
    /// The session that asked to link.
    pub links_to: Option<SessionId>,
    provider: String,
    browser: Option<Digest>,
    began_at: Time,
    must_be_fresh: bool,
    /// Only the browser and the provider have it.
    #[serde(skip)]
    state: String,
}

/// What a callback says.
pub struct Answer<'a> {
    pub code: &'a str,
    pub iss: Option<&'a str>,
    /// With its description.
    pub error: String,
}

pub enum Outcome {
    SignedIn(Box<Proven>),
    Linked,
}

fn record_key(state: &str) -> String {
    format!(
        "provider-trip/{}",
        hex::encode(Digest::of(state.as_bytes()).0)
    )
}

fn over() -> Refusal {
    Reason::InvalidToken
        .because("that sign-in has expired, is finished, or was begun in another browser")
}

impl Accounts {
    pub fn providers(&self) -> &[Upstream] {
        &self.providers
    }

    pub fn provider(&self, name: &str) -> Result<&Upstream> {
        let found = self.providers.iter().find(|provider| provider.name == name);
        found.ok_or_else(|| Reason::NotFound.because("there is no such provider"))
    }

    fn trip(&self, of: &Arrival) -> Trip {
        let derive =
            |purpose: &str| jws::encode(self.key.mac(&[purpose, &of.state].map(str::as_bytes)).0);
        let issuer = self.core.replica.issuer().trim_end_matches('/');
        Trip {
            redirect_uri: format!("{issuer}{CALLBACK_PAGE}{}", of.provider),
            state: of.state.clone(),
            nonce: derive("provider nonce"),
            verifier: derive("provider verifier"),
            fresh_since: of.must_be_fresh.then_some(of.began_at),
        }
    }

    /// Returns where to send the browser.
    pub async fn leave_for(
        &self,
        name: &str,
        purpose: Purpose<'_>,
        visitor: &Visitor,
    ) -> Result<String> {
        let provider = self.provider(name)?;
        let (next, must_be_fresh, links_to) = match purpose {
            Purpose::SignIn {
                next,
                must_be_fresh,
            } => (next, must_be_fresh, None),
            Purpose::Link(Permit {
                holder: Holder::Session(me),
                ..
            }) => ("", false, Some(me.session.id)),
            Purpose::Link(_) => return Err(Reason::Forbidden.because("sign in first")),
        };
        if next.len() > NEXT_BYTES {
            return Err(Reason::InvalidArgument.because("the page to go on to is over 16 KiB"));
        }
        let limiter = &self.core.limiter;
        let from = visitor.origin.ip.map(ip_key).unwrap_or_default();
        let charges = [
            charge!(limiter, provider_sign_ins_per_address, from),
            charge!(limiter, provider_sign_ins_in_all, ""),
        ];
        limiter.take(&charges).await?;
        let awaited = Arrival {
            next: next.into(),
            links_to,
            provider: name.into(),
            browser: visitor.browser,
            began_at: self.core.clock.now(),
            must_be_fresh,
            state: jws::encode(ids::random::<32>()),
        };
        let location = provider.location(&self.trip(&awaited)).await?;
        let record = RecordWrite::put(record_key(&awaited.state), &awaited);
        self.write(record.until(awaited.began_at + LIFE)).await?;
        Ok(location)
    }

    async fn write(&self, record: RecordWrite) -> store::Result<u64> {
        let change = Change {
            records: vec![record],
            ..Change::default()
        };
        self.core.store.commit(change).await
    }

    /// It works once.
    pub async fn arrive_from(&self, name: &str, state: &str, visitor: &Visitor) -> Result<Arrival> {
        let key = record_key(state);
        let record = self.core.store.record(&key).await?.ok_or_else(over)?;
        let mut arrival: Arrival = record.parse()?;
        let is_in_time = self.core.clock.now() < arrival.began_at + LIFE;
        if arrival.provider != name || arrival.browser != visitor.browser || !is_in_time {
            return Err(over());
        }
        match self
            .write(RecordWrite::delete(key).expecting(record.version))
            .await
        {
            Err(store::Error::Conflict) => return Err(over()),
            spent => spent?,
        };
        arrival.state = state.into();
        Ok(arrival)
    }

    pub async fn finish_trip(
        self: &Arc<Self>,
        arrival: &Arrival,
        Answer { code, iss, error }: Answer<'_>,
        me: Option<&SignedIn>,
        visitor: Visitor,
    ) -> Result<Outcome> {
        let provider = self.provider(&arrival.provider)?;
        if code.is_empty() {
            let error: String = error.chars().take(512).collect();
            tracing::info!(
                provider = provider.name,
                ?error,
                "a provider sent a user back with no code"
            );
            let problem = format!(
                "signing in with {} was cancelled or refused there",
                provider.title
            );
            return Err(Reason::Forbidden.because(problem));
        }
        let trip = self.trip(arrival);
        let person = provider
            .person(&trip, code, iss, self.core.clock.now())
            .await?;
        let Some(session) = arrival.links_to else {
            let proven = self.prove_by_identity(provider, person, visitor).await?;
            return Ok(Outcome::SignedIn(proven.into()));
        };
        let me = me.filter(|me| me.session.id == session).ok_or_else(over)?;
        let permit = self.permit(Holder::Session(me), &visitor.origin)?;
        self.link(&permit, provider, &person).await?;
        Ok(Outcome::Linked)
    }
}
