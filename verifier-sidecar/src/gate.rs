//! The rules and the verifier together: the decision on a whole request.

mod credentials;
mod query;

use crate::rules::{Access, BadPath, Rules, Ruling};
use crate::{Identity, Verifier, identity, identity::Excerpt};
use arc_swap::{ArcSwap, Guard};
use countersign_shared::claims;
use countersign_shared::reason::{Reason, Refusal};
use http::header::{
    ACCESS_CONTROL_REQUEST_METHOD, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, request::Parts};
use std::{sync::Arc, time::Duration};

/// Headers by which frameworks let a request name another method than its own, or another path.
const OTHER_METHOD: &[&str] = &[
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];
const OTHER_PATH: &[&str] = &["x-original-url", "x-rewrite-url"];

/// The values of these headers, however they are spelt.
fn values<'a>(headers: &'a HeaderMap, names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let named = headers.iter().filter(|(given, _)| {
        names
            .iter()
            .any(|name| identity::is_spelling_of(name, given.as_str()))
    });
    named.map(|(_, value)| value.to_str().unwrap_or_default())
}

/// Whether the decision on a request goes by this header, or a service could take it for our word.
pub(crate) fn is_judged(rules: &Rules, name: &HeaderName) -> bool {
    let mut named =
        OTHER_METHOD
            .iter()
            .chain(OTHER_PATH)
            .chain(&["authorization", "cookie", "host", "origin"]);
    named.any(|judged| identity::is_spelling_of(judged, name.as_str()))
        || rules.own_headers().any(|own| identity::is_alike(own, name))
}

/// A browser's preflight has no body. With one it could be a call to a server that ignores the
/// method, as gRPC's do.
fn is_preflight(method: &str, headers: &HeaderMap) -> bool {
    method == "OPTIONS"
        && [ORIGIN, ACCESS_CONTROL_REQUEST_METHOD]
            .iter()
            .all(|name| headers.contains_key(name))
        && ![CONTENT_TYPE, TRANSFER_ENCODING]
            .iter()
            .any(|name| headers.contains_key(name))
        && headers
            .get_all(CONTENT_LENGTH)
            .iter()
            .all(|length| length == "0")
        && values(headers, OTHER_METHOD).next().is_none()
}

/// What the rules ask of every request that this one could be taken for.
fn ruling<'a>(
    rules: &'a Rules,
    method: &str,
    target: &[u8],
    headers: &HeaderMap,
) -> Result<Ruling<'a>, BadPath> {
    let methods = || {
        [method].into_iter().chain(
            values(headers, OTHER_METHOD)
                .flat_map(|all| all.split(','))
                .map(str::trim),
        )
    };
    let mut ruling = rules.ruling(methods(), target)?;
    for url in values(headers, OTHER_PATH) {
        let after_host = url
            .split_once("://")
            .filter(|_| !url.starts_with('/'))
            .map(|(_, rest)| rest.find('/').map_or("/", |at| &rest[at..]));
        let other = rules.ruling(methods(), after_host.unwrap_or(url).as_bytes())?;
        ruling.access = ruling.access.max(other.access);
        ruling.routes.extend(other.routes);
        ruling.segments.extend(other.segments);
    }
    Ok(ruling)
}

/// Decides on requests. It is also a tower layer. Cheap to clone.
#[derive(Clone)]
pub struct Gate {
    pub(crate) verifier: Verifier,
    rules: Arc<ArcSwap<Rules>>,
}

/// Who carries a request on once it has passed.
#[derive(Clone, Copy)]
pub(crate) enum Carrier {
    /// We do, or a gateway that changes it as we say.
    Obedient,
    /// A gateway that takes only headers from us.
    ForwardAuth,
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
        let gate = Self {
            verifier,
            rules: Arc::default(),
        };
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

    pub(crate) fn rules(&self) -> Guard<Arc<Rules>> {
        self.rules.load()
    }

    pub(crate) fn admit(&self, head: &Parts) -> impl Future<Output = Result<Pass, Refusal>> {
        let target = head
            .uri
            .path_and_query()
            .filter(|_| head.uri.query().is_some());
        let target = target.map_or(head.uri.path(), |target| target.as_str());
        self.admit_as(
            head.method.as_str(),
            Some(target.as_bytes()),
            &head.headers,
            Carrier::Obedient,
        )
    }

    /// `target` is the path and query, if the front end knows them.
    pub(crate) async fn admit_as(
        &self,
        method: &str,
        target: Option<&[u8]>,
        headers: &HeaderMap,
        carrier: Carrier,
    ) -> Result<Pass, Refusal> {
        let bad_path = match carrier {
            Carrier::Obedient => Reason::InvalidArgument,
            // nginx would turn a 400 into a 500.
            Carrier::ForwardAuth => Reason::Forbidden,
        };
        let rules = self.rules.load();
        let ruling = match target {
            _ if !rules.has_routes() => Ok(Ruling::default()),
            Some(target) => {
                ruling(&rules, method, target, headers).map_err(|path| path.refusal(bad_path))
            }
            None if rules.has_demands => Err(Reason::Forbidden
                .because("routes need the original request's path; set --forward-auth")),
            None => Ok(Ruling::default()),
        };
        let max_staleness = ruling.as_ref().ok().and_then(Ruling::max_staleness);
        self.verifier.require_fresh(max_staleness)?;
        let in_query = || {
            let Some((name, target)) = query::name(&rules, method, headers).zip(target) else {
                return Ok(None);
            };
            match (query::find(target, name)?, carrier) {
                (Some(_), Carrier::ForwardAuth) => Err(Reason::Unauthorized.because(
                    "this gateway would pass a token in the query on to the service; use the sidecar's proxy, or Envoy",
                )),
                (token, _) => Ok(token),
            }
        };
        let token = ruling.and_then(|ruling| match ruling.access {
            _ if is_preflight(method, headers) => Ok(None),
            Access::Public => Ok(None),
            access => match credentials::find(method, headers, &rules, in_query)? {
                None if access == Access::Protected => {
                    Err(Reason::Unauthorized.because("the request has no bearer token"))
                }
                token => Ok(token.map(|token| (token, ruling))),
            },
        });
        let Ok(Some((
            token,
            Ruling {
                routes, segments, ..
            },
        ))) = token
        else {
            // A sidecar that is not current says so to everyone.
            self.verifier.check_current().and(token.map(drop))?;
            return Ok(Pass {
                rules,
                identity: None,
                excerpt: None,
                close_at_expiry: false,
                max_staleness,
            });
        };

        let identity = self.verifier.decide(&token, &[]).await?;
        // Again, as a token's first sight can take a while.
        self.verifier.require_fresh(max_staleness)?;
        let excerpt =
            (!rules.claims.is_empty()).then(|| identity.excerpt(rules.serial, &rules.claims));
        let require_claim = |at: usize, values: &[String]| {
            let claim = excerpt
                .as_ref()
                .and_then(|excerpt| excerpt.claims[at].as_ref());
            if claim.is_some_and(|(claim, _)| {
                values.iter().any(|value| claims::has_value(claim, value))
            }) {
                return Ok(());
            }
            Err(Reason::Forbidden.because(format!(
                "the token's `{}` does not allow this request",
                rules.claims[at]
            )))
        };
        for route in &routes {
            identity.require_scopes(&route.scopes)?;
            route
                .claims
                .iter()
                .try_for_each(|(at, values)| require_claim(*at, values))?;
        }
        for (at, segment) in &segments {
            // An object's keys are often the names of its fields, such as `id`.
            let claim = excerpt
                .as_ref()
                .and_then(|excerpt| excerpt.claims[*at].as_ref());
            let is_object = claim.is_some_and(|(claim, _)| claim.is_object());
            require_claim(*at, if is_object { &[] } else { segment.as_slice() })?;
        }
        let close_at_expiry = routes.is_empty() || routes.iter().any(|route| route.close_at_expiry);
        Ok(Pass {
            rules,
            identity: Some(identity),
            excerpt,
            close_at_expiry,
            max_staleness,
        })
    }
}

impl Pass {
    /// Every header that carries identity, with its value if it has one for this request.
    pub fn headers(&self) -> impl Iterator<Item = (&HeaderName, Option<&HeaderValue>)> {
        let own = identity::HEADERS.iter().enumerate().map(|(at, name)| {
            (
                name,
                self.identity.as_ref().map(|identity| &identity.headers[at]),
            )
        });
        let chosen = self.rules.claim_headers.iter().map(|(name, at)| {
            (
                name,
                self.excerpt
                    .as_ref()
                    .and_then(|excerpt| excerpt.claims[*at].as_ref())
                    .map(|(_, value)| value),
            )
        });
        own.chain(chosen)
    }

    /// The request's headers that a service could take for one of those.
    pub fn impostors<'a>(&'a self, headers: &'a HeaderMap) -> impl Iterator<Item = &'a HeaderName> {
        headers.keys().filter(|name| {
            self.rules
                .own_headers()
                .any(|own| identity::is_alike(own, name))
        })
    }

    /// The query parameter that the service must not see.
    pub fn secret_parameter(&self, method: &str, headers: &HeaderMap) -> Option<&str> {
        query::name(&self.rules, method, headers)
    }

    /// Makes ours the only identity in a request, and takes a token out of its query.
    pub fn stamp(
        &self,
        Parts {
            method,
            uri,
            headers,
            ..
        }: &mut Parts,
    ) {
        if let Some(name) = self.secret_parameter(method.as_str(), headers) {
            query::remove(uri, name);
        }
        for name in self.impostors(headers).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
        for (name, value) in self.headers() {
            if let Some(value) = value {
                // Fails only for a request with tens of thousands of headers, which then has no
                // identity.
                let _ = headers.try_insert(name, value.clone());
            }
        }
    }
}
