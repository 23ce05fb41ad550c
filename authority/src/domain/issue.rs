//! Starting sessions, and minting their tokens.

use super::{Core, Moment, Result, internal};
use crate::config::Profile;
use crate::model::{ANY, Client, Digest, Session};
use crate::rules::{login, login::Login, refresh};
use crate::secrets::refresh_token::RefreshToken;
use crate::store::{Change, SessionWrite};
use anyhow::anyhow;
use countersign_shared::claims::{Claims, Object};
use countersign_shared::ids::{self, SessionId, TokenId};
use countersign_shared::{clock::Time, limits, reason::Reason};
use zeroize::Zeroizing;

pub struct TokenPair {
    pub access_token: String,
    pub refresh_token: String,
    pub session_id: SessionId,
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

impl Core {
    pub async fn issue(&self, caller: &Client, mut login: Login) -> Result<TokenPair> {
        caller.require_realm(&login.realm)?;
        if login.audience.is_empty() {
            let only = caller.audiences.first().filter(|only| caller.audiences.len() == 1 && *only != ANY);
            let only = only.ok_or_else(|| {
                Reason::InvalidArgument.because("audience must name the service that the token is for")
            })?;
            login.audience.push(only.clone());
        }
        caller.require_audiences(&login.audience)?;
        let profile = self.config.profile(&login.profile)?;

        let moment = self.issuing_moment().await?;
        let secret = Zeroizing::new(ids::random());
        let session = Session {
            id: SessionId(uuid::Uuid::now_v7().into_bytes()),
            owner: caller.name.clone(),
            stamp: moment.head.ledger.head.revision,
            secret: Digest::of(&*secret),
            mac_key: moment.view.keys.macs.newest(),
            ..login::begin(login, profile, moment.now)
        };
        // Minted first, so that a token that cannot be made changes nothing.
        let pair = self.mint(&session, secret, profile, &moment)?;
        self.sessions.apply(Change { sessions: vec![SessionWrite::Insert(session)], ..Change::default() }).await?;
        Ok(pair)
    }

    /// The refresh token of the session's current generation, and a new access token.
    pub(super) fn mint(
        &self,
        session: &Session,
        secret: Zeroizing<[u8; 32]>,
        profile: &Profile,
        moment: &Moment,
    ) -> Result<TokenPair> {
        let (keys, expires) = (&moment.view.keys, refresh::access_expiry(session, profile, moment.now));
        let own = Claims {
            iss: self.issuer.clone(),
            sub: session.subject.clone(),
            aud: session.audience.clone(),
            exp: expires.seconds(),
            iat: moment.now.seconds(),
            nbf: moment.now.seconds(),
            jti: TokenId::random().to_string(),
            client_id: session.client_id.clone(),
            scope: session.scopes.join(" "),
            sid: session.id.to_string(),
            rev: session.stamp,
            realm: session.realm.clone(),
            device_id: session.origin.device_id.clone(),
        };
        let payload =
            serde_json::to_vec(&Payload { own, custom: &session.claims }).map_err(|error| internal(error.into()))?;
        let access_token = keys.sign(&payload).map_err(internal)?;
        if access_token.len() > limits::TOKEN_BYTES {
            return Err(Reason::InvalidArgument.because(format!(
                "the access token would be {} bytes, and the limit is 16 KiB; ask for fewer scopes, audiences or claims",
                access_token.len()
            )));
        }
        let refresh =
            RefreshToken { session: session.id, generation: session.generation, secret, realm: session.realm.clone() };
        let refresh_token = keys.macs.write(&refresh, session.mac_key);
        Ok(TokenPair {
            access_token,
            refresh_token: refresh_token.ok_or_else(|| internal(anyhow!("a session's MAC key is gone")))?,
            session_id: session.id,
            access_expires_at: expires,
            refresh_expires_at: session.expires_at,
        })
    }
}
