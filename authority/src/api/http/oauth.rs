//! OAuth's metadata (RFC 8414), token (RFC 6749), introspection (RFC 7662) and revocation (RFC
//! 7009) endpoints.
//!
//! A `client_id` is a service client's name, and its `client_secret` is its API key.

use super::oauth_error::{OAuthError, is_fault};
use super::sender::Sender;
use crate::api::field;
use axum::extract::{FromRequest, Request, State};
use axum::http::{HeaderMap, header};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_core::model::CLIENTS_REALM;
use countersign_core::model::{Client, Role};
use countersign_core::rules::refresh::Attempt;
use countersign_core::{Core, revocation::Revocation, sidecars::Notice};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{claims::Object, verify};
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use tonic::Code;

/// How long a revocation waits for the sidecars. The standard's answer cannot say whether they all
/// confirmed.
const REVOCATION_WAIT: Duration = Duration::from_secs(2);

type Reply = Result<Json<Value>, OAuthError>;

pub fn router() -> Router<Arc<Core>> {
    Router::new()
        .route("/.well-known/oauth-authorization-server", get(metadata))
        // An issuer's path goes after the well-known part.
        .route(
            "/.well-known/oauth-authorization-server/{*path}",
            get(metadata),
        )
        .route("/.well-known/openid-configuration", get(metadata))
        .route("/oauth/token", post(token))
        .route("/oauth/introspect", post(introspect))
        .route("/oauth/revoke", post(revoke))
}

async fn metadata(State(core): State<Arc<Core>>) -> Json<Value> {
    let base = core.replica.issuer().trim_end_matches('/');
    let methods = ["client_secret_basic", "client_secret_post"];
    Json(json!({
        "issuer": core.replica.issuer(),
        "jwks_uri": format!("{base}/.well-known/jwks.json"),
        "token_endpoint": format!("{base}/oauth/token"),
        "introspection_endpoint": format!("{base}/oauth/introspect"),
        "revocation_endpoint": format!("{base}/oauth/revoke"),
        "grant_types_supported": ["client_credentials", "refresh_token"],
        "response_types_supported": [],
        "token_endpoint_auth_methods_supported": methods,
        "introspection_endpoint_auth_methods_supported": methods,
        "revocation_endpoint_auth_methods_supported": methods,
    }))
}

struct Form(Vec<(String, String)>);

impl Form {
    /// A parameter with no value counts as absent.
    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .filter(move |(given, value)| given == name && !value.is_empty())
            .map(|(_, value)| value.as_str())
    }

    fn optional<'a>(&'a self, name: &'a str) -> Result<Option<&'a str>, Refusal> {
        if self.all(name).count() > 1 {
            Err(field::invalid(name, "is repeated"))
        } else {
            Ok(self.all(name).next())
        }
    }

    fn text<'a>(&'a self, name: &'a str) -> Result<&'a str, Refusal> {
        self.optional(name)?
            .ok_or_else(|| field::invalid(name, "is missing from the form"))
    }
}

/// A form from an authenticated client.
struct Call {
    core: Arc<Core>,
    client: Arc<Client>,
    form: Form,
}

fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let (scheme, encoded) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    let pair = String::from_utf8(STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (name, key) = pair
        .split_once(':')
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let decode = |text| {
        percent_encoding::percent_decode_str(text)
            .decode_utf8_lossy()
            .into_owned()
    };
    Some((decode(name), decode(key)))
}

impl FromRequest<Arc<Core>> for Call {
    type Rejection = OAuthError;

    async fn from_request(request: Request, core: &Arc<Core>) -> Result<Self, OAuthError> {
        let (head, body) = request.into_parts();
        // The edge has bounded it.
        let body = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap_or_default();
        let form = Form(form_urlencoded::parse(&body).into_owned().collect());
        let (name, key) = match (basic(&head.headers), form.optional("client_secret")?) {
            (Some(_), Some(_)) => {
                return Err(
                    field::invalid("client_secret", "is also in the Authorization header").into(),
                );
            }
            (Some(pair), None) => pair,
            (None, key) => (
                form.optional("client_id")?.unwrap_or_default().into(),
                key.unwrap_or_default().into(),
            ),
        };
        let sender = head.extensions.get::<Sender>().and_then(|sender| sender.0);
        match core.clients.authenticate(key.as_bytes(), sender).await? {
            (client, _) if client.name == name => Ok(Self {
                core: core.clone(),
                client,
                form,
            }),
            _ => Err(Reason::Unauthorized
                .because("client_id is not the name of this key's client")
                .into()),
        }
    }
}

impl Call {
    /// The claims of a live token that the client got for itself.
    async fn own(&self, token: &str) -> Result<Option<Object>, Refusal> {
        let claims = verdict(
            self.core
                .tokens
                .introspect(&self.client.as_holder(), token)
                .await,
        )?;
        Ok(claims.filter(|claims| {
            claims
                .get("sub")
                .is_some_and(|subject| *subject == self.client.name)
        }))
    }
}

/// `None` for a token that is refused. An error means that there is no verdict.
fn verdict<T>(outcome: Result<T, Refusal>) -> Result<Option<T>, Refusal> {
    outcome.map(Some).or_else(|refusal| {
        if is_fault(&refusal) {
            Err(refusal)
        } else {
            Ok(None)
        }
    })
}

async fn token(Call { core, client, form }: Call) -> Reply {
    let scopes = form
        .optional("scope")?
        .unwrap_or_default()
        .split_whitespace()
        .map(String::from)
        .collect();
    let scopes = field::list("scope", scopes, field::SCOPES, field::scope)
        .map_err(|refusal| OAuthError("invalid_scope", refusal))?;
    let (pair, refreshes) = match form.text("grant_type")? {
        "client_credentials" => {
            let audience = form
                .all("audience")
                .chain(form.all("resource"))
                .map(String::from)
                .collect();
            (
                core.tokens
                    .own_token(
                        &client,
                        field::list("audience", audience, field::AUDIENCES, field::id)?,
                        scopes,
                    )
                    .await?,
                false,
            )
        }
        "refresh_token" if !client.has_role(Role::Issuer) => {
            return Err(Reason::Forbidden
                .because("refreshing needs the role issuer")
                .into());
        }
        "refresh_token" => {
            let refreshed = core
                .tokens
                .refresh(
                    &client,
                    form.text("refresh_token")?,
                    &Attempt {
                        scopes,
                        ..Attempt::default()
                    },
                )
                .await;
            let another_clients = |refusal: &Refusal| refusal.reason == Reason::Forbidden;
            (
                refreshed.map_err(|refusal| {
                    if another_clients(&refusal) {
                        OAuthError("invalid_grant", refusal)
                    } else {
                        refusal.into()
                    }
                })?,
                true,
            )
        }
        _ => {
            return Err(OAuthError(
                "unsupported_grant_type",
                field::invalid("grant_type", "must be client_credentials or refresh_token"),
            ));
        }
    };
    let expires_in = pair.access_expires_at.seconds() - core.clock.now().seconds();
    let mut reply = json!({"access_token": pair.access_token, "token_type": "Bearer", "expires_in": expires_in});
    if !pair.scope.is_empty() {
        reply["scope"] = pair.scope.into();
    }
    if refreshes {
        reply["refresh_token"] = pair.refresh_token.into();
    }
    Ok(Json(reply))
}

async fn introspect(call: Call) -> Reply {
    let token = call.form.text("token")?;
    let mut claims = None;
    if call.client.has_role(Role::Issuer) || call.client.has_role(Role::Verifier) {
        claims = verdict(call.core.tokens.introspect(&call.client, token).await)?;
    }
    if claims.is_none() && call.client.may_have_own_tokens() {
        claims = call.own(token).await?;
    }
    let Some(mut claims) = claims else {
        return Ok(Json(json!({"active": false})));
    };
    claims.insert("active".into(), true.into());
    if !verify::is_refresh_token(token) {
        claims.insert("token_type".into(), "Bearer".into());
    }
    Ok(Json(claims.into()))
}

async fn revoke(call: Call) -> Reply {
    let token = call.form.text("token")?;
    let notice = Notice {
        reason: String::new(),
        deadline: Some(tokio::time::Instant::now() + REVOCATION_WAIT),
    };
    let (caller, realm) = match verdict(call.core.tokens.is_own_token(&call.client, token).await)? {
        Some(true) => (call.client.as_holder(), CLIENTS_REALM.into()),
        _ if call.client.has_role(Role::Issuer) => (
            Client::clone(&call.client),
            call.client.resolve_realm(None)?,
        ),
        None if !verify::is_refresh_token(token) => return Ok(Json(json!({}))),
        _ => {
            return Err(Reason::Forbidden
                .because("revoking another's token needs the role issuer")
                .into());
        }
    };
    match call
        .core
        .revocations
        .revoke(&caller, realm, Revocation::Token(token.into()), &notice)
        .await
    {
        // A token that is no good needs no revoking, and the standard calls that a success.
        Err(refusal) if refusal.reason.code() != Code::Unauthenticated => Err(refusal.into()),
        _ => Ok(Json(json!({}))),
    }
}
