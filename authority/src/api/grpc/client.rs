use super::{Api, Reply, field};
use countersign_core::clients::NewClient;
use countersign_core::model::{ANY, Client, ClientPublicKey, Role, Workload};
use countersign_core::secrets::client_keys;
use countersign_proto::v1::{self as pb, client_service_server::ClientService};
use countersign_shared::reason::Refusal;
use secrecy::ExposeSecret;
use std::collections::BTreeSet;
use tonic::{Request, Response};

pub const AUDIENCES: usize = 256;
const WORKLOADS: usize = 16;

fn audiences(name: &str, given: Vec<String>) -> Result<BTreeSet<String>, Refusal> {
    field::list(name, given, AUDIENCES, field::id).map(BTreeSet::from_iter)
}

fn public_keys(text: &str) -> Result<Vec<ClientPublicKey>, Refusal> {
    if text.is_empty() {
        return Ok(Vec::new());
    }
    client_keys::parse(text)
        .map_err(|error| field::invalid("public_keys", format!("is refused: {error}")))
}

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
            Ok(pb::Role::Exchanger) => Some(Role::Exchanger),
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
                    "must be one or more of issuer, verifier, service, exchanger and admin",
                )
            })?,
            realm: field::optional("realm", request.realm, realm)?,
            audiences: audiences("audiences", request.audiences)?,
            exchange_from: audiences("exchange_from", request.exchange_from)?,
            exchange_to: audiences("exchange_to", request.exchange_to)?,
            workloads: self.workloads(request.workloads)?,
            public_keys: public_keys(&request.public_keys)?,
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
            api_key: key.unwrap_or_default().expose_secret().into(),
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
        let name = field::name("name", request.name)?;
        let public_keys = public_keys(&request.public_keys)?;
        let (client, key) = self
            .core
            .clients
            .rotate_client_key(&caller.client, &name, overlap, &public_keys)
            .await?;
        let client = Some(self.describe(&client));
        let api_key = key.unwrap_or_default().expose_secret().into();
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
    fn workloads(&self, given: Vec<pb::Workload>) -> Result<BTreeSet<Workload>, Refusal> {
        if given.len() > WORKLOADS {
            return Err(field::invalid("workloads", "may have at most 16 items"));
        }
        let checked = |given: pb::Workload| {
            let audience = field::optional("workloads.audience", given.audience, field::id)?;
            Ok(Workload {
                issuer: field::id("workloads.issuer", given.issuer)?,
                subject: field::id("workloads.subject", given.subject)?,
                audience: audience.unwrap_or_else(|| self.core.replica.issuer().into()),
            })
        };
        given.into_iter().map(checked).collect()
    }

    fn describe(&self, client: &Client) -> pb::Client {
        let role = |role: &Role| match role {
            Role::Issuer => pb::Role::Issuer,
            Role::Verifier => pb::Role::Verifier,
            Role::Service => pb::Role::Service,
            Role::Exchanger => pb::Role::Exchanger,
            Role::Admin => pb::Role::Admin,
        };
        let workload = |workload: &Workload| pb::Workload {
            issuer: workload.issuer.clone(),
            subject: workload.subject.clone(),
            audience: workload.audience.clone(),
        };
        let now = self.core.clock.now();
        let public_keys = client.public_keys.iter().filter(|key| key.works_at(now));
        let ends = client.keys.iter().map(|key| key.expires_at);
        let ends = ends.chain(public_keys.clone().map(|key| key.expires_at));
        let overlap = ends.flatten().max();
        pb::Client {
            name: client.name.clone(),
            roles: client.roles.iter().map(|held| role(held).into()).collect(),
            realm: client.realm.clone(),
            audiences: client.audiences.iter().cloned().collect(),
            scopes: client.scopes.iter().cloned().collect(),
            certificate_names: client.certificate_names.iter().cloned().collect(),
            workloads: client.workloads.iter().map(workload).collect(),
            public_key_count: public_keys.count() as u32,
            exchange_from: client.exchange_from.iter().cloned().collect(),
            exchange_to: client.exchange_to.iter().cloned().collect(),
            created_at: Some(client.created_at.into()),
            overlap_ends_at: overlap.filter(|end| now < *end).map(Into::into),
        }
    }
}
