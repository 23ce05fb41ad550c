//! Authorization codes.
//!
//! A code's record is found by its hash. Spending it stores the id that its session is to have, so
//! a second use can revoke that session even while the first is still beginning it.

use crate::grants::{Approval, Requester};
use crate::{Application, Denial, Parameters, Provider, Request, Stored, Tokens};
use crate::{new_secret, offer};
use countersign_accounts::brief_notice;
use countersign_core::model::{Digest, Event, EventKind, Origin};
use countersign_core::revocation::Revocation;
use countersign_core::rules::login::new_session_id;
use countersign_core::store::RecordWrite;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, ids::SessionId, jws};
use serde::{Deserialize, Serialize};
use std::time::Duration;

const PREFIX: &str = "csc_";
const LIFE: Duration = Duration::from_secs(60);
/// How long after its expiry a second use still ends what the first gave.
const REMEMBERED: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct Code {
    approval: Approval,
    redirect_uri: String,
    names_redirect_uri: bool,
    challenge: Option<String>,
    /// The thumbprint of the DPoP key that alone may redeem it.
    key: Option<String>,
    nonce: Option<String>,
    expires_at: Time,
    spent_on: Option<SessionId>,
}

/// A code that its own application has brought, in time.
pub(crate) struct Unspent {
    key: String,
    stored: Stored<Code>,
}

impl Unspent {
    pub fn approval_mut(&mut self) -> &mut Approval {
        &mut self.stored.value.approval
    }
}

pub(crate) struct Spent {
    pub approval: Approval,
    nonce: Option<String>,
    /// The id that its session must have.
    pub session: SessionId,
}

fn record_key(code: &str) -> String {
    format!("code/{}", hex::encode(Digest::of(code.as_bytes()).0))
}

fn refused(why: &'static str) -> Denial {
    Denial::new("invalid_grant", why)
}

impl Code {
    /// Whether the request comes from whoever the code was sent to.
    fn check(&self, form: &Parameters) -> Result<(), Denial> {
        let is_same_uri = match form.optional("redirect_uri")? {
            Some(uri) => uri == self.redirect_uri,
            None => !self.names_redirect_uri,
        };
        if !is_same_uri {
            return Err(refused("redirect_uri is not the one that got the code"));
        }
        match (&self.challenge, form.optional("code_verifier")?) {
            (None, None) => Ok(()),
            (None, Some(_)) => Err(refused("the code was asked for with no code_challenge")),
            (Some(_), None) => Err(refused("code_verifier is missing")),
            (Some(_), Some(verifier)) if !(43..=128).contains(&verifier.len()) => {
                Err(refused("code_verifier must have 43 to 128 characters"))
            }
            (Some(challenge), Some(verifier)) => {
                if jws::encode(Digest::of(verifier.as_bytes()).0) != *challenge {
                    return Err(refused("code_verifier does not match the code_challenge"));
                }
                Ok(())
            }
        }
    }
}

impl Provider {
    pub(crate) async fn new_code(
        &self,
        request: &Request,
        approval: Approval,
    ) -> Result<String, Refusal> {
        let stored = Code {
            approval,
            redirect_uri: request.response.uri.clone(),
            names_redirect_uri: request.names_redirect_uri,
            challenge: request.challenge.clone(),
            key: request.key.clone(),
            nonce: request.nonce.clone(),
            expires_at: self.core.clock.now() + LIFE,
            spent_on: None,
        };
        let code = new_secret(PREFIX);
        let write = RecordWrite::put(record_key(&code), &stored).until(stored.expires_at);
        self.write(vec![write]).await?;
        Ok(code)
    }

    pub async fn redeem_code(
        &self,
        application: &Application,
        form: &Parameters,
        caller: &Requester<'_>,
    ) -> Result<Tokens, Denial> {
        let code = self.check_code(application, form, caller).await?;
        let approval = &code.stored.value.approval;
        let audience = offer::resources(form, &approval.audience)?;
        self.prepare_id_token(application, &approval.scopes).await?;
        let spent = self.spend_code(application, code, caller.origin).await?;
        let nonce = spent.nonce.as_deref();
        self.grant(
            application,
            spent.approval,
            spent.session,
            audience,
            nonce,
            caller,
        )
        .await
    }

    /// A request that is not the code's own leaves it as it is.
    pub(crate) async fn check_code(
        &self,
        application: &Application,
        form: &Parameters,
        caller: &Requester<'_>,
    ) -> Result<Unspent, Denial> {
        application.require_key(caller.key)?;
        let key = record_key(form.text("code")?);
        let stored = self.own_code(application, &key).await?;
        let code = &stored.value;
        code.check(form)?;
        if code.key.is_some() && code.key.as_deref() != caller.key {
            return Err(refused(
                "the code needs a DPoP proof by the key of its dpop_jkt",
            ));
        }
        if code.spent_on.is_some() {
            return Err(self.punish_reuse(application, code, caller.origin).await?);
        }
        if self.core.clock.now() >= code.expires_at {
            return Err(refused("the code is over a minute old"));
        }
        Ok(Unspent { key, stored })
    }

    pub(crate) async fn spend_code(
        &self,
        application: &Application,
        Unspent { key, stored }: Unspent,
        caller: &Origin,
    ) -> Result<Spent, Denial> {
        let Stored { mut value, version } = stored;
        let session = new_session_id();
        value.spent_on = Some(session);
        let spent = RecordWrite::put(&key, &value).until(value.expires_at + REMEMBERED);
        match self.write(vec![spent.expecting(version)]).await {
            Err(refusal) if refusal.reason == Reason::Contended => {
                let first = self.own_code(application, &key).await?.value;
                return Err(self.punish_reuse(application, &first, caller).await?);
            }
            written => written?,
        }
        Ok(Spent {
            approval: value.approval,
            nonce: value.nonce,
            session,
        })
    }

    async fn own_code(&self, application: &Application, key: &str) -> Result<Stored<Code>, Denial> {
        let stored: Option<Stored<Code>> = self.read(key).await?;
        stored
            .filter(|stored| stored.value.approval.application == application.id)
            .ok_or_else(|| refused("the code is wrong, has expired, or is another application's"))
    }

    /// Ends what a code gave, and returns the answer to its second use.
    async fn punish_reuse(
        &self,
        application: &Application,
        code: &Code,
        caller: &Origin,
    ) -> Result<Denial, Refusal> {
        const WHY: &str = "the code was used before, so its session has ended";
        let Some(id) = code.spent_on else {
            return Err(Reason::Contended.because("the code changed meanwhile; try again"));
        };
        let client = application.as_client(self.realm());
        let realm = self.realm().into();
        self.core
            .revocations
            .revoke(&client, realm, Revocation::Session(id), &brief_notice(WHY))
            .await?;
        let event = Event {
            session: id.to_string(),
            ..self
                .accounts
                .event(EventKind::Reuse, &code.approval.subject)
        };
        if self.core.tokens.may_record(id, &event.kind).await {
            self.core.store.note(vec![event.origin(caller).reason(WHY)]);
        }
        Ok(Reason::TokenReused.because(WHY).into())
    }
}
