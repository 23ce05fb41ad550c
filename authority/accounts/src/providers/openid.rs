//! Any OpenID provider, and the ways in which Google and Microsoft differ.

use super::settings::{Preset, is_safe};
use super::{Person, Trip, Upstream, email_in};
use anyhow::{Context, anyhow, ensure};
use countersign_core::Result;
use countersign_core::secrets::foreign::{self, Key};
use countersign_shared::jws::{Jws, VerifyingKey};
use countersign_shared::{browser, claims, clock::Time, ids};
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
        let is_google = self.settings.preset == Some(Preset::Google);
        if is_google {
            // Otherwise a user who is refused could not pick another account.
            query.push(("prompt", "select_account"));
        } else if trip.fresh_since.is_some() {
            query.extend([("prompt", "login"), ("max_age", "0")]);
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
                person.is_verified &= domain.is_some() || person.domain() == Some("gmail.com");
                person.auth_time = None;
                self.require_domain(domain)?;
            }
            Some(Preset::Microsoft) => {
                let tenants = &self.settings.tenants;
                let tenant = text("tid").parse::<uuid::Uuid>().ok();
                let is_listed =
                    tenants.is_empty() || tenants.iter().any(|id| id.parse().ok() == tenant);
                if tenant.is_none() || text("oid").is_empty() || !is_listed {
                    return Err(self.not_allowed());
                }
                person.key = self.key_of(
                    &origin(&issuer),
                    &format!("{} {}", text("tid"), text("oid")),
                );
                person.email = person
                    .email
                    .or_else(|| email_in(&claims["preferred_username"]));
                // A tenant's admin can write any address there.
                person.is_verified = false;
            }
            _ => self.require_domain(person.domain())?,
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
        let by_basic = takes_basic && self.settings.preset.is_none();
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
            let more = self
                .read_as_user(userinfo, &tokens)
                .await
                .context("its userinfo")?;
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
            "the ID token is of another sign-in"
        );
        ensure!(
            time(&claims["exp"]).is_some_and(|end| now < end + LEEWAY),
            "the ID token has expired"
        );
        ids::check_id(text("sub")).map_err(|problem| anyhow!("the ID token's `sub` {problem}"))?;
        if let (Some(since), Some(proved)) = (trip.fresh_since, time(&claims["auth_time"])) {
            let is_fresh = since <= proved + LEEWAY || self.settings.preset == Some(Preset::Google);
            ensure!(
                is_fresh,
                "it did not have the user sign in again, as it was asked to"
            );
        }
        Ok(issuer)
    }
}
