//! Passkeys. Each verifies its user, so one is enough alone.
//!
//! A challenge travels in the page under a MAC, so that showing one stores nothing. It is bound to
//! its browser, and a record spends it when it has been answered rightly.

use super::{Added, Factor, Factors, HalfSignedIn, Kind, Permit, manage};
use crate::proven::{Method, Proven, Visitor};
use crate::{Accounts, User};
use countersign_core::model::{Digest, EventKind, Proof};
use countersign_core::{Result, internal, store::RecordWrite};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, ids::Tag, jws};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use webauthn_rs::prelude::{
    Credential, DiscoverableAuthentication, Passkey, PasskeyRegistration, PublicKeyCredential,
    RegisterPublicKeyCredential, Url, Uuid, Webauthn, WebauthnBuilder,
};

const CHALLENGE_LIFE: Duration = Duration::from_secs(1800);
/// Of a stored key. One of RSA with the longest id has 4 KiB.
const KEY_BYTES: usize = 8192;
const SIGNING_IN: &str = "passkey sign-in";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Stored {
    /// Of its credential's id.
    digest: Digest,
    /// In the library's form. It is read only when it is used, so a fault in it costs only itself.
    key: Value,
    works_alone: bool,
    /// A browser can find it with no account named. Some security keys store nothing.
    is_discoverable: bool,
}

/// What a page gives the browser.
pub struct Ceremony {
    /// JSON for `navigator.credentials`.
    pub options: String,
    /// It comes back with the answer.
    pub state: String,
}

/// A ceremony's state, and the browser's answer as JSON.
#[derive(Clone, Copy)]
pub struct Signed<'a> {
    pub state: &'a str,
    pub credential: &'a str,
}

#[derive(Serialize, Deserialize)]
struct Challenge<T> {
    id: Tag,
    expires_at: Time,
    state: T,
}

/// `None` if the issuer is no place for passkeys: they need a name, and TLS unless it is `localhost`.
pub fn relying_party(issuer: &str, name: &str) -> Option<Webauthn> {
    let origin = Url::parse(issuer).ok()?.join("/").ok()?;
    let host = origin.domain()?;
    if origin.scheme() != "https" && host != "localhost" && !host.ends_with(".localhost") {
        return None;
    }
    WebauthnBuilder::new(host, &origin)
        .ok()?
        .rp_name(name)
        .build()
        .ok()
}

fn record_key(digest: Digest) -> String {
    format!("passkey/{}", hex::encode(digest.0))
}

fn refused(problem: impl std::fmt::Display) -> Refusal {
    Reason::InvalidCredentials.because(format!("the passkey was not accepted: {problem}"))
}

fn too_late() -> Refusal {
    refused("the page is out of date; try again")
}

fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|_| refused("the browser's answer cannot be read"))
}

fn as_json(value: impl Serialize) -> Result<Value> {
    serde_json::to_value(value).map_err(|error| internal(error.into()))
}

/// Password managers begin to sync a key that did not, and its copies then count apart. The library
/// would refuse both. The flag is in what the key signs.
fn as_it_syncs_now(key: Passkey, answer: &PublicKeyCredential) -> Passkey {
    const FLAGS_AT: usize = 32;
    const BACKUP_ELIGIBLE: u8 = 8;
    let flags = answer.response.authenticator_data.get(FLAGS_AT);
    let mut key = Credential::from(key);
    key.backup_eligible = flags.is_some_and(|flags| flags & BACKUP_ELIGIBLE != 0);
    if key.backup_eligible {
        key.counter = 0;
    }
    key.into()
}

impl Stored {
    fn key(&self) -> Result<Passkey> {
        Passkey::deserialize(&self.key).map_err(|error| internal(error.into()))
    }
}

impl Factor {
    fn passkey(&self) -> Option<&Stored> {
        match &self.kind {
            Kind::Passkey(stored) => Some(stored),
            Kind::Totp(_) => None,
        }
    }

    /// Of the record by which it is found.
    pub(crate) fn removal(&self) -> Option<RecordWrite> {
        Some(RecordWrite::delete(record_key(self.passkey()?.digest)))
    }
}

impl Factors {
    fn passkeys(&self) -> impl Iterator<Item = &Stored> {
        self.all.iter().filter_map(Factor::passkey)
    }

    pub(crate) fn has_passkey_that_works_alone(&self) -> bool {
        self.passkeys()
            .any(|stored| stored.works_alone && stored.is_discoverable)
    }

    /// Each needs the password with it once more.
    pub(crate) fn doubt_passkeys(&mut self) {
        for factor in &mut self.all {
            if let Kind::Passkey(stored) = &mut factor.kind {
                stored.works_alone = false;
            }
        }
    }
}

impl Accounts {
    pub fn has_passkeys(&self) -> bool {
        self.webauthn.is_some()
    }

    fn webauthn(&self) -> Result<&Webauthn> {
        let problem = "passkeys need an issuer with a host name, on https or localhost";
        self.webauthn
            .as_ref()
            .ok_or_else(|| Reason::FailedPrecondition.because(problem))
    }

    fn tag_of(&self, purpose: &str, visitor: &Visitor, body: &str) -> String {
        let browser = hex::encode(visitor.browser.unwrap_or_default().0);
        jws::encode(
            self.key
                .mac(&[purpose, &browser, body].map(str::as_bytes))
                .0,
        )
    }

    fn ceremony(
        &self,
        purpose: &str,
        visitor: &Visitor,
        options: &Value,
        state: impl Serialize,
    ) -> Result<Ceremony> {
        let challenge = Challenge {
            id: Tag::random(),
            expires_at: self.core.clock.now() + CHALLENGE_LIFE,
            state,
        };
        let body = jws::encode(as_json(challenge)?.to_string());
        Ok(Ceremony {
            options: options.to_string(),
            state: format!("{body}.{}", self.tag_of(purpose, visitor, &body)),
        })
    }

    fn challenge<T: DeserializeOwned>(
        &self,
        purpose: &str,
        visitor: &Visitor,
        state: &str,
    ) -> Result<Challenge<T>> {
        let (body, tag) = state.split_once('.').ok_or_else(too_late)?;
        if !Digest::of(tag.as_bytes()).matches(self.tag_of(purpose, visitor, body).as_bytes()) {
            return Err(too_late());
        }
        let read = jws::decode(body).and_then(|json| serde_json::from_slice(&json).ok());
        read.filter(|it: &Challenge<T>| self.core.clock.now() < it.expires_at)
            .ok_or_else(too_late)
    }

    /// What a user's passkeys know them by.
    fn handle(&self, user: &User) -> Uuid {
        let mac = self.key.mac(&["passkey user", &user.id].map(str::as_bytes));
        Uuid::from_bytes(mac.0.first_chunk().copied().unwrap_or_default())
    }

    pub fn begin_passkey(&self, permit: &Permit, visitor: &Visitor) -> Result<Ceremony> {
        let user = permit.holder.user();
        user.factors().require_room()?;
        let known = user
            .factors()
            .passkeys()
            .map(|stored| Ok(stored.key()?.cred_id().clone()));
        let known = known.collect::<Result<_>>()?;
        let begun = self.webauthn()?.start_passkey_registration(
            self.handle(user),
            &user.email,
            &user.email,
            Some(known),
        );
        let (options, state) = begun.map_err(|error| internal(error.into()))?;
        let mut options = as_json(options.public_key)?;
        // Only such a key can sign in with no address typed.
        options["authenticatorSelection"]["residentKey"] = "preferred".into();
        self.ceremony(
            &format!("passkey for {}", user.id),
            visitor,
            &options,
            state,
        )
    }

    pub async fn add_passkey(
        self: &Arc<Self>,
        permit: &Permit<'_>,
        signed: Signed<'_>,
        name: &str,
        visitor: Visitor,
    ) -> Result<Added> {
        let name = manage::name(name, "Passkey")?;
        let id = &permit.holder.user().id;
        let purpose = format!("passkey for {id}");
        let challenge: Challenge<PasskeyRegistration> =
            self.challenge(&purpose, &visitor, signed.state)?;
        let answer: RegisterPublicKeyCredential = parse(signed.credential)?;
        let key = self
            .webauthn()?
            .finish_passkey_registration(&answer, &challenge.state);
        let key = key.map_err(refused)?;
        let stored = Stored {
            digest: Digest::of(key.cred_id()),
            key: as_json(&key)?,
            works_alone: true,
            is_discoverable: parse::<Value>(signed.credential)?["extensions"]["credProps"]["rk"]
                == true,
        };
        if stored.key.to_string().len() > KEY_BYTES {
            return Err(refused("it is over 8 KiB"));
        }
        let record = record_key(stored.digest);
        if self.core.store.record(&record).await?.is_some() {
            return Err(Reason::AlreadyExists.because("this passkey is registered already"));
        }
        let added = self.edit_with(id, |user, change| {
            permit.check(user)?;
            change
                .records
                .push(RecordWrite::put(&record, id).expecting(0));
            let factor = self.new_factor(&name, Kind::Passkey(stored.clone()));
            self.add(user, change, factor, permit.holder, &permit.origin)
        });
        let (user, _, codes) = added.await?;
        Ok(self.added(permit.holder, user, codes, Method::Passkey, visitor))
    }

    /// For one of this user's passkeys, or else for any. `None` if there can be none.
    pub fn ask_for_passkey(
        &self,
        user: Option<&User>,
        visitor: &Visitor,
    ) -> Result<Option<Ceremony>> {
        let mut allowed = Vec::new();
        for stored in user.iter().flat_map(|user| user.factors().passkeys()) {
            allowed.push(json!({"type": "public-key", "id": jws::encode(stored.key()?.cred_id())}));
        }
        let webauthn = self.webauthn.as_ref();
        let Some(webauthn) = webauthn.filter(|_| user.is_none() || !allowed.is_empty()) else {
            return Ok(None);
        };
        let begun = webauthn.start_discoverable_authentication();
        let (options, state) = begun.map_err(|error| internal(error.into()))?;
        let mut options = as_json(options.public_key)?;
        options["allowCredentials"] = allowed.into();
        self.ceremony(SIGNING_IN, visitor, &options, state)
            .map(Some)
    }

    /// As the second factor of `half`, or else alone.
    pub async fn prove_by_passkey(
        &self,
        signed: Signed<'_>,
        half: Option<&HalfSignedIn>,
        visitor: Visitor,
    ) -> Result<Proven> {
        let stamp = self.stamp().await?;
        let challenge: Challenge<DiscoverableAuthentication> =
            self.challenge(SIGNING_IN, &visitor, signed.state)?;
        let answer: PublicKeyCredential = parse(signed.credential)?;
        let spent = format!("passkey-challenge/{}", challenge.id);
        if self.core.store.record(&spent).await?.is_some() {
            return Err(too_late());
        }
        let id = match half {
            Some(half) => half.user.id.clone(),
            None => {
                let key = record_key(Digest::of(answer.get_credential_id()));
                self.core
                    .store
                    .record(&key)
                    .await?
                    .ok_or_else(unknown)?
                    .parse()?
            }
        };
        let used = self.edit(&id, |user, change| {
            self.use_passkey(user, &answer, challenge.state.clone(), half.is_none())?;
            let record = RecordWrite::put(&spent, &()).until(challenge.expires_at);
            change.records.push(record.expecting(0));
            half.map_or(Ok(()), |half| half.spend(user))
        });
        let (user, _) = used.await.inspect_err(|refusal| {
            let failed = self
                .event(EventKind::LoginFailed, &id)
                .origin(&visitor.origin);
            self.core.store.note(vec![failed.reason(&*refusal.detail)]);
        })?;
        if let Some(half) = half {
            return Ok(half.finished(user, Method::Passkey, visitor));
        }
        let now = Proof {
            auth_time: Some(self.core.clock.now().seconds()),
            ..Proof::default()
        };
        let proven = Proven::new(user, stamp, Method::Passkey.after(now), visitor);
        self.require_verified(&proven)?;
        Ok(proven)
    }

    fn use_passkey(
        &self,
        user: &mut User,
        answer: &PublicKeyCredential,
        state: DiscoverableAuthentication,
        is_alone: bool,
    ) -> Result<()> {
        let named = answer
            .get_user_unique_id()
            .filter(|handle| !handle.is_empty());
        if named.is_some_and(|handle| handle != self.handle(user).as_bytes()) {
            return Err(unknown());
        }
        let digest = Digest::of(answer.get_credential_id());
        for factor in &mut user.sign_in.factors.all {
            if let Kind::Passkey(stored) = &mut factor.kind
                && stored.digest == digest
            {
                let mut key = as_it_syncs_now(stored.key()?, answer);
                let checked = self
                    .webauthn()?
                    .finish_discoverable_authentication_v2(answer, state, &key);
                key.update_credential(&checked.map_err(refused)?);
                if is_alone && !stored.works_alone {
                    return Err(refused(
                        "the password has been reset; sign in with that first",
                    ));
                }
                stored.key = as_json(&key)?;
                stored.works_alone = true;
                stored.is_discoverable |= is_alone;
                factor.used_at = Some(self.core.clock.now());
                return Ok(());
            }
        }
        Err(unknown())
    }
}

fn unknown() -> Refusal {
    refused("it is not registered for this account, or has been removed")
}
