//! A request to an account route: its fields, its tokens, and the tokens of its reply.

use crate::api::field;
use crate::api::http::{cookies, failure::Failure, sender::Sender};
use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use countersign_accounts::{Accounts, SignedIn};
use countersign_core::{model::Origin, tokens::TokenPair};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{bearer, browser, claims::Object};
use serde_json::{Value, json};
use std::sync::Arc;

pub type Reply = Result<Response, Failure>;

/// A request, with its body as a JSON object. No body is an empty one.
pub struct Call {
    pub accounts: Arc<Accounts>,
    pub headers: HeaderMap,
    pub query: String,
    sender: Option<Sender>,
    pub body: Object,
}

impl FromRequest<Arc<Accounts>> for Call {
    type Rejection = Failure;

    async fn from_request(request: Request, accounts: &Arc<Accounts>) -> Result<Self, Failure> {
        let (head, body) = request.into_parts();
        // The edge has bounded it. The parser's own message could quote a password.
        let bytes = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap_or_default();
        let text = bytes
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&bytes)
            .trim_ascii();
        let body = if text.is_empty() {
            Ok(Object::new())
        } else {
            serde_json::from_slice(text)
        };
        let body = body.map_err(|_| field::invalid("the body", "is not a JSON object"))?;
        let query = head.uri.query().unwrap_or_default().into();
        let sender = head.extensions.get().copied();
        Ok(Self {
            accounts: accounts.clone(),
            headers: head.headers,
            query,
            sender,
            body,
        })
    }
}

impl Call {
    pub fn optional(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let value = self.body.get(name).filter(|value| !value.is_null());
        value
            .map(|value| {
                value
                    .as_str()
                    .ok_or_else(|| field::invalid(name, "must be a string"))
            })
            .transpose()
    }

    pub fn text(&self, name: &str) -> Result<&str, Refusal> {
        self.optional(name)?
            .ok_or_else(|| field::invalid(name, "is missing"))
    }

    pub fn origin(&self) -> Result<Origin, Refusal> {
        let agent = self
            .headers
            .get(header::USER_AGENT)
            .map(|agent| String::from_utf8_lossy(agent.as_bytes()).into_owned());
        let origin = field::origin(
            self.optional("deviceId")?.unwrap_or_default().into(),
            String::new(),
            agent.unwrap_or_default(),
        )?;
        Ok(Origin {
            ip: self.sender.and_then(|sender| sender.0),
            country: self.sender.and_then(|sender| sender.1),
            ..origin
        })
    }

    pub fn cookie(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let cookie = if self.accounts.settings.cookies {
            browser::cookie(&self.headers, name)?
        } else {
            None
        };
        Ok(cookie.and_then(|token| str::from_utf8(token).ok()))
    }

    pub fn access_token(&self) -> Result<Option<&str>, Refusal> {
        match bearer::from_headers(&self.headers)? {
            Some(token) => Ok(str::from_utf8(token).ok()),
            None => self.cookie(cookies::ACCESS),
        }
    }

    pub fn refresh_token(&self) -> Result<Option<&str>, Refusal> {
        self.optional("refreshToken")?
            .map_or_else(|| self.cookie(cookies::REFRESH), |token| Ok(Some(token)))
    }

    pub async fn signed_in(&self) -> Result<SignedIn, Refusal> {
        self.accounts
            .signed_in(self.access_token()?.ok_or_else(no_token)?)
            .await
    }

    /// Adds the tokens to a reply: in its body, or in cookies alone.
    pub fn grant(&self, mut body: Value, pair: &TokenPair) -> Reply {
        let settings = &self.accounts.settings;
        let now = self.accounts.core.clock.now();
        let expires_in = pair.access_expires_at.seconds() - now.seconds();
        if settings.cookies {
            body["tokens"] = json!({"expiresIn": expires_in});
            return Ok((
                cookies::headers(settings, &self.headers, Some(pair), now),
                Json(body),
            )
                .into_response());
        }
        body["tokens"] = json!({"accessToken": pair.access_token, "refreshToken": pair.refresh_token, "expiresIn": expires_in});
        Ok(Json(body).into_response())
    }
}

pub fn no_token() -> Refusal {
    Reason::Unauthorized.because("the request has no token")
}
