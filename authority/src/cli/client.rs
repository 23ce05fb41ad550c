//! `countersign client`.

use super::{output, remote::Link, secret_out::SecretOut};
use anyhow::Context;
use countersign_core::secrets::client_keys;
use countersign_proto::v1::{self as pb, client_service_client::ClientServiceClient};
use countersign_shared::{settings::parse_duration, text, wire};
use serde_json::{Value, json};
use std::{path::PathBuf, process::ExitCode, time::Duration};

/// Every client, with the most audiences.
const REPLY_BYTES: usize = 1 << 30;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a client, and show its API key this once
    Create(Box<New>),
    /// List clients
    List,
    /// Give a client a new API key, or new public keys
    Rotate {
        name: String,
        /// How long its older keys still work [default: 1d]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        overlap: Option<Duration>,
        /// The keys that sign its assertions from now on: PEM, a JWKS or one JSON Web Key
        #[arg(long, value_name = "FILE", conflicts_with = "out")]
        public_key_file: Option<PathBuf>,
        #[command(flatten)]
        out: SecretOut,
    },
    /// Delete a client, and end its open streams
    Delete { name: String },
}

#[derive(clap::Args)]
pub struct New {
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
    /// With the exchanger role, an audience whose tokens it may bring; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    exchange_from: Vec<String>,
    /// With the exchanger role, an audience that it may get tokens for; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    exchange_to: Vec<String>,
    /// A DNS name or URI by which its TLS certificate identifies it; may be repeated
    #[arg(long, value_name = "SAN")]
    certificate_name: Vec<String>,
    /// In place of an API key, it is proved by JWTs with this `iss`, which [[issuers]] must list
    #[arg(
        long,
        value_name = "ISS",
        requires = "workload_subject",
        conflicts_with = "out"
    )]
    workload_issuer: Option<String>,
    /// The `sub` of those JWTs; may be repeated
    #[arg(long, value_name = "SUB", requires = "workload_issuer")]
    workload_subject: Vec<String>,
    /// The `aud` of those JWTs [default: the authority's issuer URL]
    #[arg(long, value_name = "AUD", requires = "workload_issuer")]
    workload_audience: Option<String>,
    /// In place of an API key, it signs assertions with these keys: PEM, a JWKS or one JSON Web Key
    #[arg(long, value_name = "FILE", conflicts_with = "out")]
    public_key_file: Option<PathBuf>,
    #[command(flatten)]
    out: SecretOut,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Role {
    Issuer,
    Verifier,
    Admin,
    Service,
    Exchanger,
}

impl New {
    fn into_request(self) -> anyhow::Result<(pb::CreateClientRequest, SecretOut)> {
        let number = |role| match role {
            Role::Issuer => pb::Role::Issuer as i32,
            Role::Verifier => pb::Role::Verifier as i32,
            Role::Service => pb::Role::Service as i32,
            Role::Exchanger => pb::Role::Exchanger as i32,
            Role::Admin => pb::Role::Admin as i32,
        };
        let workload = |subject| pb::Workload {
            issuer: self.workload_issuer.clone().unwrap_or_default(),
            subject,
            audience: self.workload_audience.clone().unwrap_or_default(),
        };
        let request = pb::CreateClientRequest {
            name: self.name,
            roles: self.role.into_iter().map(number).collect(),
            realm: self.realm.unwrap_or_default(),
            audiences: self.audience,
            scopes: self.scope,
            certificate_names: self.certificate_name,
            workloads: self.workload_subject.into_iter().map(workload).collect(),
            public_keys: public_keys(self.public_key_file)?,
            exchange_from: self.exchange_from,
            exchange_to: self.exchange_to,
        };
        Ok((request, self.out))
    }
}

/// Checked here too, so that a private key is never sent.
fn public_keys(file: Option<PathBuf>) -> anyhow::Result<String> {
    let Some(path) = file else {
        return Ok(String::new());
    };
    let keys = text::read(&path)?;
    client_keys::parse(&keys).with_context(|| format!("cannot use {}", path.display()))?;
    Ok(keys)
}

fn show(
    link: &Link,
    client: Option<pb::Client>,
    api_key: String,
    out: &SecretOut,
) -> anyhow::Result<ExitCode> {
    let shown = describe(client.unwrap_or_default());
    if api_key.is_empty() {
        return output::record(link, &shown);
    }
    out.deliver(link, shown, "api_key", api_key)
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let mut service =
        ClientServiceClient::new(link.connect().await?).max_decoding_message_size(REPLY_BYTES);
    match command {
        Command::Create(new) => {
            let (request, out) = new.into_request()?;
            out.check()?;
            let reply = service.create_client(request).await?.into_inner();
            show(link, reply.client, reply.api_key, &out)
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
        Command::Rotate {
            name,
            overlap,
            public_key_file,
            out,
        } => {
            out.check()?;
            let request = pb::RotateClientKeyRequest {
                name,
                overlap: overlap.map(wire::from_duration),
                public_keys: public_keys(public_key_file)?,
            };
            let reply = service.rotate_client_key(request).await?.into_inner();
            show(link, reply.client, reply.api_key, &out)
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
    let workload = |it: pb::Workload| json!({"issuer": it.issuer, "subject": it.subject, "audience": it.audience});
    json!({
        "name": client.name,
        "roles": roles,
        "realm": client.realm,
        "audiences": client.audiences,
        "scopes": client.scopes,
        "certificate_names": client.certificate_names,
        "workloads": Vec::from_iter(client.workloads.into_iter().map(workload)),
        "public_key_count": client.public_key_count,
        "exchange_from": client.exchange_from,
        "exchange_to": client.exchange_to,
        "created_at": output::time(client.created_at),
        "overlap_ends_at": output::time(client.overlap_ends_at),
    })
}
