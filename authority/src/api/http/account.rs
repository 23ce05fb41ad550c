//! The account routes. `openapi.json` describes them.

mod call;
mod factors;

use super::{cookies, failure::Failure};
use crate::api::field;
use axum::extract::{Path, rejection::PathRejection};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{any, delete, get, post, put};
use axum::{Json, Router};
use base64::{Engine, engine::general_purpose::STANDARD};
use call::{Call, Reply, no_token};
use countersign_accounts::{Accounts, Edit, User, normal_email};
use countersign_core::model::Session;
use countersign_shared::jws;
use countersign_shared::reason::{Reason, Refusal};
use serde_json::{Value, json};
use std::sync::Arc;

pub fn router(accounts: Arc<Accounts>) -> Router {
    let routes = Router::new()
        .route("/register", post(register))
        .route("/login", post(login))
        .route("/login/mfa", post(factors::login))
        .route("/mfa", get(factors::list))
        .route("/mfa/totp", post(factors::begin_totp))
        .route("/mfa/totp/confirm", post(factors::confirm_totp))
        .route("/mfa/rename", post(factors::rename))
        .route("/mfa/remove", post(factors::remove))
        .route("/mfa/recovery-codes", post(factors::renew_recovery_codes))
        .route("/refresh", post(refresh))
        .route("/me", get(me))
        .route("/profile", put(profile))
        .route("/logout", post(logout))
        .route("/switch-organization", post(switch_organization))
        .route("/sessions", get(sessions))
        .route("/sessions/{id}", delete(end_session))
        .route("/change-password", post(change_password))
        .route("/change-email", post(change_email))
        .route("/forgot-password", post(forgot_password))
        .route("/reset-password", post(reset_password))
        .route("/send-verification", post(send_verification))
        .route("/verify-email", post(verify_email))
        .route("/public-key", put(set_public_key))
        .route("/sealed", get(sealed_values))
        .route("/sealed/{name}", get(sealed_value))
        .route(
            "/openapi.json",
            get(async || {
                (
                    [(header::CONTENT_TYPE, "application/json")],
                    include_str!("openapi.json"),
                )
            }),
        )
        .method_not_allowed_fallback(async || {
            Failure(Reason::Unimplemented.because("this route takes another method"))
        })
        .route(
            "/{*other}",
            any(async || Failure(Reason::NotFound.because("there is no such route"))),
        );
    Router::new().nest("/api/auth", routes).with_state(accounts)
}

/// What stands in for [`router`] while accounts are off.
pub fn off() -> Router {
    let refuse = async || {
        Failure(Reason::NotFound.because("accounts are off; set `enabled = true` under [accounts]"))
    };
    Router::new().route("/api/auth/{*any}", any(refuse))
}

fn ok(body: Value) -> Reply {
    Ok(Json(body).into_response())
}

fn with_user(user: &User) -> Value {
    let organizations: Vec<_> = user
        .roles
        .iter()
        .map(|(id, role)| json!({"id": id, "role": role}))
        .collect();
    let image = Some(&user.image).filter(|image| !image.is_empty());
    json!({"user": {
        "id": user.id, "email": user.email, "name": user.name, "image": image,
        "emailVerified": user.email_verified, "organizations": organizations,
    }})
}

fn segment(path: Result<Path<String>, PathRejection>) -> Result<String, Refusal> {
    path.map(|Path(text)| text)
        .map_err(|_| field::invalid("the path", "is not UTF-8"))
}

async fn register(call: Call) -> Reply {
    let name = call.optional("name")?.unwrap_or_default();
    match call
        .accounts
        .register(
            call.text("email")?,
            call.text("password")?,
            name,
            call.origin()?,
        )
        .await?
    {
        (user, Some(pair)) => call.grant(with_user(&user), &pair),
        (user, None) => ok(with_user(&user)),
    }
}

async fn login(call: Call) -> Reply {
    let (email, password) = (call.text("email")?, call.text("password")?);
    let proven = call
        .accounts
        .prove_by_password(email, password, call.origin()?.into())
        .await?;
    call.grant(
        with_user(&proven.user),
        &call.accounts.log_in(&proven).await?,
    )
}

async fn refresh(call: Call) -> Reply {
    call.grant(
        json!({}),
        &call
            .accounts
            .refresh(call.refresh_token()?.ok_or_else(no_token)?, call.origin()?)
            .await?,
    )
}

async fn me(call: Call) -> Reply {
    ok(with_user(&call.signed_in().await?.user))
}

async fn profile(call: Call) -> Reply {
    let me = call.signed_in().await?;
    // A page may send the whole user back, with the address that it has.
    let is_echo = |name: &str, value: &Value| match name {
        "email" => value
            .as_str()
            .is_some_and(|email| normal_email(email).ok() == normal_email(&me.user.email).ok()),
        _ => name == "emailVerified",
    };
    for (name, _) in call
        .body
        .iter()
        .filter(|(name, value)| !value.is_null() && !is_echo(name, value))
    {
        if let Some(what) = ["email", "password"]
            .into_iter()
            .find(|what| name.to_lowercase().contains(what))
        {
            return Err(field::invalid(
                what,
                format!("cannot be changed here; use POST /api/auth/change-{what}"),
            )
            .into());
        }
    }
    let image = if call.body.get("image").is_some_and(Value::is_null) {
        Some("")
    } else {
        call.optional("image")?
    };
    let edit = Edit {
        name: call.optional("name")?.map(Into::into),
        image: image.map(Into::into),
        ..Edit::default()
    };
    ok(with_user(&call.accounts.update_user(&me.user, edit).await?))
}

async fn logout(call: Call) -> Reply {
    let all = call
        .body
        .get("all")
        .map_or(Some(false), Value::as_bool)
        .ok_or_else(|| field::invalid("all", "must be true or false"))?;
    let mut outcome = Err(no_token());
    for token in [
        call.access_token().unwrap_or_default(),
        call.refresh_token()?,
    ]
    .into_iter()
    .flatten()
    {
        if outcome.is_err() {
            outcome = call.accounts.logout(token, all).await;
        }
    }
    // After a fault the cookies stay, so that the user can try again.
    let is_over = outcome
        .as_ref()
        .err()
        .is_none_or(|refusal| refusal.reason.code() == tonic::Code::Unauthenticated);
    let settings = &call.accounts.settings;
    let cleared = (settings.cookies && is_over).then(|| {
        cookies::headers(
            settings,
            &call.headers,
            None,
            call.accounts.core.clock.now(),
        )
    });
    Ok((
        cleared,
        outcome
            .map(|confirmed| Json(json!({"confirmed": confirmed})))
            .map_err(Failure),
    )
        .into_response())
}

async fn switch_organization(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let organization = call
        .optional("organizationId")?
        .map_or_else(|| call.text("organizationID"), Ok)?;
    // A cookie that is not asked for may be left over from another session.
    let is_needed = call.accounts.settings.switch_needs_refresh_token();
    let refresh_token = if is_needed {
        call.refresh_token()?
    } else {
        call.optional("refreshToken")?
    };
    call.grant(
        with_user(&me.user),
        &call
            .accounts
            .switch_organization(&me, organization, refresh_token)
            .await?,
    )
}

async fn sessions(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let page = call
        .query
        .split('&')
        .find_map(|pair| pair.strip_prefix("pageToken="))
        .unwrap_or_default();
    let (sessions, next) = call
        .accounts
        .sessions(
            &me,
            field::optional("pageToken", page.into(), field::parsed)?,
        )
        .await?;
    let describe = |session: &Session| {
        json!({
            "id": session.id, "current": session.id == me.session.id,
            "deviceId": session.origin.device_id, "ip": session.origin.ip, "country": session.origin.country,
            "userAgent": session.origin.user_agent,
            "createdAt": session.created_at.to_string(), "refreshedAt": session.refreshed_at.to_string(),
            "expiresAt": session.expires_at.to_string(),
        })
    };
    ok(
        json!({"sessions": sessions.iter().map(describe).collect::<Vec<_>>(), "nextPageToken": next}),
    )
}

async fn end_session(id: Result<Path<String>, PathRejection>, call: Call) -> Reply {
    let me = call.signed_in().await?;
    ok(
        json!({"confirmed": call.accounts.end_session(&me, field::parsed("the session's id", segment(id)?)?).await?}),
    )
}

async fn change_password(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let pair = call
        .accounts
        .change_password(
            &me,
            call.text("currentPassword")?,
            call.text("newPassword")?,
            call.origin()?,
        )
        .await?;
    call.grant(with_user(&me.user), &pair)
}

async fn change_email(call: Call) -> Reply {
    let me = call.signed_in().await?;
    call.accounts
        .request_move(
            &me,
            call.text("newEmail")?,
            call.text("password")?,
            &call.origin()?,
        )
        .await?;
    Ok((StatusCode::ACCEPTED, Json(json!({}))).into_response())
}

async fn forgot_password(call: Call) -> Reply {
    call.accounts
        .request_reset(call.text("email")?, &call.origin()?)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(json!({}))).into_response())
}

async fn reset_password(call: Call) -> Reply {
    call.accounts
        .reset_password(
            call.text("token")?,
            call.text("newPassword")?,
            &call.origin()?,
        )
        .await?;
    ok(json!({}))
}

async fn send_verification(call: Call) -> Reply {
    call.accounts
        .request_verification(call.text("email")?, &call.origin()?)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(json!({}))).into_response())
}

async fn verify_email(call: Call) -> Reply {
    call.accounts
        .verify_email(
            call.text("token")?,
            call.optional("password")?.unwrap_or_default(),
            &call.origin()?.into(),
        )
        .await?;
    ok(json!({}))
}

async fn set_public_key(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let key = jws::decode_any(call.text("publicKey")?);
    let key = field::public_key(&key.ok_or_else(|| field::invalid("publicKey", "is not base64"))?)?;
    call.accounts
        .core
        .sealing
        .set_public_key(&call.accounts.settings.realm, &me.user.id, key)
        .await?;
    ok(json!({}))
}

async fn sealed_values(call: Call) -> Reply {
    let (vault, _) = call
        .accounts
        .core
        .sealing
        .vault(call.accounts.target(&call.signed_in().await?.user.id))
        .await?;
    let values = vault.values.iter().map(|(name, value)| {
        json!({"name": name, "size": value.size, "publicKey": STANDARD.encode(&value.public_key), "storedAt": value.stored_at.to_string()})
    });
    ok(
        json!({"values": values.collect::<Vec<_>>(), "publicKey": STANDARD.encode(&vault.public_key)}),
    )
}

async fn sealed_value(name: Result<Path<String>, PathRejection>, call: Call) -> Reply {
    let subject = call.accounts.target(&call.signed_in().await?.user.id);
    ok(
        json!({"payload": STANDARD.encode(call.accounts.core.sealing.get_sealed(subject, &field::id("name", segment(name)?)?).await?)}),
    )
}
