//! Creating, listing, rotating and deleting clients.

use super::{Clients, client_event};
use crate::Result;
use crate::model::{CLIENTS_REALM, Client, ClientKey, Digest, EventKind, NewEntry, Role};
use crate::replica::{CLIENTS, ConfigSnapshot};
use crate::secrets::api_key;
use crate::store::{Change, LedgerStep, RecordWrite, retrying};
use countersign_shared::{reason::Reason, revocation::Target};
use secrecy::{ExposeSecret, SecretString};
use std::{collections::BTreeSet, sync::Arc, time::Duration};

const MOST_CLIENTS: usize = 10_000;
const MOST_OLD_KEYS: usize = 4;

pub struct NewClient {
    pub name: String,
    pub roles: BTreeSet<Role>,
    pub realm: Option<String>,
    pub audiences: BTreeSet<String>,
    pub scopes: BTreeSet<String>,
    pub certificate_names: BTreeSet<String>,
}

impl Clients {
    pub async fn list_clients(&self, caller: &Client) -> Result<Vec<Arc<Client>>> {
        let snapshot = self.replica.call_state().await?.snapshot;
        Ok(snapshot
            .clients
            .by_name
            .values()
            .filter(|client| caller.encloses(client))
            .cloned()
            .collect())
    }

    pub async fn create_client(
        &self,
        caller: &Client,
        new: NewClient,
    ) -> Result<(Client, SecretString)> {
        let audiences = match new.audiences {
            named if !named.is_empty() => named,
            _ if new.roles.contains(&Role::Admin) => caller.audiences.clone(),
            _ => {
                return Err(Reason::InvalidArgument
                    .because("audiences must name at least one, or `*` for all"));
            }
        };
        caller.require_audiences(&Vec::from_iter(audiences.iter().cloned()))?;
        if !new.scopes.is_empty() && !new.roles.contains(&Role::Service) {
            return Err(Reason::InvalidArgument
                .because("scopes are for a client's own tokens, and need the role service"));
        }
        let (key, stored) = new_key();
        let realm = caller.resolve_realm(new.realm.as_deref())?;
        let client = Client {
            name: new.name,
            roles: new.roles,
            realm,
            audiences,
            created_at: self.clock.now(),
            keys: vec![stored],
            scopes: new.scopes,
            certificate_names: new.certificate_names,
        };
        require_may_manage(caller, &client)?;
        self.change_client(caller, &client.name, EventKind::ClientCreated, |snapshot| {
            if snapshot.clients.by_name.contains_key(&client.name)
                || snapshot.clients.unreadable.contains(&client.name)
            {
                return Err(Reason::AlreadyExists
                    .because(format!("a client named `{}` exists", client.name)));
            }
            let mut others = snapshot.clients.by_name.values();
            if others.any(|other| {
                !other
                    .certificate_names
                    .is_disjoint(&client.certificate_names)
            }) {
                return Err(Reason::AlreadyExists
                    .because("another client has one of these certificate names"));
            }
            if snapshot.clients.by_name.len() >= MOST_CLIENTS {
                return Err(Reason::FailedPrecondition
                    .because("there are 10,000 clients, which is the limit"));
            }
            Ok(Some(client.clone()))
        })
        .await?;
        Ok((client, key))
    }

    pub async fn rotate_client_key(
        &self,
        caller: &Client,
        name: &str,
        overlap: Duration,
    ) -> Result<(Client, SecretString)> {
        let (key, stored) = new_key();
        let rotated = self.change_client(caller, name, EventKind::ClientKeyRotated, |snapshot| {
            let mut client = managed(snapshot, caller, name)?.clone();
            let now = self.clock.now();
            for old in &mut client.keys {
                old.expires_at = Some(
                    old.expires_at
                        .map_or(now + overlap, |end| end.min(now + overlap)),
                );
            }
            client.keys.retain(|old| old.works_at(now));
            if client.keys.len() > MOST_OLD_KEYS {
                let problem =
                    "4 older keys are still in overlap; wait, or rotate with an overlap of zero";
                return Err(Reason::FailedPrecondition.because(problem));
            }
            client.keys.push(stored.clone());
            Ok(Some(client))
        });
        Ok((rotated.await?.ok_or_else(|| no_such_client(name))?, key))
    }

    pub async fn delete_client(&self, caller: &Client, name: &str) -> Result<()> {
        let deleted = self.change_client(caller, name, EventKind::ClientDeleted, |snapshot| {
            let roots = || {
                snapshot
                    .clients
                    .by_name
                    .values()
                    .filter(|client| client.is_root())
                    .count()
            };
            if managed(snapshot, caller, name)?.is_root() && roots() == 1 {
                let problem = format!(
                    "`{name}` is the last client that may do everything; make another first"
                );
                return Err(Reason::FailedPrecondition.because(problem));
            }
            Ok(None)
        });
        deleted.await.map(drop)
    }

    /// Stores what `plan` returns, or deletes the client if that is nothing.
    async fn change_client(
        &self,
        caller: &Client,
        name: &str,
        kind: EventKind,
        plan: impl Fn(&ConfigSnapshot) -> Result<Option<Client>>,
    ) -> Result<Option<Client>> {
        let client = retrying(|| async {
            let snapshot = self.replica.call_state().await?.snapshot;
            let client = plan(&snapshot)?;
            let key = format!("{CLIENTS}{name}");
            let write = match &client {
                Some(client) => RecordWrite::put(&key, client),
                None => RecordWrite::delete(&key),
            };
            let ledger = Some(LedgerStep::Reconfigure(snapshot.config_version));
            let old = snapshot.clients.by_name.get(name).map(|old| &**old);
            let mut entries = Vec::new();
            if client.is_none() && old.is_some_and(Client::may_have_own_tokens) {
                entries.push(
                    NewEntry::subject(Target::subject(CLIENTS_REALM, name)).in_realm(CLIENTS_REALM),
                );
            }
            let concerned = client.as_ref().or(old);
            let events = Vec::from_iter(concerned.map(|client| client_event(kind, client)));
            self.store
                .commit(Change {
                    entries,
                    records: vec![write],
                    ledger,
                    events,
                    ..Change::default()
                })
                .await?;
            Ok(client)
        })
        .await?;
        tracing::info!(
            client = name,
            by = caller.name,
            change = kind.as_str(),
            "a client changed"
        );
        // The change stands even if this fails, and a new key must reach the caller.
        let _ = self.replica.sync().await;
        Ok(client)
    }
}

fn new_key() -> (SecretString, ClientKey) {
    let key = api_key::generate();
    let digest = Digest::of(key.expose_secret().as_bytes());
    (
        key,
        ClientKey {
            digest,
            expires_at: None,
        },
    )
}

fn managed<'a>(snapshot: &'a ConfigSnapshot, caller: &Client, name: &str) -> Result<&'a Client> {
    let client = snapshot
        .clients
        .by_name
        .get(name)
        .filter(|client| caller.encloses(client));
    let client = client.ok_or_else(|| no_such_client(name))?;
    require_may_manage(caller, client)?;
    Ok(client)
}

/// Creating a client, rotating its key and deleting it all take the same, of a caller that encloses
/// it.
fn require_may_manage(caller: &Client, client: &Client) -> Result<()> {
    if caller.is_root()
        || (client.certificate_names.is_empty() && !client.roles.contains(&Role::Service))
    {
        return Ok(());
    }
    Err(Reason::Forbidden.because(
        "certificate names and the role service reach across realms, so they need an admin of all",
    ))
}

fn no_such_client(name: &str) -> countersign_shared::reason::Refusal {
    Reason::NotFound.because(format!(
        "no client that the caller may manage is named `{name}`"
    ))
}
