//! Deciding on a session's cookie.
//!
//! Its claims come from the authority, and are checked at each use as a token's are. They are
//! asked for again in the background once half of their life has passed, so no request waits for
//! that and a short outage goes unnoticed.

use super::Verifier;
use crate::{Identity, metrics, sign_in::SignIn};
use countersign_proto::v1::read_cookie_session_response::Verdict;
use countersign_proto::v1::{self as pb, sign_in_service_client::SignInServiceClient};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, dial::Authorized, verify, wire};
use secrecy::{ExposeSecret, SecretString};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Between two tries to renew.
const PAUSE: Duration = Duration::from_secs(5);

/// What an identity that came by a cookie has besides.
#[derive(Debug)]
pub struct FromCookie {
    sign_in: Arc<SignIn>,
    cookie: SecretString,
    /// With no leeway, so that a changed role shows within one lifetime.
    good_until: Time,
    renew_at: AtomicI64,
    /// For the streams that it has let in.
    successor: OnceLock<Arc<Identity>>,
}

impl Verifier {
    pub(crate) async fn decide_cookie(
        &self,
        sign_in: &Arc<SignIn>,
        cookie: &[u8],
    ) -> Result<Arc<Identity>, Refusal> {
        let mirror = &self.0.mirror;
        let now = mirror.now_if_current()?;
        let cached = mirror.cache.get(cookie).filter(|identity| {
            let from = identity.cookie.as_ref();
            from.is_some_and(|from| {
                now < from.good_until && from.sign_in.binding == sign_in.binding
            })
        });
        metrics::CACHE_LOOKUPS.add([if cached.is_some() { "hit" } else { "miss" }], 1);
        let Some(identity) = cached else {
            // Boxed, so that every other request's future stays small.
            return Box::pin(self.read_cookie(sign_in, cookie)).await;
        };
        mirror.check(&identity, now)?;
        self.renew_if_due(sign_in, &identity, now);
        Ok(identity)
    }

    /// The identity that has taken this one's place, if one has. Asking keeps it being renewed.
    pub(crate) fn successor(&self, identity: &Arc<Identity>) -> Option<Arc<Identity>> {
        let from = identity.cookie.as_ref()?;
        self.renew_if_due(&from.sign_in, identity, self.now().ok()?);
        from.successor.get().cloned()
    }

    fn renew_if_due(&self, sign_in: &Arc<SignIn>, identity: &Arc<Identity>, now: Time) {
        let Some(from) = &identity.cookie else {
            return;
        };
        let due = from.renew_at.load(Relaxed);
        if now.0 < due || from.successor.get().is_some() {
            return;
        }
        let next_try = (now + PAUSE).0;
        if from.renew_at.swap(next_try, Relaxed) != due {
            return;
        }
        let verifier = self.clone();
        let sign_in = sign_in.clone();
        let identity = identity.clone();
        tokio::spawn(async move {
            let Some(from) = &identity.cookie else {
                return;
            };
            let cookie = from.cookie.expose_secret().as_bytes();
            if let Ok(successor) = verifier.read_cookie(&sign_in, cookie).await {
                let _ = from.successor.set(successor);
            }
        });
    }

    async fn read_cookie(
        &self,
        sign_in: &Arc<SignIn>,
        cookie: &[u8],
    ) -> Result<Arc<Identity>, Refusal> {
        let mirror = &self.0.mirror;
        let text = str::from_utf8(cookie).unwrap_or_default();
        sign_in.open(text, &self.keys())?;
        let ask = |channel| self.ask_about(channel, sign_in, text);
        let identity = mirror.resolver.resolve(text, "cookie", ask, false).await?;
        mirror.check(&identity, mirror.now_if_current()?)?;
        mirror.cache.insert(cookie, &identity);
        Ok(identity)
    }

    /// `None` if there is no verdict.
    async fn ask_about(
        &self,
        channel: Authorized,
        sign_in: &Arc<SignIn>,
        cookie: &str,
    ) -> Option<Result<Arc<Identity>, Refusal>> {
        let asked_at = self.now().ok()?;
        let request = pb::ReadCookieSessionRequest {
            application: sign_in.credentials(),
            secret: sign_in.open(cookie, &self.keys()).ok()?.into(),
        };
        let mut client = SignInServiceClient::new(channel);
        let live = match client.read_cookie_session(request).await {
            Ok(reply) => match reply.into_inner().verdict? {
                Verdict::Live(live) => live,
                Verdict::Over(why) => return Some(Err(Reason::SessionExpired.because(why))),
            },
            Err(status) => {
                self.0.mirror.resolver.complain(&status);
                return None;
            }
        };
        let life = wire::to_duration(live.life?)?;
        let from = FromCookie {
            sign_in: sign_in.clone(),
            cookie: cookie.into(),
            good_until: asked_at + life,
            renew_at: AtomicI64::new((asked_at + life / 2).0),
            successor: OnceLock::new(),
        };
        let admitted = verify::resolved(live.claims.into(), &self.keys()).and_then(|verified| {
            self.check_addressee(&verified)?;
            let mut identity = Identity::new(&verified);
            identity.cookie = Some(Box::new(from));
            Ok(Arc::new(identity))
        });
        Some(admitted)
    }
}
