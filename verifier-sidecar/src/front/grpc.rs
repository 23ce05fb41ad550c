//! `VerifierService` and Envoy's `Authorization`, with gRPC health and reflection.

use crate::{Gate, Verifier, metrics};
use countersign_proto::v1::{self as pb, verifier_service_server as service};
use countersign_shared::listen::{self, Stream};
use countersign_shared::reason::{self, Reason};
use countersign_shared::{introspection, limits, wire};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::AuthorizationServer;
use hyper::{body::Incoming, service::service_fn};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, service::Routes};
use tower::ServiceExt;

/// A check carries the request's headers and, if Envoy is set to send it, some of its body.
const CHECK_BYTES: usize = 4 << 20;

pub fn routes(gate: &Gate, stop: &CancellationToken) -> anyhow::Result<Routes> {
    let verifier = gate.verifier.clone();
    let verify = service::VerifierServiceServer::new(verifier.clone()).max_decoding_message_size(limits::REQUEST_BYTES);
    let routes =
        Routes::new(verify).add_service(AuthorizationServer::new(gate.clone()).max_decoding_message_size(CHECK_BYTES));
    Ok(introspection::add(routes, &[service::SERVICE_NAME], move || verifier.check_current().is_ok(), stop)?)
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
        let (metadata, _, request) = request.into_parts();
        let decision = metrics::decision("verify", metadata.as_ref());
        let outcome = self.decide(request.token.as_bytes(), &request.required_scopes).await;
        decision.decided(&outcome);
        Ok(Response::new(match outcome {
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
