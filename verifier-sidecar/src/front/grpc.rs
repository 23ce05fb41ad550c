//! `VerifierService` and Envoy's `Authorization`, with gRPC health and reflection.

use super::{envoy, unary};
use crate::{Gate, Identity, Verifier, metrics};
use countersign_proto::v1::{self as pb, verifier_service_server as service};
use countersign_shared::listen::{self, Stream};
use countersign_shared::reason::{self, Reason, Refusal};
use countersign_shared::{connect, introspection, limits, wire};
use hyper::{body::Incoming, service::service_fn};
use std::{convert::Infallible, sync::Arc};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, body::Body, service::Routes};
use tower::ServiceExt;

const VERIFY: &str = "/countersign.v1.VerifierService/Verify";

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

struct Services {
    gate: Gate,
    routes: Routes,
}

pub async fn connection(gate: Gate, routes: Routes, stream: Stream, stop: CancellationToken) {
    let services = Arc::new(Services { gate, routes });
    let service = service_fn(|request: http::Request<Incoming>| {
        let services = services.clone();
        async move {
            let response = connect::serve(request, |call| services.answer(call)).await;
            Ok::<_, Infallible>(response)
        }
    });
    listen::http(stream, service, stop).await;
}

impl Services {
    async fn answer(&self, call: http::Request<Body>) -> http::Response<Body> {
        let answering = async {
            match call.uri().path() {
                envoy::PATH => envoy::serve(&self.gate, call).await,
                VERIFY => self.verify(call).await,
                _ => self.route(call).await,
            }
        };
        let Ok(mut response) = timeout(limits::CALL_TIMEOUT, answering).await else {
            return Status::from(Reason::Unavailable.because("the call took too long")).into_http();
        };
        reason::explain_transport_status(&mut response);
        response
    }

    async fn route(&self, call: http::Request<Body>) -> http::Response<Body> {
        // Boxed, so that the future of every other call stays small.
        let Ok(response) = Box::pin(self.routes.clone().oneshot(call)).await;
        response
    }

    async fn verify(&self, call: http::Request<Body>) -> http::Response<Body> {
        let (head, request) = match unary::read(call, limits::REQUEST_BYTES).await {
            Ok(usual) => usual,
            Err(call) => return self.route(*call).await,
        };
        let verifier = &self.gate.verifier;
        match decide(verifier, &head.headers, &request).await {
            Ok(identity) => {
                let encode = || unary::framed(&acceptance(&identity));
                unary::reply(verifier.keep_reply(request.token.as_bytes(), &identity, encode))
            }
            Err(refusal) => match rejection(refusal) {
                Ok(response) => unary::reply(unary::framed(&response)),
                Err(status) => status.into_http(),
            },
        }
    }
}

async fn decide(
    verifier: &Verifier,
    headers: &http::HeaderMap,
    request: &pb::VerifyRequest,
) -> Result<Arc<Identity>, Refusal> {
    let decision = metrics::decision("verify", headers);
    let token = request.token.as_bytes();
    let scopes = &request.required_scopes;
    let outcome = match request.dpop_proof.as_bytes() {
        [] => verifier.decide(token, scopes).await,
        proof => {
            let (method, url) = (&request.method, &request.url);
            // Boxed, so that the future of every other call stays small.
            Box::pin(verifier.decide_with_proof(token, proof, method, url, scopes)).await
        }
    };
    decision.decided(&outcome);
    outcome
}

fn acceptance(identity: &Identity) -> pb::VerifyResponse {
    pb::VerifyResponse {
        valid: true,
        claims: Some(wire::from_object(identity.claims())),
        ..Default::default()
    }
}

/// A call fails only if no verdict could be reached.
fn rejection(refusal: Refusal) -> Result<pb::VerifyResponse, Status> {
    if matches!(refusal.reason, Reason::Unavailable | Reason::Overloaded) {
        return Err(refusal.into());
    }
    Ok(pb::VerifyResponse {
        reason: refusal.reason.to_string(),
        detail: refusal.detail.into(),
        ..Default::default()
    })
}

#[tonic::async_trait]
impl service::VerifierService for Verifier {
    async fn verify(
        &self,
        request: Request<pb::VerifyRequest>,
    ) -> Result<Response<pb::VerifyResponse>, Status> {
        let (metadata, _, request) = request.into_parts();
        match decide(self, metadata.as_ref(), &request).await {
            Ok(identity) => Ok(Response::new(acceptance(&identity))),
            Err(refusal) => rejection(refusal).map(Response::new),
        }
    }
}
