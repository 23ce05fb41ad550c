//! Finds what a request proves itself with.

use super::{Asked, Carrier, query};
use crate::{rules::Rules, sign_in::SignIn};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{bearer, bearer::Scheme, browser};
use std::{borrow::Cow, sync::Arc};

pub enum Credential<'a> {
    Token(Cow<'a, [u8]>),
    /// A token that came with the scheme `DPoP`.
    Bound(&'a [u8]),
    /// The cookie of `[sign_in]`.
    Session(&'a Arc<SignIn>, &'a [u8]),
}

/// From the `Authorization` header or, failing that, the query, or else a cookie.
pub fn find<'a>(asked: &Asked<'a>, rules: &'a Rules) -> Result<Option<Credential<'a>>, Refusal> {
    let Asked {
        method, headers, ..
    } = *asked;
    let ignores_bearer = rules.sign_in.as_ref().is_some_and(|it| it.ignores_bearer);
    if !ignores_bearer && let Some((scheme, token)) = bearer::either_from_headers(headers)? {
        return Ok(Some(match scheme {
            Scheme::Bearer => Credential::Token(token.into()),
            Scheme::Dpop => Credential::Bound(token),
        }));
    }
    if let Some(token) = in_query(asked, rules)? {
        return Ok(Some(Credential::Token(token)));
    }
    if let Some(sign_in) = &rules.sign_in
        && let Some(cookie) = sign_in.cookie(method, headers, &rules.trusted_origins)?
    {
        return Ok(Some(Credential::Session(sign_in, cookie)));
    }
    let Some(name) = &rules.token_cookie else {
        return Ok(None);
    };
    let token = browser::cookie(headers, name)?;
    // A browser sends a cookie whichever page asks it to.
    if token.is_some() && browser::is_foreign_write(method, headers, &rules.trusted_origins) {
        return Err(
            Reason::Forbidden.because("a page of another origin may not act with this cookie")
        );
    }
    Ok(token.map(|token| Credential::Token(token.into())))
}

fn in_query<'a>(asked: &Asked<'a>, rules: &Rules) -> Result<Option<Cow<'a, [u8]>>, Refusal> {
    let name = query::name(rules, asked.method, asked.headers);
    let Some((name, target)) = name.zip(asked.target) else {
        return Ok(None);
    };
    match (query::find(target, name)?, asked.carrier) {
        (Some(_), Carrier::ForwardAuth) => Err(Reason::Unauthorized.because(
            "this gateway would pass a token in the query on to the service; use the sidecar's proxy, or Envoy",
        )),
        (token, _) => Ok(token),
    }
}
