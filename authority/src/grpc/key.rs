use super::{Api, Reply};
use countersign_proto::v1::{self as pb, key_service_server::KeyService};
use tonic::{Request, Response};

#[tonic::async_trait]
impl KeyService for Api {
    async fn get_jwks(&self, _: Request<pb::GetJwksRequest>) -> Reply<pb::GetJwksResponse> {
        Ok(Response::new(pb::GetJwksResponse { jwks: self.core.replica.view().keys.jwks.clone() }))
    }
}
