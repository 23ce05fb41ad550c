//! Data that is encrypted to a subject's own key.

mod cli;
mod interop;
mod service;

use crate::prelude::*;
use countersign_shared::seal::{OVERHEAD, SecretKey};
use pb::put_sealed_value_request::Value as Content;
use tonic::Status;

const KIB_64: usize = 64 * 1024;

/// The `SealService` calls for one subject.
struct Vault {
    api: Api,
    subject: String,
    realm: String,
}

impl Vault {
    fn of(api: &Api, subject: &str) -> Self {
        Self {
            api: api.clone(),
            subject: subject.into(),
            realm: String::new(),
        }
    }

    /// Registers a new key.
    async fn keyed(api: &Api, subject: &str) -> (Self, SecretKey) {
        let (vault, key) = (Self::of(api, subject), SecretKey::generate());
        vault.set_key(key.public_key().as_bytes()).await.unwrap();
        (vault, key)
    }

    fn owner(&self) -> (String, String) {
        (self.subject.clone(), self.realm.clone())
    }

    async fn set_key(&self, key: &[u8]) -> Result<(), Status> {
        let (subject, realm) = self.owner();
        let request = pb::SetPublicKeyRequest {
            subject,
            realm,
            public_key: key.into(),
        };
        self.api.seals().set_public_key(request).await.map(drop)
    }

    async fn seal(&self, plaintext: &[u8]) -> Result<Vec<u8>, Status> {
        let (subject, realm) = self.owner();
        let request = pb::SealRequest {
            subject,
            realm,
            plaintext: plaintext.into(),
        };
        Ok(self.api.seals().seal(request).await?.into_inner().payload)
    }

    async fn store(&self, name: &str, value: Option<Content>) -> Result<pb::SealedValue, Status> {
        let (subject, realm) = self.owner();
        let request = pb::PutSealedValueRequest {
            subject,
            realm,
            name: name.into(),
            value,
        };
        Ok(self
            .api
            .seals()
            .put_sealed_value(request)
            .await?
            .into_inner()
            .value
            .unwrap())
    }

    async fn put(&self, name: &str, plaintext: &[u8]) -> Result<pb::SealedValue, Status> {
        self.store(name, Some(Content::Plaintext(plaintext.into())))
            .await
    }

    async fn put_payload(&self, name: &str, payload: &[u8]) -> Result<pb::SealedValue, Status> {
        self.store(name, Some(Content::Payload(payload.into())))
            .await
    }

    async fn list(&self) -> Result<pb::ListSealedValuesResponse, Status> {
        let (subject, realm) = self.owner();
        Ok(self
            .api
            .seals()
            .list_sealed_values(pb::ListSealedValuesRequest { subject, realm })
            .await?
            .into_inner())
    }

    async fn names(&self) -> Vec<String> {
        self.list()
            .await
            .unwrap()
            .values
            .into_iter()
            .map(|value| value.name)
            .collect()
    }

    async fn get(&self, name: &str) -> Result<Vec<u8>, Status> {
        let (subject, realm) = self.owner();
        let request = pb::GetSealedValueRequest {
            subject,
            realm,
            name: name.into(),
        };
        Ok(self
            .api
            .seals()
            .get_sealed_value(request)
            .await?
            .into_inner()
            .payload)
    }

    async fn delete(&self, name: &str) -> Result<(), Status> {
        let (subject, realm) = self.owner();
        let request = pb::DeleteSealedValueRequest {
            subject,
            realm,
            name: name.into(),
        };
        self.api
            .seals()
            .delete_sealed_value(request)
            .await
            .map(drop)
    }
}

/// Points of order 1, 2, 4 and 8, and other spellings of them: beyond the prime, or with the
/// ignored bit set.
fn low_order_keys() -> [Vec<u8>; 8] {
    let (zeros, ones) = ("00".repeat(30), "ff".repeat(30));
    [
        format!("00{zeros}00"),
        format!("01{zeros}00"),
        format!("00{zeros}80"),
        format!("ec{ones}7f"),
        format!("ed{ones}7f"),
        format!("ee{ones}7f"),
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800".into(),
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157".into(),
    ]
    .map(|key| hex::decode(key).unwrap())
}
