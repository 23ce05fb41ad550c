//! Lets a program that has `envoy-types` serve a [`Gate`] as its `Authorization`.

use crate::Gate;
use envoy_types::pb::envoy::service::auth::v3::{
    CheckRequest, CheckResponse, authorization_server::Authorization,
};
use prost::Message;
use tonic::{Request, Response, Status};

fn convert<To: Message + Default>(from: &impl Message) -> Result<To, Status> {
    To::decode(from.encode_to_vec().as_slice()).map_err(|error| Status::internal(error.to_string()))
}

#[tonic::async_trait]
impl Authorization for Gate {
    async fn check(
        &self,
        request: Request<CheckRequest>,
    ) -> Result<Response<CheckResponse>, Status> {
        let (metadata, _, message) = request.into_parts();
        let response = super::check(self, metadata.as_ref(), convert(&message)?).await;
        Ok(Response::new(convert(&response)?))
    }
}
