//! Subjects' public keys, and the values that are sealed to them.

mod vault;

pub use vault::{SealedValue, Vault};

use crate::Result;
use crate::audit::caller::event;
use crate::model::EventKind;
use crate::store::{Change, RecordWrite, Store, SubjectLocks};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Clock, revocation::Target, seal};
use std::sync::Arc;
use zeroize::Zeroizing;

const MOST_VALUES: usize = 256;

pub enum Content {
    Plaintext(Zeroizing<Vec<u8>>),
    Payload(Vec<u8>),
}

fn index(subject: Target) -> String {
    format!("vault/{}", hex::encode(subject.0))
}

fn value(subject: Target, name: &str) -> String {
    format!("sealed/{}/{name}", hex::encode(subject.0))
}

fn no_such_value() -> Refusal {
    Reason::NotFound.because("the subject has no sealed value of that name")
}

/// In each method, `subject` is of a realm that the caller may act in.
pub struct Sealing {
    clock: Clock,
    store: Arc<dyn Store>,
    locks: SubjectLocks,
}

impl Sealing {
    pub(crate) fn new(clock: &Clock, store: &Arc<dyn Store>) -> Self {
        Self {
            clock: clock.clone(),
            store: store.clone(),
            locks: SubjectLocks::default(),
        }
    }

    /// The vault and its version. A subject that has none has an empty one.
    pub async fn vault(&self, subject: Target) -> Result<(Vault, u64)> {
        match self.store.record(&index(subject)).await? {
            Some(record) => Ok((record.parse()?, record.version)),
            None => Ok(Default::default()),
        }
    }

    pub async fn set_public_key(
        &self,
        realm: &str,
        subject: &str,
        key: seal::PublicKey,
    ) -> Result<()> {
        self.edit_vault(Target::subject(realm, subject), |vault, change| {
            change.events.push(
                event(EventKind::PublicKeySet, realm)
                    .subject(subject)
                    .target(hex::encode(key.as_bytes())),
            );
            vault.public_key = key.as_bytes().into();
            Ok(())
        })
        .await
    }

    pub async fn put_sealed(
        &self,
        subject: Target,
        name: &str,
        content: &Content,
    ) -> Result<SealedValue> {
        self.edit_vault(subject, |vault, change| {
            let payload = match content {
                Content::Plaintext(plaintext) => vault.seal(plaintext)?,
                Content::Payload(payload) => vault.key().map(|_| payload.clone())?,
            };
            let size = payload.len().saturating_sub(seal::OVERHEAD);
            let stored = SealedValue {
                size,
                public_key: vault.public_key.clone(),
                stored_at: self.clock.now(),
            };
            vault.values.insert(name.into(), stored.clone());
            if vault.values.len() > MOST_VALUES {
                let problem = format!(
                    "the subject has {MOST_VALUES} sealed values, which is the limit; delete one"
                );
                return Err(Reason::FailedPrecondition.because(problem));
            }
            change.records.push(RecordWrite {
                body: Some(payload),
                ..RecordWrite::delete(value(subject, name))
            });
            Ok(stored)
        })
        .await
    }

    pub async fn get_sealed(&self, subject: Target, name: &str) -> Result<Vec<u8>> {
        self.store
            .record(&value(subject, name))
            .await?
            .map(|record| record.body)
            .ok_or_else(no_such_value)
    }

    pub async fn delete_sealed(&self, subject: Target, name: &str) -> Result<()> {
        self.edit_vault(subject, |vault, change| {
            change
                .records
                .push(RecordWrite::delete(value(subject, name)));
            vault
                .values
                .remove(name)
                .map(drop)
                .ok_or_else(no_such_value)
        })
        .await
    }

    /// The writes that delete the subject's key and values.
    pub async fn vault_removal(&self, subject: Target) -> Result<Vec<RecordWrite>> {
        let (vault, version) = self.vault(subject).await?;
        let values = vault
            .values
            .keys()
            .map(|name| RecordWrite::delete(value(subject, name)));
        Ok(values
            .chain([RecordWrite {
                expects: Some(version),
                ..RecordWrite::delete(index(subject))
            }])
            .collect())
    }

    async fn edit_vault<T>(
        &self,
        subject: Target,
        edit: impl Fn(&mut Vault, &mut Change) -> Result<T>,
    ) -> Result<T> {
        let attempt = || async {
            let (mut vault, version) = self.vault(subject).await?;
            let mut change = Change::default();
            let outcome = edit(&mut vault, &mut change)?;
            change.records.push(RecordWrite {
                expects: Some(version),
                ..RecordWrite::put(index(subject), &vault)
            });
            self.store.commit(change).await?;
            Ok(outcome)
        };
        self.locks.retrying(subject, attempt).await
    }
}
