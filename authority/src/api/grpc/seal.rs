use super::{Api, Reply, field, gate::Caller};
use countersign_core::{sealing::Content, sealing::SealedValue};
use countersign_proto::v1::{
    self as pb, put_sealed_value_request::Value, seal_service_server::SealService,
};
use countersign_shared::{reason::Refusal, revocation::Target, seal};
use tonic::{Request, Response};
use zeroize::Zeroizing;

const PLAINTEXT_BYTES: usize = 64 * 1024;

fn subject(caller: &Caller, realm: String, subject: String) -> Result<Target, Refusal> {
    Ok(Target::subject(
        &caller.realm(realm)?,
        &field::id("subject", subject)?,
    ))
}

fn bounded(name: &str, bytes: Vec<u8>, most: usize) -> Result<Vec<u8>, Refusal> {
    match bytes.len() {
        length if length > most => Err(field::invalid(
            name,
            format!("is {length} bytes; the limit is {most}"),
        )),
        _ => Ok(bytes),
    }
}

pub fn describe((name, value): (String, SealedValue)) -> pb::SealedValue {
    pb::SealedValue {
        name,
        size: value.size as u32,
        public_key: value.public_key,
        stored_at: Some(value.stored_at.into()),
    }
}

#[tonic::async_trait]
impl SealService for Api {
    async fn set_public_key(
        &self,
        request: Request<pb::SetPublicKeyRequest>,
    ) -> Reply<pb::SetPublicKeyResponse> {
        let (caller, request) = self.accept(request)?;
        let key = field::public_key(&request.public_key)?;
        let realm = caller.realm(request.realm)?;
        let subject = field::id("subject", request.subject)?;
        if let Some(accounts) = &self.accounts {
            accounts
                .admit_to_subject(&caller.client, &realm, &subject)
                .await?;
        }
        self.core
            .sealing
            .set_public_key(&realm, &subject, key)
            .await?;
        Ok(Response::new(pb::SetPublicKeyResponse {}))
    }

    async fn seal(&self, request: Request<pb::SealRequest>) -> Reply<pb::SealResponse> {
        let (caller, request) = self.accept(request)?;
        let plaintext = Zeroizing::new(bounded("plaintext", request.plaintext, PLAINTEXT_BYTES)?);
        let (vault, _) = self
            .core
            .sealing
            .vault(subject(&caller, request.realm, request.subject)?)
            .await?;
        Ok(Response::new(pb::SealResponse {
            payload: vault.seal(&plaintext)?,
        }))
    }

    async fn put_sealed_value(
        &self,
        request: Request<pb::PutSealedValueRequest>,
    ) -> Reply<pb::PutSealedValueResponse> {
        let (caller, request) = self.accept(request)?;
        let content = match request.value {
            Some(Value::Plaintext(plaintext)) => {
                Content::Plaintext(bounded("plaintext", plaintext, PLAINTEXT_BYTES)?.into())
            }
            Some(Value::Payload(payload)) => {
                seal::PublicKey::of_payload(&payload)
                    .map_err(|error| field::invalid("payload", format!("is refused: {error}")))?;
                Content::Payload(bounded(
                    "payload",
                    payload,
                    PLAINTEXT_BYTES + seal::OVERHEAD,
                )?)
            }
            None => {
                return Err(field::invalid("one of plaintext and payload", "must be set").into());
            }
        };
        let name = field::id("name", request.name)?;
        let stored = self
            .core
            .sealing
            .put_sealed(
                subject(&caller, request.realm, request.subject)?,
                &name,
                &content,
            )
            .await?;
        Ok(Response::new(pb::PutSealedValueResponse {
            value: Some(describe((name, stored))),
        }))
    }

    async fn list_sealed_values(
        &self,
        request: Request<pb::ListSealedValuesRequest>,
    ) -> Reply<pb::ListSealedValuesResponse> {
        let (caller, request) = self.accept(request)?;
        let (vault, _) = self
            .core
            .sealing
            .vault(subject(&caller, request.realm, request.subject)?)
            .await?;
        let values = vault.values.into_iter().map(describe).collect();
        Ok(Response::new(pb::ListSealedValuesResponse {
            values,
            public_key: vault.public_key,
        }))
    }

    async fn get_sealed_value(
        &self,
        request: Request<pb::GetSealedValueRequest>,
    ) -> Reply<pb::GetSealedValueResponse> {
        let (caller, request) = self.accept(request)?;
        let subject = subject(&caller, request.realm, request.subject)?;
        let name = field::id("name", request.name)?;
        Ok(Response::new(pb::GetSealedValueResponse {
            payload: self.core.sealing.get_sealed(subject, &name).await?,
        }))
    }

    async fn delete_sealed_value(
        &self,
        request: Request<pb::DeleteSealedValueRequest>,
    ) -> Reply<pb::DeleteSealedValueResponse> {
        let (caller, request) = self.accept(request)?;
        let subject = subject(&caller, request.realm, request.subject)?;
        let name = field::id("name", request.name)?;
        self.core.sealing.delete_sealed(subject, &name).await?;
        Ok(Response::new(pb::DeleteSealedValueResponse {}))
    }
}
