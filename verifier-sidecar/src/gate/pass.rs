//! What becomes of a request that has passed.

use super::query;
use crate::identity::{self, Excerpt};
use crate::{Identity, Rules, sign_in};
use arc_swap::Guard;
use countersign_shared::bearer;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, request::Parts};
use std::{sync::Arc, time::Duration};

/// A request that may go on.
pub(crate) struct Pass {
    pub rules: Guard<Arc<Rules>>,
    pub identity: Option<Arc<Identity>>,
    pub(super) excerpt: Option<Arc<Excerpt>>,
    pub close_at_expiry: bool,
    pub cut_responses: bool,
    pub max_staleness: Option<Duration>,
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

    /// Whether the service must not get the request's `Cookie` as it is.
    pub fn hides_cookies(&self) -> bool {
        self.rules.sign_in.is_some()
            || (self.rules.strip_token && self.rules.token_cookie.is_some())
    }

    /// The headers in which the request has credentials that the service must not see, each with
    /// what is left of it.
    pub fn withheld(
        &self,
        headers: &HeaderMap,
    ) -> impl Iterator<Item = (&'static HeaderName, Option<HeaderValue>)> + use<> {
        static NAMES: [HeaderName; 2] = [COOKIE, AUTHORIZATION];
        let strips_token = self.rules.strip_token;
        let mut edits = [None, None];
        if self.hides_cookies() && headers.contains_key(COOKIE) {
            let also = self.rules.token_cookie.as_deref().filter(|_| strips_token);
            edits[0] = Some((&NAMES[0], sign_in::other_cookies(headers, also)));
        }
        if strips_token && bearer::either_from_headers(headers) != Ok(None) {
            edits[1] = Some((&NAMES[1], None));
        }
        edits.into_iter().flatten()
    }

    /// Makes ours the only identity in a request, and takes out what the service must not see.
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
        for (name, rest) in self.withheld(headers) {
            match rest {
                Some(rest) => headers.insert(name, rest),
                None => headers.remove(name),
            };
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
