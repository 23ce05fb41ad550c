//! Trading a refresh token for the next pair.

use super::{Core, Moment, Result, TokenPair, retrying};
use crate::caller::event;
use crate::config::Profile;
use crate::model::{Client, Event, EventKind, Session};
use crate::rules::anomaly;
use crate::rules::refresh::{self, Attempt, Plan};
use crate::secrets::refresh_token::Presented;
use crate::store::{self, Change, SessionWrite};
use countersign_shared::clock::Time;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::revocation::Target;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

impl Core {
    pub async fn refresh(&self, caller: &Client, token: &str, attempt: &Attempt) -> Result<TokenPair> {
        let raced = AtomicBool::new(false);
        retrying(|| async {
            let moment = self.issuing_moment().await?;
            let token = moment.view.keys.macs.read(token)?;
            let (session, profile) = self.owned_session(caller, &token, &moment).await?;
            let (generation, secret) = match &token {
                Presented::Stored(token) => (token.generation, &*token.secret),
                // With no row to compare it to, every token of the session counts as the current one.
                Presented::Stateless(session) => (session.generation, &[0; 32]),
            };
            let at = Time(moment.head.ledger.lease_clock.steady_time(moment.head.now));
            let attempt = Attempt { raced: raced.load(Relaxed), at, ..attempt.clone() };
            let about = |kind| event(kind, &session.realm).session(&session).origin(&attempt.origin);
            let anomaly = anomaly::find(&session, &attempt.origin, &profile.trusted_networks).map(|what| {
                let (from, to, policy) = (session.origin.ip, attempt.origin.ip, profile.on_anomaly);
                tracing::warn!(session = %session.id, changed = what, ?from, ?to, ?policy, "an anomaly in a refresh");
                let before = from.map_or("an unknown address".into(), |ip| ip.to_string());
                let detail = format!("it was last used from {before}, by {:?}", session.origin.user_agent);
                about(EventKind::Anomaly).reason(format!("the session's {what} changed")).detail(detail)
            });
            let plan = match refresh::decide(&session, generation, &attempt, profile, moment.now) {
                Ok(plan) => plan,
                Err(refusal) => {
                    let refused = anomaly.unwrap_or_else(|| about(EventKind::Anomaly));
                    return Box::pin(self.record_refusal(&session, refused, &refusal)).await.and(Err(refusal));
                }
            };
            let (pair, change) = match plan {
                // It was rotated under a key that is newer than this view.
                Plan::Repeat if session.mac_key > moment.view.keys.macs.newest() => {
                    return Err(store::Error::Conflict.into());
                }
                Plan::Repeat => {
                    let (pair, mut change) = self.mint(&session, secret, profile, &moment).await?;
                    for event in anomaly.into_iter().chain([about(EventKind::Refresh).reason("a retry")]) {
                        if self.may_record(session.id, &event.kind).await {
                            change.events.push(event);
                        }
                    }
                    (pair, change)
                }
                Plan::Advance(mut next) => {
                    // Only here: a limit must neither hide a reuse, nor hold a retry back until it looks like one.
                    if !raced.swap(true, Relaxed) {
                        self.limit_refresh(caller, session.subject_target(), attempt.origin.ip).await?;
                    }
                    next.mac_key = moment.view.keys.macs.newest();
                    let (pair, mut change) = self.mint(&next, secret, profile, &moment).await?;
                    change.sessions.extend((!next.stateless).then_some(SessionWrite::Update(*next)));
                    change.events.extend(anomaly.into_iter().chain([about(EventKind::Refresh)]));
                    (pair, change)
                }
                Plan::End(refusal) => {
                    tracing::warn!(session = %session.id, reason = %refusal.reason, "a refresh ends its session");
                    let kind =
                        if refusal.reason == Reason::TokenReused { EventKind::Reuse } else { EventKind::Revocation };
                    let events = anomaly.into_iter().chain([about(kind).reason(&*refusal.detail)]).collect();
                    let mut change = Change { events, ..Change::default() };
                    change.end_session(session);
                    return self.apply(change).await.and(Err(refusal));
                }
            };
            self.apply(change).await.map(|()| pair)
        })
        .await
    }

    /// Stores the anomaly behind a refusal, if there is one.
    async fn record_refusal(&self, session: &Session, anomaly: Event, refusal: &Refusal) -> Result<()> {
        let is_anomaly = matches!(refusal.reason, Reason::StepUpRequired | Reason::DeviceMismatch);
        if !is_anomaly || !self.may_record(session.id, &anomaly.kind).await {
            return Ok(());
        }
        self.apply(Change { events: vec![anomaly.reason(refusal.to_string())], ..Change::default() }).await
    }

    /// The session of an authentic token, if it is the caller's and has not been revoked.
    pub(super) async fn owned_session(
        &self,
        caller: &Client,
        token: &Presented,
        moment: &Moment,
    ) -> Result<(Session, &Profile)> {
        let (realm, id) = token.session();
        caller.require_realm(realm)?;
        self.require_own_realm(realm)?;
        let revoked = || Reason::TokenRevoked.because("the session has been ended");
        let session = match token {
            Presented::Stateless(session) => Session::clone(session),
            Presented::Stored(token) => match self.sessions.session(id).await? {
                Some(session) if session.secret.matches(&*token.secret) => session,
                Some(_) => return Err(Reason::InvalidToken.because("the refresh token does not belong to its session")),
                None if self.store.marks(&[Target::session(realm, &id.to_string())]).await?.is_empty() => {
                    return Err(Reason::SessionExpired.because("the session is over"));
                }
                None => return Err(revoked()),
            },
        };
        if session.owner != caller.name {
            return Err(Reason::Forbidden.because("the session was started by another client"));
        }
        caller.require_audiences(&session.audience)?;
        self.meet_stamp(session.stamp, &moment.head).await?;
        if session.is_revoked(&self.store.marks(&session.targets()).await?) {
            // Disabling always revokes, so a session that stands needs no such look.
            return self.require_enabled(session.subject_target()).await.and(Err(revoked()));
        }
        if super::sessions::is_cut_off(&session, &moment.view, &moment.head) {
            return Err(revoked());
        }
        let profile = self.config.profile(&session.profile).map_err(|_| {
            Reason::SessionExpired
                .because(format!("the session's profile `{}` is no longer configured", session.profile))
        })?;
        // Such a token rests on the refresh key alone, so only a profile that asks for that risk runs it.
        if matches!(token, Presented::Stateless(_)) && !profile.stateless {
            return Err(Reason::SessionExpired.because("the session is stateless, and its profile no longer is"));
        }
        Ok((session, profile))
    }
}
