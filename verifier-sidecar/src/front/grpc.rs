//! `VerifierService`, with gRPC health and reflection.

use crate::Verifier;
use countersign_proto::v1::{self as pb, verifier_service_server as service};
use countersign_shared::listen::{self, Stream};
use countersign_shared::reason::{self, Reason};
use countersign_shared::{introspection, limits, wire};
use hyper::{body::Incoming, service::service_fn};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, service::Routes};
use tower::ServiceExt;

pub fn routes(verifier: &Verifier, stop: &CancellationToken) -> anyhow::Result<Routes> {
    let verify = service::VerifierServiceServer::new(verifier.clone()).max_decoding_message_size(limits::REQUEST_BYTES);
    let verifier = verifier.clone();
    let ready = move || verifier.check_current().is_ok();
    Ok(introspection::add(Routes::new(verify), &[service::SERVICE_NAME], ready, stop)?)
}

pub async fn connection(routes: Routes, stream: Stream, stop: CancellationToken) {
    let service = service_fn(|request: http::Request<Incoming>| {
        let call = timeout(limits::CALL_TIMEOUT, routes.clone().oneshot(request));
        async {
            let late = |_| Ok(Status::from(Reason::Unavailable.because("the call took too long")).into_http());
            call.await.unwrap_or_else(late).map(|mut response| {
                reason::explain_transport_status(&mut response);
                response
            })
        }
    });
    listen::http2(stream, service, stop).await;
}

#[tonic::async_trait]
impl service::VerifierService for Verifier {
    async fn verify(&self, request: Request<pb::VerifyRequest>) -> Result<Response<pb::VerifyResponse>, Status> {
        let request = request.into_inner();
        Ok(Response::new(match self.decide(request.token.as_bytes(), &request.required_scopes).await {
            Ok(identity) => pb::VerifyResponse {
                valid: true,
                claims: Some(wire::from_object(identity.claims())),
                ..Default::default()
            },
            Err(refusal) if matches!(refusal.reason, Reason::Unavailable | Reason::Overloaded) => {
                return Err(refusal.into());
            }
            Err(refusal) => pb::VerifyResponse {
                reason: refusal.reason.to_string(),
                detail: refusal.detail.into(),
                ..Default::default()
            },
        }))
    }
}
