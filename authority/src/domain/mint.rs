//! Making a session's tokens.

use super::{Core, Moment, Result, internal};
use crate::config::{Format, Profile};
use crate::model::{Algorithm, Digest, Purpose, Session};
use crate::rules::{horizon::Terms, refresh};
use crate::secrets::{keys::Keys, refresh_token::RefreshToken};
use crate::store::{self, Change, LedgerStep, RecordWrite};
use anyhow::Context;
use countersign_shared::claims::{Claims, Object};
use countersign_shared::ids::{SessionId, TokenId};
use countersign_shared::{clock::Time, limits, reason::Reason};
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
}

#[derive(serde::Serialize)]
struct Payload<'a> {
    #[serde(flatten)]
    own: Claims,
    #[serde(flatten)]
    custom: &'a Object,
}

/// The key of the record that holds an opaque token's claims.
pub fn opaque_record(token: &str) -> String {
    format!("opaque/{}", hex::encode(Digest::of(token.as_bytes()).0))
}

impl Core {
    /// The refresh token of the session's current generation and a new access token, with what must be stored
    /// before they are handed out. Call it before any write, so that a token that cannot be made changes nothing.
    /// It conflicts, and must be tried again from a new moment, when it has had to prepare the store.
    pub(super) async fn mint(
        &self,
        session: &Session,
        secret: &[u8; 32],
        profile: &Profile,
        moment: &Moment,
    ) -> Result<(TokenPair, Change)> {
        let (keys, expires) = (&moment.view.keys, refresh::access_expiry(session, profile, moment.now));
        let audience = session.audience.first().map_or("", String::as_str);
        let purposes: Vec<_> = profile.purposes(audience, &session.realm).collect();
        self.require_keys(&purposes, session, expires, moment).await?;
        self.require_terms(profile, &session.realm, moment).await?;

        let token_id = moment.head.ledger.lowering.map_or_else(TokenId::random, |lowering| lowering.era.token_id());
        let own = Claims {
            iss: self.issuer.clone(),
            sub: session.subject.clone(),
            aud: session.audience.clone(),
            exp: expires.seconds(),
            iat: moment.now.seconds(),
            nbf: moment.now.seconds(),
            jti: token_id.to_string(),
            client_id: session.client_id.clone(),
            scope: session.scopes.join(" "),
            sid: session.id.to_string(),
            rev: session.stamp,
            realm: session.realm.clone(),
            device_id: session.origin.device_id.clone(),
        };
        let payload =
            serde_json::to_vec(&Payload { own, custom: &session.claims }).map_err(|error| internal(error.into()))?;
        let mut change = Change::default();
        let access_token = self.access_token(keys, &purposes, &payload).await?;
        if profile.format == Format::Opaque {
            check_size("the access token's claims", payload.len())?;
            let (key, expires_at) = (opaque_record(&access_token), expires + self.config.clock_leeway);
            change.records.push(RecordWrite { key, body: Some(payload), expires_at, expects: None });
        }

        let refresh_token = if session.stateless {
            keys.macs.write_stateless(session)
        } else {
            let (secret, realm) = (Zeroizing::new(*secret), session.realm.clone());
            let token = RefreshToken { session: session.id, generation: session.generation, secret, realm };
            keys.macs.write(&token, session.mac_key).context("a session's MAC key is gone")
        };
        let refresh_token = refresh_token.map_err(internal)?;
        check_size("the access token", access_token.len())?;
        check_size("the refresh token", refresh_token.len())?;
        let (session_id, refresh_expires_at) = (session.id, session.expires_at);
        Ok((
            TokenPair {
                access_token,
                refresh_token,
                session_id,
                scope: session.scopes.join(" "),
                access_expires_at: expires,
                refresh_expires_at,
            },
            change,
        ))
    }

    async fn require_keys(
        &self,
        purposes: &[Purpose],
        session: &Session,
        expires: Time,
        moment: &Moment,
    ) -> Result<()> {
        for purpose in purposes {
            let is_secret = purpose.algorithm.is_secret();
            if is_secret && session.audience.len() > 1 {
                let algorithm = purpose.algorithm.as_str();
                let problem = format!("audience must name just one service, since {algorithm} has a key for each");
                return Err(Reason::InvalidArgument.because(problem));
            }
            if !moment.view.keys.is_active(purpose) {
                return Err(Box::pin(self.await_first_key(purpose, &session.realm)).await);
            }
            if is_secret {
                self.require_set_until(purpose, expires, moment.now).await?;
            }
        }
        Ok(())
    }

    /// The lifetimes must have been on record before the call looked for revocations, so that any later one covers them.
    async fn require_terms(&self, profile: &Profile, realm: &str, moment: &Moment) -> Result<()> {
        let terms = Terms::of_profile(profile);
        if moment.head.ledger.horizon.permits(terms, Some(realm), moment.head.now) {
            return Ok(());
        }
        let ledger = Some(LedgerStep::Adopt(terms, Some(realm.into())));
        self.store.commit(Change { ledger, ..Change::default() }).await?;
        Err(store::Error::Conflict.into())
    }

    /// With no purposes, the token is opaque.
    async fn access_token(&self, keys: &Arc<Keys>, purposes: &[Purpose], payload: &[u8]) -> Result<String> {
        let token = match purposes {
            [] => keys.verifying.opaque_filter().map(|filter| filter.new_token()).context("there is no opaque filter"),
            [signing, encrypting @ ..] if signing.algorithm == Algorithm::Rs256 => {
                let (signing, encrypting) = (signing.clone(), encrypting.first().cloned());
                let (keys, payload) = (keys.clone(), payload.to_vec());
                self.rsa_signing.run(move || keys.protect(&signing, encrypting.as_ref(), &payload)).await?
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
    Err(Reason::InvalidArgument.because(format!("{what} would be {bytes} bytes, and the limit is 16 KiB; {advice}")))
}
