//! Creating, listing, rotating and deleting clients.

use super::{Clients, NewClient, client_event, new_client};
use crate::Result;
use crate::model::{
    CLIENTS_REALM, Client, ClientKey, ClientPublicKey, Digest, EventKind, NewEntry, Role,
};
use crate::replica::{CLIENTS, ConfigSnapshot};
use crate::secrets::api_key;
use crate::store::{Change, LedgerStep, RecordWrite, retrying};
use countersign_shared::{clock::Time, reason::Reason, revocation::Target};
use secrecy::{ExposeSecret, SecretString};
use std::{sync::Arc, time::Duration};

const MOST_OLD_KEYS: usize = 4;
const MOST_PUBLIC_KEYS: usize = 16;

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

    /// Returns its API key too, unless it proves itself with JWTs.
    pub async fn create_client(
        &self,
        caller: &Client,
        new: NewClient,
    ) -> Result<(Client, Option<SecretString>)> {
        let mut client = new.checked(caller, &self.config, self.clock.now())?;
        let (key, stored) = (!client.is_proved_by_jwt()).then(new_key).unzip();
        client.keys.extend(stored);
        require_may_manage(caller, &client)?;
        self.change_client(caller, &client.name, EventKind::ClientCreated, |snapshot| {
            new_client::require_room(snapshot, &client)?;
            Ok(Some(client.clone()))
        })
        .await?;
        Ok((client, key))
    }

    /// With no `public_keys`, it makes an API key.
    pub async fn rotate_client_key(
        &self,
        caller: &Client,
        name: &str,
        overlap: Duration,
        public_keys: &[ClientPublicKey],
    ) -> Result<(Client, Option<SecretString>)> {
        let (key, stored) = public_keys.is_empty().then(new_key).unzip();
        let rotated = self.change_client(caller, name, EventKind::ClientKeyRotated, |snapshot| {
            let mut client = managed(snapshot, caller, name)?.clone();
            if stored.is_some() && client.is_proved_by_jwt() {
                return Err(Reason::FailedPrecondition.because(
                    "the client proves itself with JWTs, so it gets no API key; give it public keys",
                ));
            }
            retire_keys(&mut client, self.clock.now(), overlap)?;
            client.keys.extend(stored.clone());
            let is_new = |jwk: &str| public_keys.iter().any(|new| new.jwk == jwk);
            client.public_keys.retain(|old| !is_new(&old.jwk));
            client.public_keys.extend_from_slice(public_keys);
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

/// Leaves all that it has to work for the overlap at most.
fn retire_keys(client: &mut Client, now: Time, overlap: Duration) -> Result<()> {
    let secret = client.keys.iter_mut().map(|key| &mut key.expires_at);
    let public = client.public_keys.iter_mut().map(|key| &mut key.expires_at);
    for end in secret.chain(public) {
        *end = Some(end.unwrap_or(Time::MAX).min(now + overlap));
    }
    client.keys.retain(|old| old.works_at(now));
    client.public_keys.retain(|old| old.works_at(now));
    let full = match (client.keys.len(), client.public_keys.len()) {
        (count, _) if count > MOST_OLD_KEYS => "4 older keys",
        (_, count) if count > MOST_PUBLIC_KEYS => "16 older public keys",
        _ => return Ok(()),
    };
    Err(Reason::FailedPrecondition.because(format!(
        "{full} are still in overlap; wait, or rotate with an overlap of zero"
    )))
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
    let has_outside_names = !(client.certificate_names.is_empty() && client.workloads.is_empty());
    if caller.is_root() || !(has_outside_names || client.roles.contains(&Role::Service)) {
        return Ok(());
    }
    Err(Reason::Forbidden.because(
        "workloads, certificate names and the role service reach across realms, so they need an admin of all",
    ))
}

fn no_such_client(name: &str) -> countersign_shared::reason::Refusal {
    Reason::NotFound.because(format!(
        "no client that the caller may manage is named `{name}`"
    ))
}
