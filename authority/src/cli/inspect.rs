//! `countersign token inspect`.

use super::output;
use super::remote::{self, Link};
use countersign_proto::v1::{
    self as pb, key_service_client::KeyServiceClient, token_service_client::TokenServiceClient,
};
use countersign_shared::clock::{Clock, Time};
use countersign_shared::reason::Reason;
use countersign_shared::{jwe, jws, keyset::KeySet, opaque, verify};
use serde_json::{Value, json};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Flags {
    /// An access or refresh token, or - to read it from standard input
    token: String,
    /// Also check that a sidecar for this audience would accept it
    #[arg(long, value_name = "NAME")]
    audience: Option<String>,
    /// Also check that a sidecar for this realm would accept it
    #[arg(long, value_name = "NAME")]
    realm: Option<String>,
}

/// A reason, and a sentence.
type Flaw = (String, String);

pub async fn run(flags: Flags, link: &Link) -> anyhow::Result<ExitCode> {
    let token = remote::token(&flags.token)?;
    let part = |index| {
        let bytes = token.split('.').nth(index).and_then(jws::decode);
        bytes
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .filter(Value::is_object)
            .unwrap_or_default()
    };
    let header = part(0);
    let mut claims = part(1);
    let is_secret =
        header["alg"] == "HS256" || jwe::has_shape(&token) || token.starts_with(opaque::PREFIX);
    let (flaw, unchecked) = if link.api_key_file.is_some()
        || link.security.has_identity()
        || is_secret
        || verify::is_refresh_token(&token)
    {
        let request = pb::IntrospectRequest {
            token: token.clone(),
        };
        let reply = TokenServiceClient::new(link.connect().await?)
            .introspect(request)
            .await?
            .into_inner();
        if reply.active {
            claims = output::claims(reply.claims);
        }
        (
            (!reply.active).then_some((reply.reason, reply.detail)),
            None,
        )
    } else {
        (
            by_public_keys(&token, &claims, link).await?,
            Some("revocation and `iss`; name an API key with --api-key-file"),
        )
    };
    let flaw = flaw.or_else(|| misaddressed(&claims, &flags));
    let valid = flaw.is_none();
    let (reason, detail) = flaw.unwrap_or_default();
    let shown = json!({
        "valid": valid,
        "reason": reason,
        "detail": detail,
        "not_checked": unchecked.filter(|_| valid),
        "expires_at": claims["exp"].as_i64().map(|seconds| Time::from_seconds(seconds).to_string()),
        "header": header,
        "claims": claims,
    });
    output::verdict(valid, output::record(link, &shown))
}

/// What can be told from the JWKS alone.
async fn by_public_keys(token: &str, claims: &Value, link: &Link) -> anyhow::Result<Option<Flaw>> {
    let flaw = |refusal: countersign_shared::reason::Refusal| {
        (refusal.reason.to_string(), refusal.detail.into_owned())
    };
    if let Err(refusal) = jws::Jws::parse(token) {
        return Ok(Some(flaw(refusal)));
    }
    let jwks = KeyServiceClient::new(link.anonymous(None).await?)
        .get_jwks(pb::GetJwksRequest {})
        .await?
        .into_inner()
        .jwks;
    let jwks: Value = serde_json::from_str(&jwks)?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let key = |jwk: &Value| pb::VerificationKey {
        kid: text(&jwk["kid"]),
        algorithm: text(&jwk["alg"]),
        jwk: jwk.to_string(),
        ..Default::default()
    };
    let keys = jwks["keys"]
        .as_array()
        .into_iter()
        .flatten()
        .map(key)
        .collect();
    let keys = KeySet::from_wire(&pb::KeySet {
        issuer: text(&claims["iss"]),
        keys,
        ..Default::default()
    });
    let in_time = |token: verify::VerifiedToken| {
        token
            .standing()
            .check_time(Clock::system().now(), keys.leeway(), Time(0))
    };
    Ok(verify::verify(token, &keys)
        .and_then(in_time)
        .err()
        .map(flaw))
}

fn misaddressed(claims: &Value, flags: &Flags) -> Option<Flaw> {
    let names = |claim: &Value, name: &str| {
        claim == name
            || claim
                .as_array()
                .is_some_and(|all| all.iter().any(|one| one == name))
    };
    [("aud", &flags.audience), ("realm", &flags.realm)]
        .into_iter()
        .find_map(|(claim, wanted)| {
            let wanted = wanted
                .as_deref()
                .filter(|wanted| !names(&claims[claim], wanted))?;
            Some((
                Reason::InvalidToken.to_string(),
                format!("the token's `{claim}` is {}, not {wanted:?}", claims[claim]),
            ))
        })
}
