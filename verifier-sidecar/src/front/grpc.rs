//! `VerifierService` and Envoy's `Authorization`, with gRPC health and reflection.

use super::envoy;
use crate::{Gate, Verifier, metrics};
use countersign_proto::v1::{self as pb, verifier_service_server as service};
use countersign_shared::listen::{self, Stream};
use countersign_shared::reason::{self, Reason};
use countersign_shared::{connect, introspection, limits, wire};
use hyper::{body::Incoming, service::service_fn};
use std::convert::Infallible;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, body::Body, service::Routes};
use tower::ServiceExt;

pub fn routes(gate: &Gate, stop: &CancellationToken) -> anyhow::Result<Routes> {
    let verifier = gate.verifier.clone();
    let verify = service::VerifierServiceServer::new(verifier.clone())
        .max_decoding_message_size(limits::REQUEST_BYTES);
    let routes = Routes::new(verify);
    Ok(introspection::add(
        routes,
        &[service::SERVICE_NAME],
        move || verifier.check_current().is_ok(),
        stop,
    )?)
}

pub async fn connection(gate: Gate, routes: Routes, stream: Stream, stop: CancellationToken) {
    let service = service_fn(|request: http::Request<Incoming>| {
        let gate = gate.clone();
        let routes = routes.clone();
        async {
            Ok::<_, Infallible>(connect::serve(request, |call| answer(gate, routes, call)).await)
        }
    });
    listen::http(stream, service, stop).await;
}

async fn answer(gate: Gate, routes: Routes, call: http::Request<Body>) -> http::Response<Body> {
    let answering = async {
        if call.uri().path() == envoy::PATH {
            envoy::serve(gate, call).await
        } else {
            routes.oneshot(call).await
        }
    };
    let Ok(Ok(mut response)) = timeout(limits::CALL_TIMEOUT, answering).await else {
        return Status::from(Reason::Unavailable.because("the call took too long")).into_http();
    };
    reason::explain_transport_status(&mut response);
    response
}

#[tonic::async_trait]
impl service::VerifierService for Verifier {
    async fn verify(
        &self,
        request: Request<pb::VerifyRequest>,
    ) -> Result<Response<pb::VerifyResponse>, Status> {
        let (metadata, _, request) = request.into_parts();
        let decision = metrics::decision("verify", metadata.as_ref());
        let outcome = self
            .decide(request.token.as_bytes(), &request.required_scopes)
            .await;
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
