//! Finds a request's token.

use crate::rules::Rules;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{bearer, browser};
use http::HeaderMap;

/// From the `Authorization` header or, failing that, the rules' cookie.
pub fn find<'a>(method: &str, headers: &'a HeaderMap, rules: &Rules) -> Result<Option<&'a [u8]>, Refusal> {
    let bearer = bearer::from_headers(headers)?;
    let (None, Some(name)) = (bearer, &rules.token_cookie) else { return Ok(bearer) };
    let token = browser::cookie(headers, name)?;
    // A browser sends a cookie whichever page asks it to.
    if token.is_some() && browser::is_foreign_write(method, headers, &rules.trusted_origins) {
        return Err(Reason::Forbidden.because("a page of another origin may not act with this cookie"));
    }
    Ok(token)
}
