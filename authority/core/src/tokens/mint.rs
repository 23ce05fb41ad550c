//! Making tokens.

use super::Tokens;
use crate::config::{Format, Profile};
use crate::model::{Algorithm, Digest, Proof, Purpose, Session};
use crate::replica::CallState;
use crate::rules::{horizon::Lifetimes, refresh};
use crate::secrets::{keys::OpenKeys, refresh_token::RefreshToken};
use crate::store::{self, Change, LedgerStep, RecordWrite};
use crate::{Result, internal};
use anyhow::Context;
use countersign_shared::claims::{Claims, Object};
use countersign_shared::{clock::Time, ids::SessionId, limits, reason::Reason, ties::Ties};
use std::sync::Arc;
use zeroize::Zeroizing;

pub struct TokenPair {
    pub access_token: String,
    pub refresh_token: String,
    pub session_id: SessionId,
    /// The scopes, separated by spaces.
    pub scope: String,
    pub access_expires_at: Time,
    pub refresh_expires_at: Time,
    /// The access token needs a DPoP proof.
    pub is_bound: bool,
}

/// An access token that is to be made.
pub(super) struct Grant<'a> {
    pub realm: &'a str,
    pub audience: &'a [String],
    pub expires: Time,
    pub is_bound: bool,
    /// Its claims, as JSON.
    pub payload: Vec<u8>,
}

/// An access token's claims.
#[derive(serde::Serialize)]
pub(super) struct Payload<'a> {
    #[serde(flatten)]
    pub own: &'a Claims,
    #[serde(flatten)]
    pub proof: &'a Proof,
    #[serde(flatten)]
    pub custom: &'a Object,
}

impl Payload<'_> {
    pub fn tied(&self, ties: &Ties) -> serde_json::Result<Vec<u8>> {
        let mut claims = serde_json::from_value(serde_json::to_value(self)?)?;
        ties.write(&mut claims);
        serde_json::to_vec(&claims)
    }
}

/// The key of the record that holds an opaque token's claims.
pub fn opaque_record(token: &str) -> String {
    format!("opaque/{}", hex::encode(Digest::of(token.as_bytes()).0))
}

impl Tokens {
    /// The refresh token of the session's current generation and a new access token, with what must
    /// be stored before they are handed out. Call it before any write, so that a token that cannot
    /// be made changes nothing. It conflicts, and must be tried again from a new state, when it has
    /// had to prepare the store.
    pub(super) async fn mint(
        &self,
        session: &Session,
        secret: &[u8; 32],
        profile: &Profile,
        state: &CallState,
    ) -> Result<(TokenPair, Change)> {
        let keys = &state.snapshot.keys;
        let expires = refresh::access_expiry(session, profile, state.now);
        let is_bound = session.bound_to.is_some();
        let grant = Grant {
            realm: &session.realm,
            audience: &session.audience,
            expires,
            is_bound,
            payload: self.payload(session, expires, state)?,
        };
        let (access_token, change) = self.mint_access(grant, profile, state).await?;

        let refresh_token = if session.stateless {
            keys.macs.write_stateless(session)
        } else {
            let secret = Zeroizing::new(*secret);
            let realm = session.realm.clone();
            let token = RefreshToken {
                session: session.id,
                generation: session.generation,
                secret,
                realm,
            };
            keys.macs
                .write(&token, session.mac_key)
                .context("a session's MAC key is gone")
        };
        let refresh_token = refresh_token.map_err(internal)?;
        check_size("the refresh token", refresh_token.len())?;
        let pair = TokenPair {
            access_token,
            refresh_token,
            session_id: session.id,
            scope: session.scopes.join(" "),
            access_expires_at: expires,
            refresh_expires_at: session.expires_at,
            is_bound,
        };
        Ok((pair, change))
    }

    /// Like [`Self::mint`], for an access token alone.
    pub(super) async fn mint_access(
        &self,
        grant: Grant<'_>,
        profile: &Profile,
        state: &CallState,
    ) -> Result<(String, Change)> {
        if profile.require_dpop && !grant.is_bound {
            return Err(Reason::InvalidDpopProof.because(
                "the profile binds every token to a key; send a DPoP proof, or dpop_key_thumbprint",
            ));
        }
        let audience = grant.audience.first().map_or("", String::as_str);
        let purposes: Vec<_> = profile.purposes(audience, grant.realm).collect();
        self.require_keys(&purposes, &grant, state).await?;
        self.require_recorded_lifetimes(profile, grant.realm, state)
            .await?;

        let keys = &state.snapshot.keys;
        let token = self.access_token(keys, &purposes, &grant.payload).await?;
        check_size("the access token", token.len())?;
        let mut change = Change::default();
        if profile.format == Format::Opaque {
            check_size("the access token's claims", grant.payload.len())?;
            change.records.push(RecordWrite {
                key: opaque_record(&token),
                body: Some(grant.payload),
                expires_at: grant.expires + self.config.clock_leeway,
                expects: None,
                is_new: true,
            });
        }
        Ok((token, change))
    }

    /// An access token's claims, as JSON.
    pub(super) fn payload(
        &self,
        session: &Session,
        expires: Time,
        state: &CallState,
    ) -> Result<Vec<u8>> {
        let own = Claims {
            iss: self.replica.issuer().into(),
            sub: session.subject.clone(),
            aud: session.audience.clone(),
            exp: expires.seconds(),
            iat: state.now.seconds(),
            nbf: state.now.seconds(),
            jti: state.new_token_id().to_string(),
            client_id: session.client_id.clone(),
            scope: session.scopes.join(" "),
            sid: session.id.to_string(),
            rev: session.stamp,
            realm: session.realm.clone(),
            device_id: session.origin.device_id.clone(),
        };
        let payload = Payload {
            own: &own,
            proof: &session.proof,
            custom: &session.claims,
        };
        let written = match &session.bound_to {
            None => serde_json::to_vec(&payload),
            Some(_) if session.claims.contains_key("cnf") => {
                let problem = "claims may not set `cnf` in a session that is bound to a key";
                return Err(Reason::InvalidArgument.because(problem));
            }
            Some(key) => payload.tied(&Ties::to_key(session.stamp, key)),
        };
        written.map_err(|error| internal(error.into()))
    }

    async fn require_keys(
        &self,
        purposes: &[Purpose],
        grant: &Grant<'_>,
        state: &CallState,
    ) -> Result<()> {
        for purpose in purposes {
            let is_secret = purpose.algorithm.is_secret();
            if is_secret && grant.audience.len() > 1 {
                let algorithm = purpose.algorithm.as_str();
                let problem = format!(
                    "audience must name just one service, since {algorithm} has a key for each"
                );
                return Err(Reason::InvalidArgument.because(problem));
            }
            if !state.snapshot.keys.is_active(purpose) {
                return Err(Box::pin(self.keys.await_first_key(purpose, grant.realm)).await);
            }
            if is_secret {
                self.keys
                    .require_set_until(purpose, grant.expires, state.now)
                    .await?;
            }
        }
        Ok(())
    }

    /// The lifetimes must have been on record before the call looked for revocations, so that any
    /// later one covers them.
    pub(super) async fn require_recorded_lifetimes(
        &self,
        profile: &Profile,
        realm: &str,
        state: &CallState,
    ) -> Result<()> {
        let lifetimes = Lifetimes::of_profile(profile);
        if state
            .head
            .ledger
            .horizon
            .permits(lifetimes, Some(realm), state.head.now)
        {
            return Ok(());
        }
        let ledger = Some(LedgerStep::Adopt(lifetimes, Some(realm.into())));
        self.store
            .commit(Change {
                ledger,
                ..Change::default()
            })
            .await?;
        Err(store::Error::Conflict.into())
    }

    /// With no purposes, the token is opaque.
    async fn access_token(
        &self,
        keys: &Arc<OpenKeys>,
        purposes: &[Purpose],
        payload: &[u8],
    ) -> Result<String> {
        let token = match purposes {
            [] => keys
                .verifying
                .opaque_filter()
                .map(|filter| filter.new_token())
                .context("there is no opaque filter"),
            [signing, encrypting @ ..] if signing.algorithm == Algorithm::Rs256 => {
                let signing = signing.clone();
                let encrypting = encrypting.first().cloned();
                let keys = keys.clone();
                let payload = payload.to_vec();
                self.keys
                    .rsa_signing
                    .run(move || keys.protect(&signing, encrypting.as_ref(), &payload))
                    .await?
            }
            [signing, encrypting @ ..] => keys.protect(signing, encrypting.first(), payload),
        };
        token.map_err(internal)
    }
}

fn check_size(what: &str, bytes: usize) -> Result<()> {
    if bytes <= limits::TOKEN_BYTES {
        return Ok(());
    }
    let advice = "ask for fewer scopes, audiences or claims";
    Err(Reason::InvalidArgument.because(format!(
        "{what} would be {bytes} bytes, and the limit is 16 KiB; {advice}"
    )))
}
