//! `countersign client`.

use super::{output, remote::Link, secret_out::SecretOut};
use countersign_proto::v1::{self as pb, client_service_client::ClientServiceClient};
use countersign_shared::{settings::parse_duration, wire};
use serde_json::{Value, json};
use std::{process::ExitCode, time::Duration};

/// Every client, with the most audiences.
const REPLY_BYTES: usize = 1 << 30;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a client, and show its API key this once
    Create {
        name: String,
        /// What it may do; may be repeated
        #[arg(long, required = true, value_delimiter = ',')]
        role: Vec<Role>,
        /// An audience that it may issue or verify for, or * for all; may be repeated
        #[arg(long, value_name = "NAME", value_delimiter = ',')]
        audience: Vec<String>,
        /// Its realm, or * for all [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
        /// With the service role, a scope that its own tokens may have; may be repeated
        #[arg(long)]
        scope: Vec<String>,
        /// A DNS name or URI by which its TLS certificate identifies it; may be repeated
        #[arg(long, value_name = "SAN")]
        certificate_name: Vec<String>,
        #[command(flatten)]
        out: SecretOut,
    },
    /// List clients
    List,
    /// Give a client a new API key
    Rotate {
        name: String,
        /// How long its older keys still work [default: 1d]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        overlap: Option<Duration>,
        #[command(flatten)]
        out: SecretOut,
    },
    /// Delete a client, and end its open streams
    Delete { name: String },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Role {
    Issuer,
    Verifier,
    Admin,
    Service,
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let mut service =
        ClientServiceClient::new(link.connect().await?).max_decoding_message_size(REPLY_BYTES);
    match command {
        Command::Create {
            name,
            role,
            audience,
            realm,
            scope,
            certificate_name,
            out,
        } => {
            out.check()?;
            let number = |role| match role {
                Role::Issuer => pb::Role::Issuer as i32,
                Role::Verifier => pb::Role::Verifier as i32,
                Role::Service => pb::Role::Service as i32,
                Role::Admin => pb::Role::Admin as i32,
            };
            let roles = role.into_iter().map(number).collect();
            let request = pb::CreateClientRequest {
                name,
                roles,
                realm: realm.unwrap_or_default(),
                audiences: audience,
                scopes: scope,
                certificate_names: certificate_name,
            };
            let reply = service.create_client(request).await?.into_inner();
            let shown = describe(reply.client.unwrap_or_default());
            out.deliver(link, shown, "api_key", reply.api_key)
        }
        Command::List => {
            let clients = service
                .list_clients(pb::ListClientsRequest {})
                .await?
                .into_inner()
                .clients;
            let shown = json!({"clients": clients.into_iter().map(describe).collect::<Vec<_>>()});
            output::table(
                link,
                &shown,
                "clients",
                &[
                    "name",
                    "roles",
                    "realm",
                    "audiences",
                    "created_at",
                    "overlap_ends_at",
                ],
            )
        }
        Command::Rotate { name, overlap, out } => {
            out.check()?;
            let request = pb::RotateClientKeyRequest {
                name,
                overlap: overlap.map(wire::from_duration),
            };
            let reply = service.rotate_client_key(request).await?.into_inner();
            let shown = describe(reply.client.unwrap_or_default());
            out.deliver(link, shown, "api_key", reply.api_key)
        }
        Command::Delete { name } => {
            service
                .delete_client(pb::DeleteClientRequest { name: name.clone() })
                .await?;
            output::record(link, &json!({"deleted": name}))
        }
    }
}

fn describe(client: pb::Client) -> Value {
    let roles: Vec<_> = client
        .roles()
        .map(|role| {
            role.as_str_name()
                .trim_start_matches("ROLE_")
                .to_lowercase()
        })
        .collect();
    json!({
        "name": client.name,
        "roles": roles,
        "realm": client.realm,
        "audiences": client.audiences,
        "scopes": client.scopes,
        "certificate_names": client.certificate_names,
        "created_at": output::time(client.created_at),
        "overlap_ends_at": output::time(client.overlap_ends_at),
    })
}
