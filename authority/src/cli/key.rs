//! `countersign key`.

use super::remote::{Link, Notice, Why};
use super::{confirmation::Confirmation, output};
use countersign_proto::v1::{self as pb, key_service_client::KeyServiceClient};
use countersign_shared::text;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Every key of the most sets.
pub const REPLY_BYTES: usize = 64 << 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List keys, and what each pending one is waiting for
    List,
    /// Print the public keys
    Jwks,
    /// Move to the next keys as soon as every verifier can have them [default: in every set]
    Rotate(Set),
    /// Refuse every token under a leaked key. Exits with 1 if --wait runs out unconfirmed
    Revoke {
        #[arg(allow_hyphen_values = true)]
        kid: String,
        #[command(flatten)]
        notice: Notice,
    },
    /// Rotate to a key of your own
    Import {
        /// A PEM key, a JSON Web Key or an HS256 secret; - reads standard input
        file: PathBuf,
        #[command(flatten)]
        set: Set,
    },
    /// Change the secret that protects refresh tokens, with nobody signed out
    RotateRefresh,
    /// Refuse every refresh token under a leaked secret, so that those users must sign in again
    #[command(group = clap::ArgGroup::new("which").required(true))]
    RevokeRefresh {
        /// As rotate-refresh printed it; the first is 1
        #[arg(group = "which", value_parser = clap::value_parser!(u32).range(1..))]
        key_id: Option<u32>,
        /// Every one, which signs everyone out
        #[arg(long, group = "which")]
        all: bool,
        #[command(flatten)]
        why: Why,
    },
}

#[derive(clap::Args)]
pub struct Set {
    /// ES256, EdDSA, RS256, HS256, ECDH-ES+A256KW or RSA-OAEP-256
    #[arg(long, value_name = "NAME")]
    algorithm: Option<String>,
    /// For the last three, which have keys for each audience
    #[arg(long, value_name = "NAME")]
    audience: Option<String>,
    /// For HS256, which also has keys for each realm [default: default]
    #[arg(long, value_name = "NAME")]
    realm: Option<String>,
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let service = async |wait| {
        anyhow::Ok(
            KeyServiceClient::new(link.connect_waiting(wait).await?)
                .max_decoding_message_size(REPLY_BYTES),
        )
    };
    match command {
        Command::List => table(
            link,
            service(None)
                .await?
                .list_keys(pb::ListKeysRequest {})
                .await?
                .into_inner()
                .keys,
        ),
        Command::Jwks => {
            let reply = KeyServiceClient::new(link.anonymous(None).await?)
                .get_jwks(pb::GetJwksRequest {})
                .await?;
            output::json(&serde_json::from_str(&reply.into_inner().jwks)?)
        }
        Command::Rotate(Set {
            algorithm,
            audience,
            realm,
        }) => {
            let request = pb::RotateKeyRequest {
                algorithm: algorithm.unwrap_or_default(),
                audience: audience.unwrap_or_default(),
                realm: realm.unwrap_or_default(),
            };
            table(
                link,
                service(None)
                    .await?
                    .rotate_key(request)
                    .await?
                    .into_inner()
                    .keys,
            )
        }
        Command::Revoke { kid, notice } => {
            let request = pb::RevokeKeyRequest {
                kid,
                wait: notice.wait(),
                reason: notice.reason(),
            };
            let reply = service(notice.wait)
                .await?
                .revoke_key(request)
                .await?
                .into_inner();
            Confirmation::from(reply).report(link, notice.wait)
        }
        Command::Import { file, set } => {
            let key = if file == Path::new("-") {
                text::read_from(std::io::stdin())?
            } else {
                text::read(&file)?
            };
            let algorithm = set.algorithm.unwrap_or_default();
            let audience = set.audience.unwrap_or_default();
            let reply = service(None)
                .await?
                .import_key(pb::ImportKeyRequest {
                    key,
                    algorithm,
                    audience,
                    realm: set.realm.unwrap_or_default(),
                })
                .await?;
            output::record(link, &describe(reply.into_inner().key.unwrap_or_default()))
        }
        Command::RotateRefresh => {
            let reply = service(None)
                .await?
                .rotate_refresh_key(pb::RotateRefreshKeyRequest {})
                .await?;
            output::record(link, &json!({"key_id": reply.into_inner().key_id}))
        }
        Command::RevokeRefresh {
            key_id,
            all: _,
            why,
        } => {
            let request = pb::RevokeRefreshKeyRequest {
                key_id: key_id.unwrap_or(0),
                reason: why.reason(),
            };
            let reply = service(None)
                .await?
                .revoke_refresh_key(request)
                .await?
                .into_inner();
            output::record(
                link,
                &json!({"revoked_key_ids": reply.revoked_key_ids, "key_id": reply.key_id}),
            )
        }
    }
}

fn table(link: &Link, keys: Vec<pb::Key>) -> anyhow::Result<ExitCode> {
    let columns = [
        "kid",
        "algorithm",
        "audience",
        "realm",
        "state",
        "activated_at",
        "destroy_at",
        "pending_reason",
    ];
    output::table(
        link,
        &json!({"keys": keys.into_iter().map(describe).collect::<Vec<_>>()}),
        "keys",
        &columns,
    )
}

pub fn describe(key: pb::Key) -> Value {
    json!({
        "kid": key.kid,
        "algorithm": key.algorithm,
        "audience": if key.for_id_tokens { "(ID-tokens)" } else { &key.audience },
        "realm": key.realm,
        "state": key.state().as_str_name().trim_start_matches("KEY_STATE_").to_lowercase(),
        "pending_reason": key.pending_reason,
        "created_at": output::time(key.created_at),
        "activated_at": output::time(key.activated_at),
        "destroy_at": output::time(key.destroy_at),
    })
}
