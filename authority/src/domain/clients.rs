//! Service clients and their API keys.

use super::replica::{CLIENTS, View};
use super::{Core, Result, retrying};
use crate::caller::{self, event};
use crate::config::CLIENTS_REALM;
use crate::model::{Client, ClientKey, Credential, Digest, Event, EventKind, NewEntry, Role};
use crate::secrets::api_key;
use crate::store::{Change, LedgerStep, RecordWrite};
use countersign_shared::{reason::Reason, revocation::Target};
use secrecy::{ExposeSecret, SecretString};
use std::{collections::BTreeSet, net::IpAddr, sync::Arc, time::Duration};

const MOST_CLIENTS: usize = 10_000;
const MOST_OLD_KEYS: usize = 4;
/// The most of a client's description that an event holds.
const DETAIL_BYTES: usize = 4096;

pub struct NewClient {
    pub name: String,
    pub roles: BTreeSet<Role>,
    pub realm: Option<String>,
    pub audiences: BTreeSet<String>,
    pub scopes: BTreeSet<String>,
    pub certificate_names: BTreeSet<String>,
}

impl Core {
    /// The client that holds this API key. `peer` is whom a failure counts against.
    pub async fn authenticate(&self, key: &[u8], peer: Option<IpAddr>) -> Result<(Arc<Client>, Credential)> {
        let credential = Credential::Key(Digest::of(key));
        let find =
            |view: &View| Some((view.clients.holder(&credential, self.clock.now())?.clone(), credential.clone()));
        self.find_client(find, peer, "the API key is not valid").await
    }

    /// The one client that has any of these names of a verified certificate.
    pub async fn identify(&self, names: &[String], peer: Option<IpAddr>) -> Result<(Arc<Client>, Credential)> {
        let find = |view: &View| {
            let credentials = names.iter().map(|name| Credential::Certificate(name.as_str().into()));
            let mut all =
                credentials.filter_map(|name| Some((view.clients.holder(&name, self.clock.now())?.clone(), name)));
            all.next().filter(|(first, _)| all.all(|(other, _)| other.name == first.name))
        };
        self.find_client(find, peer, "the certificate's names belong to no client, or to several").await
    }

    async fn find_client(
        &self,
        find: impl Fn(&View) -> Option<(Arc<Client>, Credential)>,
        peer: Option<IpAddr>,
        problem: &'static str,
    ) -> Result<(Arc<Client>, Credential)> {
        let find = |view: &View| find(view).inspect(|(client, _)| caller::identified(client));
        // A known client is never turned away for the failures of others at its address.
        if let Some(found) = find(&self.replica.view()) {
            return Ok(found);
        }
        let look_again = async {
            self.limit_failed_authentication(peer).await?;
            // Another replica may have made it a moment ago.
            find(&*self.replica.sync().await?).ok_or_else(|| Reason::Unauthorized.because(problem))
        };
        Box::pin(look_again).await
    }

    pub async fn list_clients(&self, caller: &Client) -> Result<Vec<Arc<Client>>> {
        let view = self.moment().await?.view;
        Ok(view.clients.by_name.values().filter(|client| caller.encloses(client)).cloned().collect())
    }

    pub async fn create_client(&self, caller: &Client, new: NewClient) -> Result<(Client, SecretString)> {
        let audiences = match new.audiences {
            named if !named.is_empty() => named,
            _ if new.roles.contains(&Role::Admin) => caller.audiences.clone(),
            _ => return Err(Reason::InvalidArgument.because("audiences must name at least one, or `*` for all")),
        };
        caller.require_audiences(&Vec::from_iter(audiences.iter().cloned()))?;
        if !new.scopes.is_empty() && !new.roles.contains(&Role::Service) {
            return Err(
                Reason::InvalidArgument.because("scopes are for a client's own tokens, and need the role service")
            );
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
        self.change_client(caller, &client.name, EventKind::ClientCreated, |view| {
            if view.clients.by_name.contains_key(&client.name) || view.clients.unreadable.contains(&client.name) {
                return Err(Reason::AlreadyExists.because(format!("a client named `{}` exists", client.name)));
            }
            if view
                .clients
                .by_name
                .values()
                .any(|other| !other.certificate_names.is_disjoint(&client.certificate_names))
            {
                return Err(Reason::AlreadyExists.because("another client has one of these certificate names"));
            }
            if view.clients.by_name.len() >= MOST_CLIENTS {
                return Err(Reason::FailedPrecondition.because("there are 10,000 clients, which is the limit"));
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
        let rotated = self.change_client(caller, name, EventKind::ClientKeyRotated, |view| {
            let (mut client, now) = (managed(view, caller, name)?.clone(), self.clock.now());
            for old in &mut client.keys {
                old.expires_at = Some(old.expires_at.map_or(now + overlap, |end| end.min(now + overlap)));
            }
            client.keys.retain(|old| old.works_at(now));
            if client.keys.len() > MOST_OLD_KEYS {
                let problem = "4 older keys are still in overlap; wait, or rotate with an overlap of zero";
                return Err(Reason::FailedPrecondition.because(problem));
            }
            client.keys.push(stored.clone());
            Ok(Some(client))
        });
        Ok((rotated.await?.ok_or_else(|| no_such_client(name))?, key))
    }

    pub async fn delete_client(&self, caller: &Client, name: &str) -> Result<()> {
        let deleted = self.change_client(caller, name, EventKind::ClientDeleted, |view| {
            let roots = || view.clients.by_name.values().filter(|client| client.is_root()).count();
            if managed(view, caller, name)?.is_root() && roots() == 1 {
                let problem = format!("`{name}` is the last client that may do everything; make another first");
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
        plan: impl Fn(&View) -> Result<Option<Client>>,
    ) -> Result<Option<Client>> {
        let client = retrying(|| async {
            let view = self.moment().await?.view;
            let (client, key) = (plan(&view)?, format!("{CLIENTS}{name}"));
            let write =
                client.as_ref().map_or_else(|| RecordWrite::delete(&key), |client| RecordWrite::put(&key, client));
            let ledger = Some(LedgerStep::Reconfigure(view.config_version));
            let had_tokens =
                client.is_none() && view.clients.by_name.get(name).is_some_and(|old| old.may_have_own_tokens());
            let entries = Vec::from_iter(
                had_tokens.then(|| NewEntry::subject(Target::subject(CLIENTS_REALM, name)).in_realm(CLIENTS_REALM)),
            );
            let concerned = client.as_ref().or(view.clients.by_name.get(name).map(|old| &**old));
            let events = Vec::from_iter(concerned.map(|client| client_event(kind, client)));
            self.store.commit(Change { entries, records: vec![write], ledger, events, ..Change::default() }).await?;
            Ok(client)
        })
        .await?;
        tracing::info!(client = name, by = caller.name, change = kind.as_str(), "a client changed");
        // The change stands even if this fails, and a new key must reach the caller.
        let _ = self.replica.sync().await;
        Ok(client)
    }
}

pub(super) fn client_event(kind: EventKind, client: &Client) -> Event {
    let Client { roles, audiences, scopes, certificate_names, .. } = client;
    let may = serde_json::json!({"roles": roles, "audiences": audiences, "scopes": scopes, "certificate_names": certificate_names});
    let mut detail = may.to_string();
    detail.truncate(detail.floor_char_boundary(DETAIL_BYTES));
    event(kind, &client.realm).target(&client.name).detail(detail)
}

fn new_key() -> (SecretString, ClientKey) {
    let key = api_key::generate();
    let digest = Digest::of(key.expose_secret().as_bytes());
    (key, ClientKey { digest, expires_at: None })
}

fn managed<'a>(view: &'a View, caller: &Client, name: &str) -> Result<&'a Client> {
    let client = view.clients.by_name.get(name).filter(|client| caller.encloses(client));
    let client = client.ok_or_else(|| no_such_client(name))?;
    require_may_manage(caller, client).map(|()| &**client)
}

/// Creating a client, rotating its key and deleting it all take the same, of a caller that encloses it.
fn require_may_manage(caller: &Client, client: &Client) -> Result<()> {
    if caller.is_root() || (client.certificate_names.is_empty() && !client.roles.contains(&Role::Service)) {
        return Ok(());
    }
    Err(Reason::Forbidden
        .because("certificate names and the role service reach across realms, so they need an admin of all"))
}

fn no_such_client(name: &str) -> countersign_shared::reason::Refusal {
    Reason::NotFound.because(format!("no client that the caller may manage is named `{name}`"))
}
