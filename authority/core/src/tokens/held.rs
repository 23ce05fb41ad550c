//! Sessions that a secret holds, as a browser's cookie does.
//!
//! The secret does not rotate with use, since tabs race and replies are lost. No refresh token is
//! ever made of such a session. In all else it is an ordinary one: it is listed, idles out, and is
//! revoked by the log.

use super::Tokens;
use crate::Result;
use crate::audit::caller::event;
use crate::model::{Client, Digest, EventKind, Origin, Proof, Session};
use crate::replica::CallState;
use crate::rules::anomaly;
use crate::rules::login::{self, Login};
use crate::rules::refresh::{self, Attempt, Plan};
use crate::store::{Change, SessionWrite, retrying};
use countersign_shared::ids::{self, SessionId};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{jws, revocation::Target};
use secrecy::SecretString;
use std::time::Duration;
use zeroize::Zeroizing;

/// Then comes base64url of the session's id and 32 random bytes.
const PREFIX: &str = "csh_";
/// A use is stored only if the last stored one is this old.
const USE_STEP: Duration = Duration::from_secs(60);

/// A session, and the secret that is shown only now.
pub struct Held {
    pub session: Session,
    pub secret: SecretString,
}

impl Held {
    /// The session that a secret claims to hold, rightly or not.
    pub fn named_by(secret: &str) -> Option<SessionId> {
        parse(secret).map(|(id, _)| id)
    }

    fn new(session: Session, random: &[u8; 32]) -> Self {
        let bytes = Zeroizing::new([&session.id.0[..], random].concat());
        let secret = format!("{PREFIX}{}", jws::encode(&bytes)).into();
        Self { session, secret }
    }
}

fn parse(secret: &str) -> Option<(SessionId, Zeroizing<Vec<u8>>)> {
    let bytes = Zeroizing::new(jws::decode(secret.strip_prefix(PREFIX)?)?);
    let (id, random) = bytes.split_first_chunk()?;
    Some((SessionId(*id), Zeroizing::new(random.to_vec())))
}

fn over() -> Refusal {
    Reason::SessionExpired.because("the session is over")
}

impl Tokens {
    /// The caller is a layer of this program, which has checked the realm and the audiences.
    pub async fn begin_held(&self, caller: &Client, login: Login) -> Result<Held> {
        let profile = self.config.profile(&login.profile)?;
        let subject = Target::subject(&login.realm, &login.subject);
        self.limit_issue(caller, Some(subject), login.origin.ip)
            .await?;
        let attempt = || async {
            let state = self.replica.issuing_state().await?;
            self.require_recorded_lifetimes(profile, &login.realm, &state)
                .await?;
            let mut draft = self.draft(caller, &login, profile, &state).await?;
            draft.session.held = true;
            if draft.session.may_have_children() {
                draft.session.id = login::new_parent_id();
            }
            let held = Held::new(draft.session.clone(), &draft.secret);
            self.store_draft(draft, &login, profile, Change::default())
                .await?;
            Ok(held)
        };
        self.locks.retrying(subject, attempt).await
    }

    /// The caller's live session that this secret holds. It counts as a use, so the profile's
    /// rule on anomalies applies.
    pub async fn use_held(&self, caller: &Client, secret: &str, from: &Origin) -> Result<Session> {
        let (id, random) = parse(secret).ok_or_else(over)?;
        self.use_if(caller, id, from, |stored| stored.matches(&random))
            .await
    }

    /// Counts the use of a session that was begun from this one as a use of this one.
    pub async fn use_as_parent(&self, caller: &Client, id: SessionId) -> Result<Session> {
        self.use_if(caller, id, &Origin::default(), |_| true).await
    }

    async fn use_if(
        &self,
        caller: &Client,
        id: SessionId,
        from: &Origin,
        holds: impl Fn(&Digest) -> bool,
    ) -> Result<Session> {
        retrying(|| async {
            let state = self.replica.timely_state().await?;
            let session = self.own_held(caller, id).await?;
            if !holds(&session.secret) {
                return Err(over());
            }
            let profile = self.config.profile(&session.profile).map_err(|_| over())?;
            let attempt = Attempt {
                origin: from.clone(),
                ..Attempt::default()
            };
            self.replica.check_stamp(session.stamp, &state.head).await?;
            let mut change = Change::default();
            if let Some(what) = anomaly::find(&session, from, &profile.trusted_networks)
                && self.may_record(id, EventKind::Anomaly.as_str()).await
            {
                let anomaly = event(EventKind::Anomaly, &session.realm)
                    .session(&session)
                    .origin(from)
                    .reason(format!("the session's {what} changed"));
                change.events.push(anomaly);
            }
            let step = USE_STEP.min(profile.refresh_ttl / 10);
            let is_due = state.now.since(session.refreshed_at) >= step || !change.events.is_empty();
            match refresh::decide(&session, session.generation, &attempt, profile, state.now)? {
                Plan::Advance(mut next) if is_due => {
                    next.mac_key = state.snapshot.keys.macs.newest();
                    self.update_held(&next, change).await?;
                    Ok(*next)
                }
                Plan::Advance(_) | Plan::Repeat => Ok(session),
                Plan::End(refusal) => {
                    self.sessions.end_family(session, &refusal.detail).await?;
                    self.sessions.apply(change).await?;
                    Err(refusal)
                }
            }
        })
        .await
    }

    /// What an access token of the session would say, and for how long. `state` is from before the
    /// session was found to be live. It conflicts when it has had to prepare the store.
    pub async fn claims_of_held(
        &self,
        session: &Session,
        state: &CallState,
    ) -> Result<(Vec<u8>, Duration)> {
        let profile = self.config.profile(&session.profile)?;
        self.require_recorded_lifetimes(profile, &session.realm, state)
            .await?;
        let expires = refresh::access_expiry(session, profile, state.now);
        let payload = self.payload(session, expires, state)?;
        Ok((payload, expires.since(state.now)))
    }

    /// For a user who has proved themselves again. The old secret stops working, so a copy of it
    /// gains nothing by that.
    pub async fn renew_held(
        &self,
        caller: &Client,
        id: SessionId,
        proof: &Proof,
        from: &Origin,
    ) -> Result<Held> {
        retrying(|| async {
            let random = Zeroizing::new(ids::random());
            let mut session = self.own_held(caller, id).await?;
            session.version += 1;
            session.secret = Digest::of(&*random);
            session.proof = proof.clone();
            let again = event(EventKind::Login, &session.realm)
                .session(&session)
                .origin(from)
                .reason("again, in the same session");
            let change = Change {
                events: vec![again],
                ..Change::default()
            };
            self.update_held(&session, change).await?;
            Ok(Held::new(session, &random))
        })
        .await
    }

    pub async fn set_held_claim(
        &self,
        caller: &Client,
        id: SessionId,
        name: &str,
        value: &str,
    ) -> Result<()> {
        retrying(|| async {
            let mut session = self.own_held(caller, id).await?;
            session.version += 1;
            session.claims.insert(name.into(), value.into());
            self.update_held(&session, Change::default()).await
        })
        .await
    }

    async fn own_held(&self, caller: &Client, id: SessionId) -> Result<Session> {
        let live = self.sessions.live(id).await?;
        live.filter(|session| session.held && session.owner == caller.name)
            .ok_or_else(over)
    }

    async fn update_held(&self, session: &Session, mut change: Change) -> Result<()> {
        change.sessions.push(SessionWrite::Update(session.clone()));
        self.sessions.apply(change).await
    }
}
