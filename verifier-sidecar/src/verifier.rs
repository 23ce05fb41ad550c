//! The one decision function that every front end calls.

mod bound;
mod cookie;

pub(crate) use cookie::FromCookie;

use crate::{Identity, Options, metrics, mirror::Mirror, resolver};
use bytes::Bytes;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, dial::Authorized, dpop};
use countersign_shared::{keyset::KeySet, opaque, pool::Pool, verify, verify::VerifiedToken};
use std::{sync::Arc, time::Duration};

/// Decides on access tokens. Cheap to clone.
#[derive(Clone)]
pub struct Verifier(Arc<Inner>);

struct Inner {
    mirror: Arc<Mirror>,
    audiences: Vec<String>,
    realms: Vec<String>,
    rsa: Pool,
    proofs: dpop::Proofs,
}

impl Verifier {
    pub(crate) fn new(mirror: Arc<Mirror>, options: &Options) -> Self {
        let audiences = options.audience.clone();
        let realms = options.realm.clone();
        Self(Arc::new(Inner {
            mirror,
            audiences,
            realms,
            rsa: Pool::for_rsa(),
            proofs: Default::default(),
        }))
    }

    /// Accepts or refuses a token. [`Reason::Unavailable`] means that the verifier cannot prove
    /// that it is current. A token that is bound to a key needs [`Self::decide_with_proof`].
    pub async fn decide(
        &self,
        token: &[u8],
        required_scopes: &[String],
    ) -> Result<Arc<Identity>, Refusal> {
        let identity = self.recognise(token).await?;
        if identity.standing.bound_to().is_some() {
            return Err(Reason::InvalidToken.because(
                "the token is bound to a key; send it with the scheme DPoP, and a proof",
            ));
        }
        identity.require_scopes(required_scopes).map(|()| identity)
    }

    /// Whose the token is, if it is good. Whoever sent it may have stolen it.
    async fn recognise(&self, token: &[u8]) -> Result<Arc<Identity>, Refusal> {
        let mirror = &self.0.mirror;
        let now = mirror.now_if_current()?;
        // A cookie is cached beside the tokens, and is none.
        let cached = mirror.cache.get(token).filter(|it| it.cookie.is_none());
        metrics::CACHE_LOOKUPS.add([if cached.is_some() { "hit" } else { "miss" }], 1);
        match cached {
            Some(identity) => mirror.check(&identity, now).map(|()| identity),
            // Boxed, so that every other request's future stays small.
            None => Box::pin(self.first_sight(token)).await,
        }
    }

    async fn first_sight(&self, token: &[u8]) -> Result<Arc<Identity>, Refusal> {
        let mirror = &self.0.mirror;
        let text = str::from_utf8(token)
            .map_err(|_| Reason::InvalidToken.because("the token is not text"))?;
        loop {
            let keys = mirror.keys.load_full();
            let identity = if text.starts_with(opaque::PREFIX) {
                self.resolve(text).await?
            } else if verify::is_slow(text) {
                self.verify_slowly(text.into(), keys.clone()).await?
            } else {
                let identity = verify::verify(text, &keys).and_then(|token| self.admit(&token));
                // Under load the replies then leave together, and their reader is woken once and
                // not for each.
                tokio::task::yield_now().await;
                identity?
            };
            mirror.check(&identity, mirror.now_if_current()?)?;
            mirror.cache.insert(token, &identity);
            // New terms empty the cache, but may have done so just before this insert.
            let latest = mirror.keys.load();
            if Arc::ptr_eq(&keys, &latest) || keys.has_same_terms(&latest) {
                return Ok(identity);
            }
            mirror.cache.clear();
        }
    }

    /// The reply to a `Verify` that has accepted this token. It is encoded only once.
    pub(crate) fn keep_reply(
        &self,
        token: &[u8],
        identity: &Identity,
        encode: impl FnOnce() -> Bytes,
    ) -> Bytes {
        if let Some(reply) = identity.reply.get() {
            return reply.clone();
        }
        let reply = identity.reply.get_or_init(encode);
        self.0.mirror.cache.weigh_again(token);
        reply.clone()
    }

    /// Whether a token that was accepted still would be. For work that outlasts its request, such
    /// as a stream.
    pub fn recheck(&self, identity: &Identity) -> Result<(), Refusal> {
        self.recheck_for(identity, true)
    }

    pub(crate) fn recheck_for(&self, identity: &Identity, expiry: bool) -> Result<(), Refusal> {
        let mirror = &self.0.mirror;
        let now = mirror.now_if_current()?;
        match mirror.check_time(identity, now) {
            Ok(()) => mirror.check_revocation(identity),
            Err(expired) if expiry => Err(expired),
            // Its key is destroyed in due course, which is no revocation.
            Err(_) => mirror.check_log(identity),
        }
    }

    /// `Ok` while tokens can be accepted; otherwise what is missing.
    pub fn readiness(&self) -> Result<(), String> {
        let mirror = &self.0.mirror;
        mirror
            .now_if_current()
            .map(drop)
            .map_err(|refusal| match mirror.trouble.load().as_str() {
                "" => refusal.detail.into_owned(),
                trouble => format!("{}: {trouble}", refusal.detail),
            })
    }

    /// The metrics in Prometheus's text format. Counters are those of the whole process.
    pub fn metrics(&self) -> String {
        metrics::text(&self.0.mirror)
    }

    /// Lets a front end answer 503 even to a request that has no token to decide on.
    pub(crate) fn check_current(&self) -> Result<(), Refusal> {
        self.0.mirror.now_if_current().map(drop)
    }

    /// Whether the proof of being current is new enough for a route. `None` asks nothing beyond the
    /// lease.
    pub(crate) fn require_fresh(&self, most: Option<Duration>) -> Result<(), Refusal> {
        most.map_or(Ok(()), |most| {
            self.check_current()
                .and_then(|()| self.0.mirror.require_fresh(most))
        })
    }

    /// Has the feed prove itself current often enough for a route that allows only so much
    /// staleness.
    pub(crate) fn keep_fresher_than(&self, most: Duration) {
        self.0
            .mirror
            .strictest_route
            .send_modify(|strictest| *strictest = most.min(*strictest));
    }

    async fn verify_slowly(
        &self,
        token: String,
        keys: Arc<KeySet>,
    ) -> Result<Arc<Identity>, Refusal> {
        let verified = self
            .0
            .rsa
            .run(move || verify::verify(&token, &keys))
            .await??;
        self.admit(&verified)
    }

    async fn resolve(&self, token: &str) -> Result<Arc<Identity>, Refusal> {
        let mirror = &self.0.mirror;
        verify::screen_opaque(token, &mirror.keys.load())?;
        let admit = |payload| self.admit(&verify::resolved(payload, &mirror.keys.load())?);
        let ask = async |channel| Some(resolver::introspect(channel, token).await?.and_then(admit));
        let remember = !mirror.cache.is_off();
        let resolver = &mirror.resolver;
        resolver.resolve(token, "opaque token", ask, remember).await
    }

    fn admit(&self, verified: &VerifiedToken) -> Result<Arc<Identity>, Refusal> {
        self.check_addressee(verified)?;
        Ok(Arc::new(Identity::new(verified)))
    }

    fn check_addressee(&self, verified: &VerifiedToken) -> Result<(), Refusal> {
        let among = |names: &[String], name: &str| names.iter().any(|accepted| accepted == name);
        verified.check_addressee(
            |realm| among(&self.0.realms, realm),
            |audience| among(&self.0.audiences, audience),
        )
    }

    pub(crate) fn now(&self) -> Result<Time, Refusal> {
        self.0.mirror.now_if_current()
    }

    pub(crate) fn keys(&self) -> Arc<KeySet> {
        self.0.mirror.keys.load_full()
    }

    /// To the replica that the feed follows.
    pub(crate) fn channel(&self) -> Option<Authorized> {
        self.0.mirror.resolver.channel()
    }

    pub(crate) fn check_sign_in(
        &self,
        identity: &Identity,
        ruling: &crate::rules::Ruling,
    ) -> Result<(), Refusal> {
        for demand in ruling.demands() {
            demand.check(identity.shown(), self.now()?, self.keys().leeway())?;
        }
        Ok(())
    }

    pub(crate) fn audiences(&self) -> &[String] {
        &self.0.audiences
    }

    /// The URLs of those whose tokens it accepts, in the order of its realms.
    pub(crate) fn issuers(&self) -> Vec<String> {
        let keys = self.keys();
        let mut issuers = Vec::new();
        for realm in &self.0.realms {
            let issuer = keys.issuer_of(realm).to_owned();
            if issuer.contains("://") && !issuers.contains(&issuer) {
                issuers.push(issuer);
            }
        }
        issuers
    }
}
