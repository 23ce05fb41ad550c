//! The rules and the verifier together: the decision on a whole request.

mod credentials;

use crate::rules::{Access, BadPath, Rules, Ruling};
use crate::{Identity, Verifier, identity, identity::Excerpt};
use arc_swap::{ArcSwap, Guard};
use countersign_shared::claims;
use countersign_shared::reason::{Reason, Refusal};
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};
use std::{sync::Arc, time::Duration};

/// Headers by which frameworks let a request name another method than its own, or another path.
const OTHER_METHOD: &[&str] = &["x-http-method-override", "x-http-method", "x-method-override"];
const OTHER_PATH: &[&str] = &["x-original-url", "x-rewrite-url"];

/// The values of these headers, however they are spelt.
fn values<'a>(headers: &'a HeaderMap, names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let named =
        headers.iter().filter(|(given, _)| names.iter().any(|name| identity::is_spelling_of(name, given.as_str())));
    named.map(|(_, value)| value.to_str().unwrap_or_default())
}

/// A browser's preflight has no body. With one it could be a call to a server that ignores the method, as gRPC's do.
fn is_preflight(method: &str, headers: &HeaderMap) -> bool {
    method == "OPTIONS"
        && [ORIGIN, ACCESS_CONTROL_REQUEST_METHOD].iter().all(|name| headers.contains_key(name))
        && ![CONTENT_TYPE, TRANSFER_ENCODING].iter().any(|name| headers.contains_key(name))
        && headers.get_all(CONTENT_LENGTH).iter().all(|length| length == "0")
        && values(headers, OTHER_METHOD).next().is_none()
}

/// What the rules ask of every request that this one could be taken for.
fn ruling<'a>(rules: &'a Rules, method: &str, target: &[u8], headers: &HeaderMap) -> Result<Ruling<'a>, BadPath> {
    let methods =
        || [method].into_iter().chain(values(headers, OTHER_METHOD).flat_map(|all| all.split(',')).map(str::trim));
    let mut ruling = rules.ruling(methods(), target)?;
    for url in values(headers, OTHER_PATH) {
        let after_host = url
            .split_once("://")
            .filter(|_| !url.starts_with('/'))
            .map(|(_, rest)| rest.find('/').map_or("/", |at| &rest[at..]));
        let other = rules.ruling(methods(), after_host.unwrap_or(url).as_bytes())?;
        ruling.access = ruling.access.max(other.access);
        ruling.routes.extend(other.routes);
    }
    Ok(ruling)
}

/// Decides on requests. It is also a tower layer. Cheap to clone.
#[derive(Clone)]
pub struct Gate {
    pub(crate) verifier: Verifier,
    rules: Arc<ArcSwap<Rules>>,
}

/// A request that may go on.
pub(crate) struct Pass {
    pub rules: Guard<Arc<Rules>>,
    pub identity: Option<Arc<Identity>>,
    excerpt: Option<Arc<Excerpt>>,
    pub close_at_expiry: bool,
    pub max_staleness: Option<Duration>,
}

impl Gate {
    pub fn new(verifier: Verifier, rules: Rules) -> Self {
        let gate = Self { verifier, rules: Arc::default() };
        gate.set_rules(rules);
        gate
    }

    /// Applies to the requests that come after it, here and in every clone.
    pub fn set_rules(&self, rules: Rules) {
        if let Some(most) = rules.strictest_staleness() {
            self.verifier.keep_fresher_than(most);
        }
        self.rules.store(Arc::new(rules));
    }

    /// `target` is the path and query.
    pub(crate) fn admit(
        &self,
        method: &str,
        target: &[u8],
        headers: &HeaderMap,
    ) -> impl Future<Output = Result<Pass, Refusal>> {
        self.admit_as(method, Some(target), headers, Reason::InvalidArgument)
    }

    /// For a front end that may not know the target, and has its own reason for a bad one.
    pub(crate) async fn admit_as(
        &self,
        method: &str,
        target: Option<&[u8]>,
        headers: &HeaderMap,
        bad_path: Reason,
    ) -> Result<Pass, Refusal> {
        let rules = self.rules.load();
        let ruling = match target {
            _ if !rules.has_routes() => Ok(Ruling::default()),
            Some(target) => ruling(&rules, method, target, headers).map_err(|path| path.refusal(bad_path)),
            None if rules.has_demands() => {
                Err(Reason::Forbidden.because("routes need the original request's path; set --forward-auth"))
            }
            None => Ok(Ruling::default()),
        };
        let max_staleness = ruling.as_ref().ok().and_then(Ruling::max_staleness);
        self.verifier.require_fresh(max_staleness)?;
        let token = ruling.and_then(|ruling| match ruling.access {
            _ if is_preflight(method, headers) => Ok(None),
            Access::Public => Ok(None),
            access => match credentials::find(method, headers, &rules)? {
                None if access == Access::Protected => {
                    Err(Reason::Unauthorized.because("the request has no bearer token"))
                }
                token => Ok(token.map(|token| (token, ruling.routes))),
            },
        });
        let Ok(Some((token, routes))) = token else {
            // A sidecar that is not current says so to everyone.
            self.verifier.check_current().and(token.map(drop))?;
            return Ok(Pass { rules, identity: None, excerpt: None, close_at_expiry: false, max_staleness });
        };

        let identity = self.verifier.decide(token, &[]).await?;
        // Again, as a token's first sight can take a while.
        self.verifier.require_fresh(max_staleness)?;
        let excerpt = (!rules.claims.is_empty()).then(|| identity.excerpt(rules.serial, &rules.claims));
        for route in &routes {
            identity.require_scopes(&route.scopes)?;
            for (at, values) in &route.claims {
                let claim = excerpt.as_ref().and_then(|excerpt| excerpt.claims[*at].as_ref());
                if !claim.is_some_and(|(claim, _)| values.iter().any(|value| claims::has_value(claim, value))) {
                    return Err(Reason::Forbidden
                        .because(format!("the token's `{}` does not allow this request", rules.claims[*at])));
                }
            }
        }
        let close_at_expiry = routes.is_empty() || routes.iter().any(|route| route.close_at_expiry);
        Ok(Pass { rules, identity: Some(identity), excerpt, close_at_expiry, max_staleness })
    }
}

impl Pass {
    /// Every header that carries identity, with its value if it has one for this request.
    pub fn headers(&self) -> impl Iterator<Item = (&HeaderName, Option<&HeaderValue>)> {
        let own = identity::HEADERS
            .iter()
            .enumerate()
            .map(|(at, name)| (name, self.identity.as_ref().map(|identity| &identity.headers[at])));
        let chosen = self.rules.claim_headers.iter().map(|(name, at)| {
            (name, self.excerpt.as_ref().and_then(|excerpt| excerpt.claims[*at].as_ref()).map(|(_, value)| value))
        });
        own.chain(chosen)
    }

    /// The request's headers that a service could take for one of those.
    pub fn impostors<'a>(&'a self, headers: &'a HeaderMap) -> impl Iterator<Item = &'a HeaderName> {
        headers.keys().filter(|name| self.rules.own_headers().any(|own| identity::is_alike(own, name)))
    }

    /// Makes ours the only identity in a request.
    pub fn stamp(&self, headers: &mut HeaderMap) {
        for name in self.impostors(headers).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
        for (name, value) in self.headers() {
            if let Some(value) = value {
                // Fails only for a request with tens of thousands of headers, which then has no identity.
                let _ = headers.try_insert(name, value.clone());
            }
        }
    }
}
