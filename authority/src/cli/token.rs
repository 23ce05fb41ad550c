//! `countersign token`.

use super::remote::{self, Link, Notice};
use super::whom::{Subject, Whom};
use super::{confirmation::Confirmation, inspect, output};
use anyhow::Context;
use countersign_proto::v1::{self as pb, revoke_request::Target};
use countersign_proto::v1::{
    token_service_client::TokenServiceClient, verifier_service_client::VerifierServiceClient,
};
use countersign_shared::{claims::Object, dial, settings::parse_duration, wire};
use serde_json::{Value, json};
use std::{process::ExitCode, time::Duration};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a session
    Issue(Box<Issue>),
    /// Trade a refresh token for a new pair
    Refresh {
        /// The refresh token, or - to read it from standard input
        token: String,
        #[command(flatten)]
        origin: Origin,
        /// The user has been checked again, after STEP_UP_REQUIRED
        #[arg(long)]
        step_up_done: bool,
    },
    /// Revoke a token, a session or all that a subject holds. Exits with 1 if --wait runs out
    /// unconfirmed
    Revoke(Revoke),
    /// Trade an access token for one to another service
    Exchange {
        /// The access token, or - to read it from standard input
        token: String,
        /// A service that may accept the new token; may be repeated
        #[arg(long, value_name = "NAME", value_delimiter = ',')]
        audience: Vec<String>,
        /// A scope to keep; may be repeated [default: all]
        #[arg(long)]
        scope: Vec<String>,
    },
    /// Undo the revocation of one access token
    Reinstate {
        /// Its `jti`
        token_id: String,
        /// Its realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
        #[command(flatten)]
        notice: Notice,
    },
    /// Ask a sidecar whether it accepts an access token. Exits with 1 if not
    Verify {
        /// The access token, or - to read it from standard input
        token: String,
        /// The sidecar's gRPC address
        #[arg(long, env = "COUNTERSIGN_SIDECAR", default_value = "http://127.0.0.1:7410", value_name = "URL", value_parser = dial::parse_url)]
        sidecar: String,
        /// A scope that the token must have; may be repeated
        #[arg(long)]
        scope: Vec<String>,
    },
    /// Show what a token says, and explain why it fails. Exits with 1 if it does
    Inspect(inspect::Flags),
}

#[derive(clap::Args)]
pub struct Issue {
    /// The user's id
    #[arg(long)]
    subject: String,
    /// A service that may accept the token; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    audience: Vec<String>,
    /// A scope to grant; may be repeated
    #[arg(long)]
    scope: Vec<String>,
    /// Further claims, as a JSON object
    #[arg(long, value_name = "JSON", value_parser = parse_claims)]
    claims: Option<Object>,
    /// How the user has just proved themselves, such as pwd; may be repeated. It sets auth_time to now
    #[arg(long, value_name = "METHOD", value_delimiter = ',')]
    amr: Vec<String>,
    /// How well they have, such as aal2. It sets auth_time to now
    #[arg(long, value_name = "LEVEL")]
    acr: Option<String>,
    /// Bind the tokens to the DPoP key that has this thumbprint
    #[arg(long, value_name = "HASH", allow_hyphen_values = true)]
    dpop_key_thumbprint: Option<String>,
    /// A profile of the authority's configuration [default: default]
    #[arg(long, value_name = "NAME", help_heading = "The session")]
    profile: Option<String>,
    /// The user's application [default: the calling client's name]
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    #[command(flatten)]
    origin: Origin,
    /// A shorter life for the access token than the profile's
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = "The session")]
    access_ttl: Option<Duration>,
    /// A shorter idle timeout than the profile's
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = "The session")]
    refresh_ttl: Option<Duration>,
    /// End the subject's oldest session rather than fail with SESSION_LIMIT
    #[arg(long, help_heading = "The session")]
    replace_existing: bool,
    /// The subject's realm [default: the caller's]
    #[arg(long, value_name = "NAME")]
    realm: Option<String>,
}

#[derive(clap::Args)]
pub struct Origin {
    /// The user's device
    #[arg(long, value_name = "ID", help_heading = "The user's device")]
    device_id: Option<String>,
    /// The user's address
    #[arg(long, help_heading = "The user's device")]
    ip: Option<String>,
    /// The user's User-Agent
    #[arg(long, value_name = "TEXT", help_heading = "The user's device")]
    user_agent: Option<String>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct Revoke {
    /// An access or refresh token, or - to read it from standard input
    #[arg(group = "target")]
    token: Option<String>,
    /// The `jti` of an access token
    #[arg(long, group = "target", value_name = "ID")]
    token_id: Option<String>,
    /// A session to end
    #[arg(long, group = "target", value_name = "ID")]
    session_id: Option<String>,
    /// A subject to sign out everywhere, or an account's address
    #[arg(long, group = "target")]
    subject: Option<String>,
    #[command(flatten)]
    notice: Notice,
    /// The target's realm [default: the caller's]
    #[arg(long, value_name = "NAME")]
    realm: Option<String>,
}

pub fn parse_claims(text: &str) -> Result<Object, String> {
    serde_json::from_str(text)
        .map_err(|error| format!("it is not a JSON object like {{\"role\": \"admin\"}}: {error}"))
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    match command {
        Command::Issue(flags) => {
            let is_proven = flags.acr.is_some() || !flags.amr.is_empty();
            let request = pb::IssueRequest {
                auth_time: is_proven.then(|| std::time::SystemTime::now().into()),
                amr: flags.amr,
                acr: flags.acr.unwrap_or_default(),
                dpop_key_thumbprint: flags.dpop_key_thumbprint.unwrap_or_default(),
                subject: flags.subject,
                audience: flags.audience,
                scopes: flags.scope,
                claims: flags.claims.map(wire::from_object),
                profile: flags.profile.unwrap_or_default(),
                client_id: flags.client_id.unwrap_or_default(),
                device_id: flags.origin.device_id.unwrap_or_default(),
                ip: flags.origin.ip.unwrap_or_default(),
                user_agent: flags.origin.user_agent.unwrap_or_default(),
                access_ttl: flags.access_ttl.map(wire::from_duration),
                refresh_ttl: flags.refresh_ttl.map(wire::from_duration),
                replace_existing: flags.replace_existing,
                realm: flags.realm.unwrap_or_default(),
            };
            let reply = TokenServiceClient::new(link.connect().await?)
                .issue(request)
                .await?;
            output::record(link, &pair(reply.into_inner().tokens)?)
        }
        Command::Refresh {
            token,
            origin,
            step_up_done,
        } => {
            let request = pb::RefreshRequest {
                refresh_token: remote::token(&token)?,
                device_id: origin.device_id.unwrap_or_default(),
                ip: origin.ip.unwrap_or_default(),
                user_agent: origin.user_agent.unwrap_or_default(),
                step_up_done,
                ..Default::default()
            };
            let reply = TokenServiceClient::new(link.connect().await?)
                .refresh(request)
                .await?;
            output::record(link, &pair(reply.into_inner().tokens)?)
        }
        Command::Exchange {
            token,
            audience,
            scope,
        } => {
            let request = pb::ExchangeRequest {
                subject_token: remote::token(&token)?,
                audience,
                scopes: scope,
                ..Default::default()
            };
            let mut service = TokenServiceClient::new(link.connect().await?);
            let reply = service.exchange(request).await?.into_inner();
            let expires_at = output::time(reply.expires_at);
            output::record(
                link,
                &json!({"access_token": reply.access_token, "expires_at": expires_at}),
            )
        }
        Command::Revoke(flags) => revoke(flags, link).await,
        Command::Reinstate {
            token_id,
            realm,
            notice,
        } => {
            let realm = realm.unwrap_or_default();
            let request = pb::ReinstateRequest {
                token_id,
                realm,
                reason: notice.reason(),
                wait: notice.wait(),
            };
            let reply = TokenServiceClient::new(link.connect_waiting(notice.wait).await?)
                .reinstate(request)
                .await?
                .into_inner();
            Confirmation::from(reply).report(link, notice.wait)
        }
        Command::Verify {
            token,
            sidecar,
            scope,
        } => {
            let request = pb::VerifyRequest {
                token: remote::token(&token)?,
                required_scopes: scope,
                ..Default::default()
            };
            let mut sidecar =
                VerifierServiceClient::new(link.channel(&sidecar, "the sidecar", None).await?);
            let pb::VerifyResponse {
                valid,
                reason,
                claims,
                detail,
            } = sidecar.verify(request).await?.into_inner();
            let shown = json!({"valid": valid, "reason": reason, "detail": detail, "claims": output::claims(claims)});
            output::verdict(valid, output::record(link, &shown))
        }
        Command::Inspect(flags) => inspect::run(flags, link).await,
    }
}

async fn revoke(flags: Revoke, link: &Link) -> anyhow::Result<ExitCode> {
    let token = flags
        .token
        .as_deref()
        .map(remote::token)
        .transpose()?
        .map(Target::Token);
    let by_id = flags
        .token_id
        .map(Target::TokenId)
        .or(flags.session_id.map(Target::SessionId));
    let channel = link.connect_waiting(flags.notice.wait).await?;
    let revoke = async |target, realm| {
        let request = pb::RevokeRequest {
            target,
            realm,
            reason: flags.notice.reason(),
            wait: flags.notice.wait(),
        };
        Ok(Confirmation::from(
            TokenServiceClient::new(channel.clone())
                .revoke(request)
                .await?
                .into_inner(),
        ))
    };
    let confirmation = match flags.subject {
        Some(subject) => {
            let end = async |Subject { realm, id }| revoke(Some(Target::Subject(id)), realm).await;
            Whom::find(&channel, subject, flags.realm)
                .await?
                .sign_out(&channel, end)
                .await?
        }
        None => revoke(token.or(by_id), flags.realm.unwrap_or_default()).await?,
    };
    confirmation.report(link, flags.notice.wait)
}

fn pair(tokens: Option<pb::TokenPair>) -> anyhow::Result<Value> {
    let tokens = tokens.context("the authority's reply has no tokens")?;
    Ok(json!({
        "access_token": tokens.access_token,
        "refresh_token": tokens.refresh_token,
        "session_id": tokens.session_id,
        "access_expires_at": output::time(tokens.access_expires_at),
        "refresh_expires_at": output::time(tokens.refresh_expires_at),
    }))
}
