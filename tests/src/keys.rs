//! Shorthands for profiles and keys. A set of keys is named by its algorithm and audience, which is
//! "" if public.

use crate::{Api, PATIENCE, eventually, in_time, login, until};
use countersign_proto::v1::{self as pb, KeyState, watch_request, watch_response};
use countersign_shared::wire;
use tonic::Status;

impl Api {
    /// Signs `ann` in under a profile.
    pub async fn sign_in_with(&self, profile: &str) -> pb::TokenPair {
        self.issue(pb::IssueRequest {
            profile: profile.into(),
            ..login("ann")
        })
        .await
        .unwrap()
    }

    pub async fn all_keys(&self) -> Vec<pb::Key> {
        self.keys()
            .list_keys(pb::ListKeysRequest {})
            .await
            .unwrap()
            .into_inner()
            .keys
    }

    /// The set's key in this state; of retired ones, the latest.
    pub async fn key(&self, algorithm: &str, audience: &str, state: KeyState) -> Option<pb::Key> {
        let mut keys = self.all_keys().await.into_iter();
        keys.find(|key| {
            key.algorithm == algorithm && key.audience == audience && key.state() == state
        })
    }

    /// Asks for a rotation, which may stay pending.
    pub async fn rotate(&self, algorithm: &str, audience: &str) -> Result<Vec<pb::Key>, Status> {
        let request = pb::RotateKeyRequest {
            algorithm: algorithm.into(),
            audience: audience.into(),
            realm: String::new(),
        };
        Ok(self.keys().rotate_key(request).await?.into_inner().keys)
    }

    /// Rotates, and waits until no key is pending.
    pub async fn rotate_fully(&self, algorithm: &str, audience: &str) {
        self.rotate(algorithm, audience).await.unwrap();
        let is_settled = |key: &pb::Key| key.state() != KeyState::Pending;
        eventually("the rotation", async || {
            self.all_keys().await.iter().all(is_settled)
        })
        .await;
    }

    /// Waits until the set's pending key gives a reason that holds these words.
    pub async fn pending_on(&self, algorithm: &str, audience: &str, words: &str) -> pb::Key {
        let pending = async || self.key(algorithm, audience, KeyState::Pending).await;
        let what = format!("a key that is pending on {words:?}");
        until(&what, async || {
            pending()
                .await
                .filter(|key| key.pending_reason.contains(words))
        })
        .await
    }

    pub async fn becomes_active(&self, kid: &str) {
        let is_it = |key: &pb::Key| key.kid == kid && key.state() == KeyState::Active;
        eventually("the key to become active", async || {
            self.all_keys().await.iter().any(is_it)
        })
        .await;
    }

    pub async fn import(
        &self,
        key: &str,
        algorithm: &str,
        audience: &str,
    ) -> Result<pb::Key, Status> {
        let request = pb::ImportKeyRequest {
            key: key.into(),
            algorithm: algorithm.into(),
            audience: audience.into(),
            realm: String::new(),
        };
        Ok(self
            .keys()
            .import_key(request)
            .await?
            .into_inner()
            .key
            .unwrap())
    }

    /// Imports a key, and returns its id once it is active.
    pub async fn adopt(&self, key: &str, algorithm: &str, audience: &str) -> String {
        let kid = self.import(key, algorithm, audience).await.unwrap().kid;
        self.becomes_active(&kid).await;
        kid
    }

    /// Revokes a key, and waits for the sidecars.
    pub async fn revoke_key(&self, kid: &str) -> Result<pb::RevokeKeyResponse, Status> {
        let wait = Some(wire::from_duration(PATIENCE / 2));
        let request = pb::RevokeKeyRequest {
            kid: kid.into(),
            wait,
            ..Default::default()
        };
        Ok(self.keys().revoke_key(request).await?.into_inner())
    }

    pub async fn rotate_refresh_key(&self) -> Result<u32, Status> {
        Ok(self
            .keys()
            .rotate_refresh_key(pb::RotateRefreshKeyRequest {})
            .await?
            .into_inner()
            .key_id)
    }

    pub async fn jwks(&self) -> serde_json::Value {
        serde_json::from_str(
            &self
                .keys()
                .get_jwks(pb::GetJwksRequest {})
                .await
                .unwrap()
                .into_inner()
                .jwks,
        )
        .unwrap()
    }

    /// Whether the JWKS holds this key.
    pub async fn publishes(&self, kid: &str) -> bool {
        self.jwks().await["keys"]
            .as_array()
            .unwrap()
            .iter()
            .any(|jwk| jwk["kid"] == kid)
    }

    /// The key set that a watcher who says this hello is sent.
    pub async fn keys_sent_to(&self, hello: pb::Hello) -> Result<pb::KeySet, Status> {
        let request = pb::WatchRequest {
            message: Some(watch_request::Message::Hello(hello)),
        };
        let mut inbox = self
            .watch()
            .watch(tokio_stream::once(request))
            .await?
            .into_inner();
        match in_time("a key set", inbox.message())
            .await?
            .and_then(|response| response.message)
        {
            Some(watch_response::Message::Keys(keys)) => Ok(keys),
            other => panic!("the stream began with {other:?}"),
        }
    }
}
