use super::{Api, Reply, field};
use crate::domain::{KeyReport, KeyState};
use crate::model::{Algorithm, Purpose};
use crate::secrets::import;
use countersign_proto::v1::{self as pb, key_service_server::KeyService};
use tonic::{Request, Response};
use zeroize::Zeroizing;

#[tonic::async_trait]
impl KeyService for Api {
    async fn get_jwks(&self, _: Request<pb::GetJwksRequest>) -> Reply<pb::GetJwksResponse> {
        Ok(Response::new(pb::GetJwksResponse { jwks: self.core.jwks().await.0 }))
    }

    async fn list_keys(&self, request: Request<pb::ListKeysRequest>) -> Reply<pb::ListKeysResponse> {
        let (caller, _) = self.accept(request)?;
        let keys = self.core.list_keys(&caller.client).await?;
        Ok(Response::new(pb::ListKeysResponse { keys: keys.into_iter().map(Into::into).collect() }))
    }

    async fn rotate_key(&self, request: Request<pb::RotateKeyRequest>) -> Reply<pb::RotateKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let algorithm = field::optional("algorithm", request.algorithm, field::parsed)?;
        let audience = field::optional("audience", request.audience, field::id)?;
        let realm = field::optional("realm", request.realm, field::name)?;
        let keys = self.core.rotate_keys(&caller.client, algorithm, audience.as_deref(), realm.as_deref()).await?;
        Ok(Response::new(pb::RotateKeyResponse { keys: keys.into_iter().map(Into::into).collect() }))
    }

    async fn revoke_key(&self, request: Request<pb::RevokeKeyRequest>) -> Reply<pb::RevokeKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let (kid, notice) = (field::id("kid", request.kid)?, field::notice(request.reason, request.wait)?);
        let revoked = self.core.revoke_key(&caller.client, &kid, &notice).await?;
        Ok(Response::new(revoked.into()))
    }

    async fn import_key(&self, request: Request<pb::ImportKeyRequest>) -> Reply<pb::ImportKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let asked: Option<Algorithm> = field::optional("algorithm", request.algorithm, field::parsed)?;
        let text = Zeroizing::new(request.key);
        // Checking an RSA key takes a while.
        let read = self.core.rsa_signing.run(move || import::read(&text, asked)).await?;
        let (key, algorithm) = read.map_err(|problem| field::invalid("key", problem))?;
        let name = algorithm.as_str();
        let audience = match (algorithm.is_secret(), field::optional("audience", request.audience, field::id)?) {
            (true, None) => Err(field::invalid("audience", format!("must be set, since {name} has keys for each"))),
            (false, Some(_)) => {
                Err(field::invalid("audience", format!("must be empty, since {name} keys serve them all")))
            }
            (_, audience) => Ok(audience.unwrap_or_default()),
        }?;
        if algorithm != Algorithm::Hs256 && !request.realm.is_empty() {
            return Err(field::invalid("realm", format!("must be empty, since {name} keys serve them all")).into());
        }
        let purpose = Purpose::new(algorithm, &audience, &caller.realm(request.realm)?);
        let report = self.core.import_key(&caller.client, &key, &purpose).await?;
        Ok(Response::new(pb::ImportKeyResponse { key: report.map(Into::into) }))
    }

    async fn rotate_refresh_key(
        &self,
        request: Request<pb::RotateRefreshKeyRequest>,
    ) -> Reply<pb::RotateRefreshKeyResponse> {
        let (caller, _) = self.accept(request)?;
        Ok(Response::new(pb::RotateRefreshKeyResponse { key_id: self.core.rotate_refresh_key(&caller.client).await? }))
    }

    async fn revoke_refresh_key(
        &self,
        request: Request<pb::RevokeRefreshKeyRequest>,
    ) -> Reply<pb::RevokeRefreshKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let (id, reason) = (Some(request.key_id).filter(|id| *id != 0), field::reason(request.reason)?);
        let (key_id, revoked_key_ids) = self.core.revoke_refresh_key(&caller.client, id, &reason).await?;
        Ok(Response::new(pb::RevokeRefreshKeyResponse { key_id, revoked_key_ids }))
    }
}

impl From<KeyReport> for pb::Key {
    fn from(KeyReport { purpose, key, state }: KeyReport) -> Self {
        let (state, pending_reason) = match state {
            KeyState::Next => (pb::KeyState::Next, String::new()),
            KeyState::Pending(why) => (pb::KeyState::Pending, why),
            KeyState::Active => (pb::KeyState::Active, String::new()),
            KeyState::Retired => (pb::KeyState::Retired, String::new()),
        };
        Self {
            kid: key.kid,
            algorithm: purpose.algorithm.as_str().into(),
            audience: purpose.audience,
            realm: purpose.realm,
            state: state.into(),
            pending_reason,
            created_at: Some(key.created_at.into()),
            activated_at: key.activated_at.map(Into::into),
            destroy_at: key.destroy_at.map(Into::into),
        }
    }
}
