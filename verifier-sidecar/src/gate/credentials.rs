//! Finds a request's token.

use crate::rules::Rules;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{bearer, browser};
use http::HeaderMap;
use std::borrow::Cow;

/// From the `Authorization` header or, failing that, the query, or else the rules' cookie.
pub fn find<'a>(
    method: &str,
    headers: &'a HeaderMap,
    rules: &Rules,
    in_query: impl FnOnce() -> Result<Option<Cow<'a, [u8]>>, Refusal>,
) -> Result<Option<Cow<'a, [u8]>>, Refusal> {
    if let Some(token) = bearer::from_headers(headers)? {
        return Ok(Some(token.into()));
    }
    if let Some(token) = in_query()? {
        return Ok(Some(token));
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
    Ok(token.map(Cow::from))
}
