use super::{Api, Reply, field};
use countersign_core::clients::NewClient;
use countersign_core::model::{ANY, Client, Role};
use countersign_proto::v1::{self as pb, client_service_server::ClientService};
use secrecy::ExposeSecret;
use std::collections::BTreeSet;
use tonic::{Request, Response};

pub const AUDIENCES: usize = 256;

#[tonic::async_trait]
impl ClientService for Api {
    async fn create_client(
        &self,
        request: Request<pb::CreateClientRequest>,
    ) -> Reply<pb::CreateClientResponse> {
        let (caller, request) = self.accept(request)?;
        let role = |number: i32| match number.try_into() {
            Ok(pb::Role::Issuer) => Some(Role::Issuer),
            Ok(pb::Role::Verifier) => Some(Role::Verifier),
            Ok(pb::Role::Service) => Some(Role::Service),
            Ok(pb::Role::Admin) => Some(Role::Admin),
            Ok(pb::Role::Unspecified) | Err(_) => None,
        };
        let roles: Option<BTreeSet<_>> = request.roles.into_iter().map(role).collect();
        let realm = |name: &str, text: String| {
            if text == ANY {
                Ok(text)
            } else {
                field::name(name, text)
            }
        };
        // A DNS name has no case, and a URI has a colon.
        let san = |name: &str, text: String| {
            field::id(
                name,
                if text.contains(':') {
                    text
                } else {
                    text.to_ascii_lowercase()
                },
            )
        };
        let new = NewClient {
            name: field::name("name", request.name)?,
            roles: roles.filter(|roles| !roles.is_empty()).ok_or_else(|| {
                field::invalid(
                    "roles",
                    "must be one or more of issuer, verifier, service and admin",
                )
            })?,
            realm: field::optional("realm", request.realm, realm)?,
            audiences: field::list("audiences", request.audiences, AUDIENCES, field::id)?
                .into_iter()
                .collect(),
            scopes: field::list("scopes", request.scopes, field::SCOPES, field::scope)?
                .into_iter()
                .collect(),
            certificate_names: field::list(
                "certificate_names",
                request.certificate_names,
                16,
                san,
            )?
            .into_iter()
            .collect(),
        };
        let (client, key) = self.core.clients.create_client(&caller.client, new).await?;
        Ok(Response::new(pb::CreateClientResponse {
            client: Some(self.describe(&client)),
            api_key: key.expose_secret().into(),
        }))
    }

    async fn list_clients(
        &self,
        request: Request<pb::ListClientsRequest>,
    ) -> Reply<pb::ListClientsResponse> {
        let (caller, _) = self.accept(request)?;
        let clients = self.core.clients.list_clients(&caller.client).await?;
        Ok(Response::new(pb::ListClientsResponse {
            clients: clients.iter().map(|client| self.describe(client)).collect(),
        }))
    }

    async fn rotate_client_key(
        &self,
        request: Request<pb::RotateClientKeyRequest>,
    ) -> Reply<pb::RotateClientKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let overlap = field::overlap(request.overlap)?;
        let (client, key) = self
            .core
            .clients
            .rotate_client_key(&caller.client, &field::name("name", request.name)?, overlap)
            .await?;
        let client = Some(self.describe(&client));
        let api_key = key.expose_secret().into();
        Ok(Response::new(pb::RotateClientKeyResponse {
            client,
            api_key,
        }))
    }

    async fn delete_client(
        &self,
        request: Request<pb::DeleteClientRequest>,
    ) -> Reply<pb::DeleteClientResponse> {
        let (caller, request) = self.accept(request)?;
        self.core
            .clients
            .delete_client(&caller.client, &field::name("name", request.name)?)
            .await?;
        Ok(Response::new(pb::DeleteClientResponse {}))
    }
}

impl Api {
    fn describe(&self, client: &Client) -> pb::Client {
        let role = |role: &Role| match role {
            Role::Issuer => pb::Role::Issuer,
            Role::Verifier => pb::Role::Verifier,
            Role::Service => pb::Role::Service,
            Role::Admin => pb::Role::Admin,
        };
        let overlap = client.keys.iter().filter_map(|key| key.expires_at).max();
        pb::Client {
            name: client.name.clone(),
            roles: client.roles.iter().map(|held| role(held).into()).collect(),
            realm: client.realm.clone(),
            audiences: client.audiences.iter().cloned().collect(),
            scopes: client.scopes.iter().cloned().collect(),
            certificate_names: client.certificate_names.iter().cloned().collect(),
            created_at: Some(client.created_at.into()),
            overlap_ends_at: overlap
                .filter(|end| self.core.clock.now() < *end)
                .map(Into::into),
        }
    }
}
