//! The way back from a lost admin key, for whoever has the store and the master key.

use super::client_event;
use crate::model::{Client, Digest, EventKind};
use crate::replica::{self, CLIENTS};
use crate::secrets::master::MasterKey;
use crate::store::{self, ATTEMPTS, Change, LedgerStep, RecordWrite, Store};
use anyhow::{Context, ensure};

/// Makes `key` the only API key of the client `name`, which may do everything. The client is made
/// if it is missing.
pub async fn recover_admin(
    store: &dyn Store,
    master: &MasterKey,
    name: &str,
    key: Digest,
) -> anyhow::Result<()> {
    for _ in 0..ATTEMPTS {
        let head = store.head().await?;
        let ring = replica::read_keyring(store)
            .await?
            .context("the store is empty; its first start writes admin.key")?;
        ensure!(
            ring.master == master.fingerprint(),
            "this is the wrong master key: the store's keys are encrypted under another; name it with --master-key-file"
        );
        let record = format!("{CLIENTS}{name}");
        let mut client = Client::root(name, key, head.now);
        if let Some(known) = store
            .record(&record)
            .await?
            .map(|record| record.parse::<Client>())
            .transpose()?
        {
            ensure!(
                known.is_root(),
                "the client `{name}` exists and may not do everything; choose another with --name"
            );
            client = Client {
                keys: client.keys,
                public_keys: Vec::new(),
                workloads: Default::default(),
                ..known
            };
        }
        let change = Change {
            records: vec![RecordWrite::put(record, &client)],
            events: vec![
                client_event(EventKind::AdminRecovered, &client).reason("with the master key"),
            ],
            ledger: Some(LedgerStep::Reconfigure(head.ledger.config_version)),
            ..Change::default()
        };
        match store.commit(change).await {
            Err(store::Error::Conflict) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
    Err(store::Error::Conflict.into())
}
