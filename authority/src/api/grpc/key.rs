use super::{Api, Describes, Reply, field, message};
use countersign_core::model::{Algorithm, Purpose};
use countersign_core::secrets::import;
use countersign_core::{keys::KeyReport, keys::KeyState};
use countersign_proto::v1::{self as pb, key_service_server::KeyService};
use tonic::{Request, Response};
use zeroize::Zeroizing;

#[tonic::async_trait]
impl KeyService for Api {
    async fn get_jwks(&self, _: Request<pb::GetJwksRequest>) -> Reply<pb::GetJwksResponse> {
        Ok(Response::new(pb::GetJwksResponse {
            jwks: self.core.keys.jwks().await.0,
        }))
    }

    async fn list_keys(
        &self,
        request: Request<pb::ListKeysRequest>,
    ) -> Reply<pb::ListKeysResponse> {
        let (caller, _) = self.accept(request)?;
        let keys = self.core.keys.list_keys(&caller.client).await?;
        Ok(Response::new(pb::ListKeysResponse {
            keys: keys.into_iter().map(message).collect(),
        }))
    }

    async fn rotate_key(
        &self,
        request: Request<pb::RotateKeyRequest>,
    ) -> Reply<pb::RotateKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let algorithm = field::optional("algorithm", request.algorithm, field::parsed)?;
        let audience = field::optional("audience", request.audience, field::id)?;
        let realm = field::optional("realm", request.realm, field::name)?;
        let keys = self
            .core
            .keys
            .rotate_keys(
                &caller.client,
                algorithm,
                audience.as_deref(),
                realm.as_deref(),
            )
            .await?;
        Ok(Response::new(pb::RotateKeyResponse {
            keys: keys.into_iter().map(message).collect(),
        }))
    }

    async fn revoke_key(
        &self,
        request: Request<pb::RevokeKeyRequest>,
    ) -> Reply<pb::RevokeKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let kid = field::id("kid", request.kid)?;
        let notice = field::notice(request.reason, request.wait)?;
        let revoked = self
            .core
            .keys
            .revoke_key(&caller.client, &kid, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn import_key(
        &self,
        request: Request<pb::ImportKeyRequest>,
    ) -> Reply<pb::ImportKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let asked: Option<Algorithm> =
            field::optional("algorithm", request.algorithm, field::parsed)?;
        let text = Zeroizing::new(request.key);
        // Checking an RSA key takes a while.
        let read = self
            .core
            .keys
            .rsa_signing
            .run(move || import::read(&text, asked))
            .await?;
        let (key, algorithm) = read.map_err(|problem| field::invalid("key", problem))?;
        let name = algorithm.as_str();
        let audience = match (
            algorithm.is_secret(),
            field::optional("audience", request.audience, field::id)?,
        ) {
            (true, None) => Err(field::invalid(
                "audience",
                format!("must be set, since {name} has keys for each"),
            )),
            (false, Some(_)) => Err(field::invalid(
                "audience",
                format!("must be empty, since {name} keys serve them all"),
            )),
            (_, audience) => Ok(audience.unwrap_or_default()),
        }?;
        if algorithm != Algorithm::Hs256 && !request.realm.is_empty() {
            return Err(field::invalid(
                "realm",
                format!("must be empty, since {name} keys serve them all"),
            )
            .into());
        }
        let purpose = Purpose::new(algorithm, &audience, &caller.realm(request.realm)?);
        let report = self
            .core
            .keys
            .import_key(&caller.client, &key, &purpose)
            .await?;
        Ok(Response::new(pb::ImportKeyResponse {
            key: report.map(message),
        }))
    }

    async fn rotate_refresh_key(
        &self,
        request: Request<pb::RotateRefreshKeyRequest>,
    ) -> Reply<pb::RotateRefreshKeyResponse> {
        let (caller, _) = self.accept(request)?;
        Ok(Response::new(pb::RotateRefreshKeyResponse {
            key_id: self.core.keys.rotate_refresh_key(&caller.client).await?,
        }))
    }

    async fn revoke_refresh_key(
        &self,
        request: Request<pb::RevokeRefreshKeyRequest>,
    ) -> Reply<pb::RevokeRefreshKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let id = Some(request.key_id).filter(|id| *id != 0);
        let reason = field::reason(request.reason)?;
        let (key_id, revoked_key_ids) = self
            .core
            .keys
            .revoke_refresh_key(&caller.client, id, &reason)
            .await?;
        Ok(Response::new(pb::RevokeRefreshKeyResponse {
            key_id,
            revoked_key_ids,
        }))
    }
}

impl Describes<KeyReport> for pb::Key {
    fn describing(
        KeyReport {
            purpose,
            key,
            state,
        }: KeyReport,
    ) -> Self {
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
            for_id_tokens: purpose.is_for_id_tokens,
            state: state.into(),
            pending_reason,
            created_at: Some(key.created_at.into()),
            activated_at: key.activated_at.map(Into::into),
            destroy_at: key.destroy_at.map(Into::into),
        }
    }
}
