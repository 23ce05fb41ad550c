//! Signing in with other providers. An identity is a provider and its subject, and never an address.

mod flow;
mod github;
mod identities;
mod openid;
mod settings;

pub use flow::{Answer, Arrival, Outcome, Purpose};
pub use identities::Identity;
pub use settings::ProviderSettings;

pub(crate) use settings::check;

use crate::address;
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_core::{Result, fetch::Fetcher, model::Digest};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, text};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use settings::Preset;
use std::collections::BTreeMap;

/// Below the issuer. Then comes the provider's name, so that none can pass for another.
pub const CALLBACK_PAGE: &str = "/account/callback/";

pub struct Upstream {
    pub name: String,
    pub title: String,
    settings: ProviderSettings,
    secret: SecretString,
    fetcher: Fetcher,
    metadata: openid::Cache,
}

/// What we send a browser there with, and need again when it is back.
struct Trip {
    redirect_uri: String,
    state: String,
    nonce: String,
    verifier: String,
    /// The user must prove themselves there after this time.
    fresh_since: Option<Time>,
}

/// Who a provider says that someone is.
struct Person {
    /// Of the provider and its subject.
    key: Digest,
    /// Normal.
    email: Option<String>,
    is_verified: bool,
    name: String,
    auth_time: Option<Time>,
}

pub(crate) fn open_all(all: &BTreeMap<String, ProviderSettings>) -> anyhow::Result<Vec<Upstream>> {
    let open = |(name, settings): (&String, &ProviderSettings)| {
        text::warn_if_exposed([&settings.client_secret_file]);
        let file = &settings.client_secret_file;
        let secret = text::read_secret(file)?;
        anyhow::ensure!(
            !secret.expose_secret().starts_with('{'),
            "{} is JSON; it must hold only the value of `client_secret`",
            file.display()
        );
        Ok(Upstream {
            name: name.clone(),
            title: settings.title(name),
            secret,
            fetcher: Fetcher::new(settings.ca_file.as_deref(), None)?,
            metadata: openid::Cache::default(),
            settings: settings.clone(),
        })
    };
    all.iter().map(open).collect()
}

/// An address of one `@`, if that is what it is.
fn email_in(value: &Value) -> Option<String> {
    let email = address::normal(value.as_str()?).ok()?;
    (email.matches('@').count() == 1).then_some(email)
}

fn encode(pairs: &[(&str, &str)]) -> String {
    let mut encoder = form_urlencoded::Serializer::new(String::new());
    encoder.extend_pairs(pairs).finish()
}

impl Upstream {
    /// The same whatever the configuration calls the provider, and another for another issuer.
    fn key_of(&self, issuer: &str, subject: &str) -> Digest {
        Digest::of(format!("{} {subject}", issuer.trim_end_matches('/')).as_bytes())
    }

    /// Logs a fault of the provider's or the configuration's, and tells the user no more.
    fn failed(&self, error: &anyhow::Error) -> Refusal {
        tracing::warn!(provider = self.name, cause = ?format!("{error:#}"), "a sign-in with a provider failed");
        Reason::FailedPrecondition.because(format!(
            "signing in with {} did not work. Try again, or tell whoever runs this site",
            self.title
        ))
    }

    fn not_allowed(&self, why: &str) -> Refusal {
        tracing::info!(
            provider = self.name,
            why,
            "a provider's user may not sign in"
        );
        Reason::Forbidden.because(format!("that {} account may not sign in here", self.title))
    }

    /// `domain` is one that the provider vouches for.
    fn require_domain(&self, domain: Option<&str>) -> Result<()> {
        match domain {
            _ if self.allows_domain(domain) => Ok(()),
            Some(_) => Err(self.not_allowed("their domain is not in `domains`")),
            None => {
                Err(self.not_allowed("`domains` is set, and it vouches for no domain of theirs"))
            }
        }
    }

    fn allows_domain(&self, domain: Option<&str>) -> bool {
        let domains = &self.settings.domains;
        let ascii = |name: &str| idna::domain_to_ascii(name).ok();
        let is_listed = |domain: String| {
            domains
                .iter()
                .filter_map(|name| ascii(name))
                .any(|name| name == domain)
        };
        domains.is_empty() || domain.and_then(ascii).is_some_and(is_listed)
    }

    async fn location(&self, trip: &Trip) -> Result<String> {
        let challenge = countersign_shared::jws::encode(Digest::of(trip.verifier.as_bytes()).0);
        let mut query = vec![
            ("client_id", &*self.settings.client_id),
            ("redirect_uri", &trip.redirect_uri),
            ("state", &trip.state),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        let endpoint = match self.settings.preset {
            Some(Preset::Github) => self.github_request(&mut query),
            _ => self.openid_request(trip, &mut query).await?,
        };
        let joint = if endpoint.contains('?') { '&' } else { '?' };
        Ok(format!("{endpoint}{joint}{}", encode(&query)))
    }

    /// `iss` is the callback's, if it has one.
    async fn person(
        &self,
        trip: &Trip,
        code: &str,
        iss: Option<&str>,
        now: Time,
    ) -> Result<Person> {
        match self.settings.preset {
            Some(Preset::Github) => self.github_person(trip, code).await,
            _ => self.openid_person(trip, code, iss, now).await,
        }
    }

    /// Trades a code for the provider's tokens.
    async fn redeem(
        &self,
        url: &str,
        trip: &Trip,
        code: &str,
        by_basic: bool,
    ) -> anyhow::Result<Value> {
        let (id, secret) = (&*self.settings.client_id, self.secret.expose_secret());
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &trip.redirect_uri),
            ("code_verifier", &trip.verifier),
        ];
        // Some providers do not undo it, so nothing is escaped that need not be.
        let escaped = |text: &str| {
            let escaped: String = form_urlencoded::byte_serialize(text.as_bytes()).collect();
            escaped.replace("%7E", "~")
        };
        let basic = format!(
            "Basic {}",
            STANDARD.encode(format!("{}:{}", escaped(id), escaped(secret)))
        );
        if !by_basic {
            form.extend([("client_id", id), ("client_secret", secret)]);
        }
        let tokens = self
            .fetcher
            .ask(url, by_basic.then_some(&basic), Some(encode(&form)))
            .await?;
        // GitHub sends its errors with 200.
        if let Some(error) = tokens["error"].as_str() {
            anyhow::bail!("its token endpoint answered {error:.64}");
        }
        Ok(tokens)
    }

    async fn read_as_user(&self, url: &str, tokens: &Value) -> anyhow::Result<Value> {
        let bearer = format!(
            "Bearer {}",
            tokens["access_token"].as_str().unwrap_or_default()
        );
        self.fetcher.ask(url, Some(&bearer), None).await
    }
}

impl Person {
    /// That of its address, if the provider has verified that.
    fn domain(&self) -> Option<&str> {
        let email = self.email.as_ref().filter(|_| self.is_verified)?;
        Some(email.split_once('@')?.1)
    }
}
