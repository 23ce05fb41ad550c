//! The grant of token exchange (RFC 8693).

use super::{OAuthError, Reply, is_fault, token_type};
use crate::api::field;
use axum::Json;
use countersign_core::rules::exchange::{Exchange, FIELD};
use countersign_core::{Core, model::Client};
use countersign_openid::Parameters;
use countersign_shared::reason::{Reason, Refusal};
use serde_json::json;

pub const GRANT: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

pub async fn token(core: &Core, client: &Client, form: &Parameters, asked: &Exchange) -> Reply {
    check_types(form)?;
    let token = form.text("subject_token")?.trim();
    let exchanged = core.tokens.exchange(client, token, asked).await;
    let exchanged = exchanged.map_err(name_error)?;
    Ok(Json(json!({
        "access_token": exchanged.access_token,
        "issued_token_type": ACCESS_TOKEN,
        "token_type": token_type(exchanged.bound_to.is_some()),
        "expires_in": exchanged.expires_at.seconds() - core.clock.now().seconds(),
        "scope": exchanged.scopes.join(" "),
    })))
}

fn check_types(form: &Parameters) -> Result<(), Refusal> {
    let brought = form.text("subject_token_type")?;
    let wanted = form.optional("requested_token_type")?;
    let wanted = wanted.unwrap_or(ACCESS_TOKEN);
    for (name, given) in [
        ("subject_token_type", brought),
        ("requested_token_type", wanted),
    ] {
        if ![ACCESS_TOKEN, JWT].contains(&given) {
            return Err(field::invalid(name, format!("must be {ACCESS_TOKEN}")));
        }
    }
    // Ignoring one would hand out a token for another than was meant.
    for name in ["actor_token", "requested_subject"] {
        if form.optional(name)?.is_some() {
            let problem = "is not supported: the client acts, for the subject token's user";
            return Err(field::invalid(name, problem));
        }
    }
    Ok(())
}

/// The standard has `invalid_request` for a subject token that will not do (section 2.2.2).
fn name_error(refusal: Refusal) -> OAuthError {
    match refusal.reason {
        _ if is_fault(&refusal) => refusal.into(),
        _ if refusal.fact(FIELD) == Some("audience") => OAuthError("invalid_target", refusal),
        Reason::Forbidden | Reason::InsufficientScope | Reason::InvalidDpopProof => refusal.into(),
        _ => OAuthError("invalid_request", refusal),
    }
}
