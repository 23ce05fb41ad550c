//! Any OpenID provider, and the ways in which Google and Microsoft differ.

use super::settings::{Preset, is_safe};
use super::{Person, Trip, Upstream, email_in};
use anyhow::{Context, anyhow, ensure};
use countersign_core::Result;
use countersign_core::secrets::foreign::{self, Key};
use countersign_shared::jws::{Jws, VerifyingKey};
use countersign_shared::{browser, claims, clock::Time, ids, reason::Reason};
use serde_json::Value;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

const CACHED_FOR: Duration = Duration::from_secs(3600);
/// Between its clock and ours.
const LEEWAY: Duration = Duration::from_secs(120);

pub(super) type Cache = Mutex<Option<Arc<Metadata>>>;

pub(super) struct Metadata {
    fetched_at: Instant,
    document: Value,
    keys: Vec<Key>,
}

impl Metadata {
    fn text(&self, name: &str) -> &str {
        self.document[name].as_str().unwrap_or_default()
    }

    /// Returns the token's claims, if one of the keys has signed it.
    fn verify(&self, token: &Jws) -> Option<Value> {
        let kid = token.header.kid.as_ref();
        let mut named = self
            .keys
            .iter()
            .filter(|key| kid.is_none_or(|kid| *kid == key.sent.kid));
        named.find_map(|Key { sent, issuer }| {
            let key = VerifyingKey::from_jwk(&sent.algorithm, &sent.jwk).ok()?;
            let claims: Value = serde_json::from_slice(&token.verify(&key).ok()?).ok()?;
            let may_sign =
                issuer.is_empty() || foreign::is_same_issuer(issuer, claims["iss"].as_str()?);
            may_sign.then_some(claims)
        })
    }
}

fn time(claim: &Value) -> Option<Time> {
    Some(Time::from_seconds(claim.as_f64()? as i64))
}

fn origin(url: &str) -> String {
    let before_template = url.split('{').next().unwrap_or_default();
    browser::split_url(before_template).unwrap_or_default().0
}

impl Upstream {
    async fn metadata(&self) -> anyhow::Result<Arc<Metadata>> {
        let cached = self
            .metadata
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        match cached.filter(|known| known.fetched_at.elapsed() < CACHED_FOR) {
            Some(known) => Ok(known),
            None => self.fetch_metadata().await,
        }
    }

    async fn fetch_metadata(&self) -> anyhow::Result<Arc<Metadata>> {
        let issuer = self.settings.issuer();
        let url = format!("{issuer}/.well-known/openid-configuration");
        let document = self.fetcher.json(&url).await.context(url)?;
        let named = document["issuer"].as_str().unwrap_or_default();
        let is_its_own = match self.settings.preset {
            // It names a tenant by its id, or holds a literal `{tenantid}`.
            Some(Preset::Microsoft) => origin(named) == origin(issuer),
            _ => named.trim_end_matches('/') == issuer,
        };
        ensure!(
            is_its_own,
            "its metadata is that of another issuer, {named:.256}"
        );
        let may_call = |url: &str| {
            is_safe(url) && (url.starts_with("https:") || !issuer.starts_with("https:"))
        };
        for name in [
            "authorization_endpoint",
            "token_endpoint",
            "jwks_uri",
            "userinfo_endpoint",
        ] {
            let is_fine = document[name]
                .as_str()
                .map_or(name == "userinfo_endpoint", may_call);
            ensure!(
                is_fine,
                "the `{name}` of its metadata is missing, or is not https"
            );
        }
        let jwks = self
            .fetcher
            .json(document["jwks_uri"].as_str().unwrap_or_default())
            .await;
        let metadata = Arc::new(Metadata {
            fetched_at: Instant::now(),
            keys: foreign::public_keys(&jwks.context("its JWKS")?)?,
            document,
        });
        *self.metadata.lock().unwrap_or_else(PoisonError::into_inner) = Some(metadata.clone());
        Ok(metadata)
    }

    /// Returns the endpoint.
    pub(super) async fn openid_request<'a>(
        &'a self,
        trip: &'a Trip,
        query: &mut Vec<(&str, &'a str)>,
    ) -> Result<String> {
        let metadata = self.metadata().await.map_err(|error| self.failed(&error))?;
        query.push(("response_type", "code"));
        query.push(("scope", "openid email profile"));
        query.push(("nonce", &trip.nonce));
        match (self.settings.preset, trip.fresh_since) {
            (None | Some(Preset::Microsoft), Some(_)) => {
                query.extend([("prompt", "login"), ("max_age", "0")])
            }
            // Only with this must it say when the user proved themselves. It is a year.
            (None, None) => query.push(("max_age", "31536000")),
            // Otherwise a user who is refused could not pick another account.
            (Some(_), _) => query.push(("prompt", "select_account")),
        }
        Ok(metadata.text("authorization_endpoint").into())
    }

    pub(super) async fn openid_person(
        &self,
        trip: &Trip,
        code: &str,
        iss: Option<&str>,
        now: Time,
    ) -> Result<Person> {
        let (issuer, claims) = self
            .claims(trip, code, iss, now)
            .await
            .map_err(|error| self.failed(&error))?;
        let text = |name: &str| claims[name].as_str().unwrap_or_default();
        let mut person = Person {
            key: self.key_of(&issuer, text("sub")),
            email: email_in(&claims["email"]),
            is_verified: claims::scalar(&claims["email_verified"]).is_some_and(|it| it == "true"),
            name: text("name").into(),
            auth_time: time(&claims["auth_time"]),
        };
        match self.settings.preset {
            Some(Preset::Google) => {
                // Anyone can have a Google account with an address that they once had elsewhere.
                let domain = claims["hd"].as_str();
                person.is_verified &= domain.is_some()
                    || matches!(person.domain(), Some("gmail.com" | "googlemail.com"));
                person.auth_time = None;
                self.require_domain(domain)?;
            }
            Some(Preset::Microsoft) => {
                let tenants = &self.settings.tenants;
                let tenant = text("tid").parse::<uuid::Uuid>().ok();
                let is_listed =
                    tenants.is_empty() || tenants.iter().any(|id| id.parse().ok() == tenant);
                if tenant.is_none() || text("oid").is_empty() || !is_listed {
                    return Err(
                        self.not_allowed("their tenant is not in `tenants`, or they have no `oid`")
                    );
                }
                person.key = self.key_of(
                    &origin(&issuer),
                    &format!("{} {}", text("tid"), text("oid")),
                );
                // A guest's name there takes no mail.
                let name =
                    email_in(&claims["preferred_username"]).filter(|name| !name.contains("#ext#"));
                person.email = person.email.or(name);
                // A tenant's admin can write any address there.
                person.is_verified = false;
            }
            _ => self.require_domain(person.domain())?,
        }
        let asked = trip.fresh_since.zip(person.auth_time);
        if asked.is_some_and(|(since, proved)| proved + LEEWAY < since) {
            let title = &self.title;
            let problem =
                format!("{title} did not have you sign in again; sign out there, and try again");
            return Err(Reason::FailedPrecondition.because(problem));
        }
        Ok(person)
    }

    /// Returns the issuer, and the ID token's claims with what only `userinfo` has.
    async fn claims(
        &self,
        trip: &Trip,
        code: &str,
        iss: Option<&str>,
        now: Time,
    ) -> anyhow::Result<(String, Value)> {
        let metadata = self.metadata().await?;
        let is_its_answer = |iss| foreign::is_same_issuer(metadata.text("issuer"), iss);
        ensure!(
            iss.is_none_or(is_its_answer),
            "the answer names another issuer"
        );
        let methods = metadata.document["token_endpoint_auth_methods_supported"].as_array();
        let takes_basic = methods.is_none_or(|all| all.contains(&"client_secret_basic".into()));
        let by_basic =
            takes_basic && self.settings.preset.is_none() && !self.settings.client_secret_post;
        let tokens = self
            .redeem(metadata.text("token_endpoint"), trip, code, by_basic)
            .await?;

        let token = Jws::parse(tokens["id_token"].as_str().context("it gave no ID token")?)?;
        let claims = match metadata.verify(&token) {
            Some(claims) => Some(claims),
            // It may have a new key.
            None => self.fetch_metadata().await?.verify(&token),
        };
        let mut claims =
            claims.ok_or_else(|| anyhow!("none of its public keys has signed the ID token"))?;
        let issuer = self.check(&metadata, &claims, trip, now)?;

        let userinfo = metadata.text("userinfo_endpoint");
        let lacks_address = claims["email"].is_null() || claims["email_verified"].is_null();
        if lacks_address && !userinfo.is_empty() && self.settings.preset.is_none() {
            let more = match self.read_as_user(userinfo, &tokens).await {
                // The address then counts as not verified.
                Err(_) if !claims["email"].is_null() => return Ok((issuer, claims)),
                more => more.context("its userinfo")?,
            };
            ensure!(
                more["sub"] == claims["sub"],
                "its userinfo is about someone else"
            );
            if !more["email"].is_null() {
                claims["email"] = more["email"].clone();
                claims["email_verified"] = more["email_verified"].clone();
            }
            if claims["name"].is_null() {
                claims["name"] = more["name"].clone();
            }
        }
        Ok((issuer, claims))
    }

    /// Returns the issuer.
    fn check(
        &self,
        metadata: &Metadata,
        claims: &Value,
        trip: &Trip,
        now: Time,
    ) -> anyhow::Result<String> {
        let text = |name: &str| claims[name].as_str().unwrap_or_default();
        let issuer = metadata.text("issuer").replace("{tenantid}", text("tid"));
        let is_googles_other = self.settings.preset == Some(Preset::Google)
            && issuer
                .split_once("://")
                .is_some_and(|(_, bare)| bare == text("iss"));
        ensure!(
            text("iss") == issuer || is_googles_other,
            "the ID token has another `iss`"
        );
        let us = &self.settings.client_id;
        let is_ours = !claims["aud"].is_object()
            && claims::has_value(&claims["aud"], us)
            && (claims["azp"].is_null() || claims["azp"] == *us);
        ensure!(is_ours, "the ID token is for another client");
        ensure!(
            text("nonce") == trip.nonce,
            "the ID token has no `nonce`, or is of another sign-in"
        );
        ensure!(
            time(&claims["exp"]).is_some_and(|end| now < end + LEEWAY),
            "the ID token has expired"
        );
        ids::check_id(text("sub")).map_err(|problem| anyhow!("the ID token's `sub` {problem}"))?;
        Ok(issuer)
    }
}
