//! The gate as a tower layer, for axum and tonic.

use super::denial::Asker;
use crate::gate::{self, Stop};
use crate::{Gate, metrics};
use futures_util::future::BoxFuture;
use http::{Request, Response};
use std::task::{Context, Poll};
use tower::{Layer, Service};

/// A service behind a [`Gate`]. A request that has a token reaches it with the identity headers,
/// and with an `Arc<Identity>` among its extensions.
#[derive(Clone)]
pub struct Gated<S> {
    gate: Gate,
    inner: S,
}

/// Rules go by the path as this layer sees it, so put it outside any router that strips a prefix.
impl<S> Layer<S> for Gate {
    type Service = Gated<S>;

    fn layer(&self, inner: S) -> Gated<S> {
        Gated {
            gate: self.clone(),
            inner,
        }
    }
}

impl<S: tonic::server::NamedService> tonic::server::NamedService for Gated<S> {
    const NAME: &'static str = S::NAME;
}

impl<S, In, Out> Service<Request<In>> for Gated<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send> + Clone + Send + 'static,
    In: hyper::body::Body + Send + 'static,
    Out: Default,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Out>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // The one that was polled is the one that is ready.
        let spare = self.clone();
        let Self { gate, mut inner } = std::mem::replace(self, spare);
        Box::pin(async move {
            let (mut head, body) = request.into_parts();
            // Over HTTP/2 a body needs no header, and a request that has one is no preflight.
            if head.method == http::Method::OPTIONS && !body.is_end_stream() {
                head.headers
                    .remove(http::header::ACCESS_CONTROL_REQUEST_METHOD);
            }
            let decision = metrics::decision("layer", &head.headers);
            let outcome = gate.admit(&head).await;
            decision.finish(gate::outcome(&outcome));
            match outcome {
                Ok(pass) => {
                    pass.stamp(&mut head);
                    pass.identity
                        .map(|identity| head.extensions.insert(identity));
                }
                Err(stop) => return Ok(refuse(stop, &Asker::of(&head.headers), &gate)),
            }
            inner.call(Request::from_parts(head, body)).await
        })
    }
}

fn refuse<B: Default>(stop: Stop, asker: &Asker, gate: &Gate) -> Response<B> {
    let answer = match stop {
        Stop::Refused(refusal, _) if asker.is_grpc() => {
            return asker.share(asker.grpc_reply(refusal), gate);
        }
        stop => asker.answer(stop, gate),
    };
    // The body's type is the service's own, so it stays empty. The headers say why.
    let mut response = answer.map(|_| B::default());
    response.headers_mut().remove(http::header::CONTENT_TYPE);
    response
}
