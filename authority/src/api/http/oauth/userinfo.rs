//! OpenID's `userinfo`, which takes an access token as a resource does.

use super::{OAuthError, Proofs, is_fault};
use crate::api::field;
use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header, request::Parts};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use countersign_openid::{Parameters, Provider, paths};
use countersign_shared::bearer::{self, Scheme};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{claims::Object, dpop};
use std::sync::Arc;

type Shared = (Arc<Provider>, Arc<Proofs>);

pub fn route() -> MethodRouter<Shared> {
    get(answer).post(answer)
}

async fn answer(State(shared): State<Shared>, head: Parts, body: Bytes) -> Response {
    let (scheme, token) = match access_token(&head.headers, &Parameters::parse(&body)) {
        Ok(found) => found,
        Err(refusal) => return refuse(Scheme::Bearer, refusal),
    };
    match claims(&shared, &head, scheme, &token).await {
        Ok(claims) => Json(claims).into_response(),
        Err(refusal) => refuse(scheme, refusal),
    }
}

async fn claims(
    (provider, proofs): &Shared,
    head: &Parts,
    scheme: Scheme,
    token: &str,
) -> Result<Object, Refusal> {
    let check_key = |key: Option<&str>| match (scheme, key) {
        (Scheme::Bearer, None) => Ok(()),
        (Scheme::Dpop, Some(key)) => {
            let missing = || Reason::InvalidDpopProof.because("the request has no DPoP header");
            let proof = dpop::from_headers(&head.headers)?.ok_or_else(missing)?;
            let token = Some((token.as_bytes(), key));
            let accepted = proofs.accept(proof, head.method.as_str(), paths::USERINFO, token);
            accepted.map(drop)
        }
        _ => Err(Reason::InvalidToken
            .because("a token that is bound to a key takes the scheme DPoP, and any other Bearer")),
    };
    provider.userinfo(token, check_key).await
}

fn access_token(headers: &HeaderMap, form: &Parameters) -> Result<(Scheme, String), Refusal> {
    let in_header = bearer::either_from_headers(headers)?;
    match (in_header, form.optional("access_token")?) {
        (Some((_, one)), Some(other)) if one != other.as_bytes() => Err(field::invalid(
            "access_token",
            "differs from the one in the Authorization header",
        )),
        (Some((scheme, token)), _) => Ok((scheme, String::from_utf8_lossy(token).into())),
        (None, Some(token)) => Ok((Scheme::Bearer, token.into())),
        (None, None) => Err(Reason::Unauthorized.because("the request has no token")),
    }
}

/// RFC 6750, section 3.
fn refuse(scheme: Scheme, refusal: Refusal) -> Response {
    let (status, code) = match refusal.reason {
        _ if is_fault(&refusal) => return OAuthError::from(refusal).into_response(),
        Reason::InvalidArgument => return OAuthError::from(refusal).into_response(),
        Reason::InsufficientScope => (StatusCode::FORBIDDEN, "insufficient_scope"),
        Reason::InvalidDpopProof => (StatusCode::UNAUTHORIZED, "invalid_dpop_proof"),
        _ => (StatusCode::UNAUTHORIZED, "invalid_token"),
    };
    let parameters = match refusal.reason {
        Reason::Unauthorized => "realm=\"countersign\"".into(),
        Reason::InsufficientScope => format!("error=\"{code}\", scope=\"openid\""),
        _ => format!("error=\"{code}\""),
    };
    let challenge = match scheme {
        Scheme::Bearer => format!("Bearer {parameters}"),
        Scheme::Dpop => format!("DPoP {parameters}"),
    };
    let challenge = [(header::WWW_AUTHENTICATE, challenge)];
    (status, challenge, OAuthError(code, refusal)).into_response()
}
