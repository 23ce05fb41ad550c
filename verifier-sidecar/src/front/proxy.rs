//! The reverse proxy.

mod asides;
mod flags;
mod headers;
mod reply;
mod sent;
mod target;
mod upstream;
mod websocket;

pub use flags::ProxyFlags;

use super::denial::{self, Asker};
use crate::gate::{self, Stop};
use crate::live::{Admission, Streams};
use crate::{Gate, metrics};
use asides::{Asides, WithAsides};
use countersign_shared::listen::{self, Stream};
use countersign_shared::reason::{Reason, Refusal};
use http::header::EXPECT;
use http::{Method, Request, Response, StatusCode, Version};
use hyper::{body::Incoming, service::service_fn};
use ipnet::IpNet;
use reply::{Ending, Reply, Streamed};
use sent::Sent;
use std::{future::poll_fn, net::SocketAddr, sync::Arc, task::Poll, time::Duration};
use target::Dialer;
use tokio_util::sync::CancellationToken;
use upstream::Upstream;

/// How long a client may take to read an interim response.
const HINT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Proxy {
    gate: Gate,
    upstream: Upstream,
    trusted: Vec<IpNet>,
    pub streams: Arc<Streams>,
}

enum Failure {
    Stopped(Stop),
    Upstream(upstream::Error),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Stopped(refusal.into())
    }
}

impl Proxy {
    pub fn new(gate: Gate, dialer: Dialer, flags: &ProxyFlags) -> Self {
        let upstream = Upstream::new(dialer, flags);
        let trusted = flags.trusted_proxy.clone();
        Self {
            streams: Streams::new(gate.verifier.clone()),
            gate,
            upstream,
            trusted,
        }
    }

    /// Whether the service takes connections.
    pub async fn check_service(&self) -> Result<(), String> {
        self.upstream
            .probe()
            .await
            .map_err(|cause| format!("the service cannot be reached: {cause}"))
    }

    pub async fn connection(
        self: Arc<Self>,
        stream: Stream,
        peer: Option<SocketAddr>,
        stop: CancellationToken,
    ) {
        let peer = headers::Peer::new(peer, stream.is_tls(), &self.trusted);
        let Some(stream) = stream.establish(&stop).await else {
            return;
        };
        let asides = Arc::<Asides>::default();
        let stream = stream.wrap(|stream| WithAsides::new(stream, asides.clone()));
        let shared = Arc::new((self, peer, asides));
        let service = service_fn(move |request: Request<Incoming>| {
            let shared = shared.clone();
            async move {
                let (proxy, peer, asides) = &*shared;
                let asker = Asker::of(request.headers());
                let asides = Some(asides).filter(|_| request.version() == Version::HTTP_11);
                let outcome = proxy.forward(request, peer, asker.is_grpc(), asides).await;
                if let Some(asides) = asides.filter(|asides| asides.is_waiting()) {
                    // An error closes the connection, since a hint must not follow the answer.
                    let taken = poll_fn(|_| {
                        if asides.is_waiting() {
                            Poll::Pending
                        } else {
                            Poll::Ready(())
                        }
                    });
                    tokio::time::timeout(HINT_TIMEOUT, taken).await?;
                }
                let refuse = |failure: Failure| failure.reply(&asker, &proxy.gate);
                Ok::<_, tokio::time::error::Elapsed>(outcome.unwrap_or_else(refuse))
            }
        });
        listen::http(stream, service, stop).await;
    }

    async fn forward(
        &self,
        mut request: Request<Incoming>,
        peer: &headers::Peer,
        is_grpc: bool,
        asides: Option<&Arc<Asides>>,
    ) -> Result<Response<Reply>, Failure> {
        if request.method() == Method::CONNECT {
            return Err(Reason::InvalidArgument
                .because("CONNECT is not forwarded")
                .into());
        }
        let upgrade = headers::is_websocket(&request).then(|| hyper::upgrade::on(&mut request));
        let (mut head, body) = request.into_parts();
        let mut body = Sent::new(&head, body);
        if !body.is_held() {
            head.headers.remove(EXPECT);
        }
        // Before the decision, so that the service gets the very headers that were judged.
        headers::prepare_request(&mut head, &body, peer, upgrade.is_some())?;
        let mut decision = metrics::decision("proxy", &head.headers);
        let pass = self.gate.admit(&head).await;
        // The span of a request that is forwarded lasts until the service answers.
        let span = if pass.is_ok() {
            std::mem::take(&mut decision.span)
        } else {
            Default::default()
        };
        decision.finish(gate::outcome(&pass));
        let pass = pass.map_err(Failure::Stopped)?;
        span.pass_on(&mut head.headers);
        pass.stamp(&mut head);
        body.judge_trailers_by(&pass.rules);
        let is_tied = is_grpc || (pass.cut_responses && pass.identity.is_some());
        let admission = Admission::from(pass);

        let upload = body.upload.clone();
        let mut request = Request::from_parts(head, body);
        if let Some(asides) = asides {
            follow_interim_responses(&mut request, asides.clone());
        }
        let tie = |admission: &Admission, may_finish| {
            let guard = Arc::new(self.streams.guard(admission, may_finish)?);
            if let Some(upload) = &upload {
                upload.tie(&guard);
            }
            Ok::<_, Refusal>(guard)
        };
        // It may send, or wait, for a long time before it is answered.
        let call = is_tied.then(|| tie(&admission, true)).transpose()?;
        let sending = async {
            let forwarding = metrics::UPSTREAM.start([""], span);
            let sent = self
                .upstream
                .send(request, is_grpc, upgrade.is_some())
                .await;
            forwarding.finish(match sent {
                Ok(_) => countersign_shared::metrics::OK,
                Err(upstream::Error::Failed) => Reason::Unavailable.as_str(),
                Err(upstream::Error::Late) => "TIMEOUT",
            });
            sent
        };
        let (mut response, connection) = match &call {
            Some(guard) => tokio::select! {
                biased;
                refusal = guard.cut() => return Err(refusal.into()),
                sent = sending => guard.check().map(|()| sent)?,
            },
            None => sending.await,
        }
        .map_err(Failure::Upstream)?;

        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let client = upgrade.ok_or(Failure::Upstream(upstream::Error::Failed))?;
            let guard = self.streams.guard(&admission, false)?;
            guard.check()?;
            tokio::spawn(websocket::tunnel(
                client,
                hyper::upgrade::on(&mut response),
                guard,
            ));
            headers::prepare_response(response.headers_mut(), true);
            return Ok(response.map(|_| Reply::own(Default::default())));
        }
        let (mut head, body) = response.into_parts();
        if headers::has_other_coding(&head.headers) {
            let cause = "its answer has a transfer coding other than chunked";
            return Err(Failure::Upstream(
                self.upstream.complain(cause, upstream::Error::Failed),
            ));
        }
        headers::prepare_response(&mut head.headers, false);
        // The client's version, and not the service's, says how the reply is framed.
        head.version = Default::default();
        // Some servers take a call whose client did not say that it is one.
        let is_grpc = is_grpc || denial::is_grpc(&head.headers);
        let streamed = Streamed::of(&head.headers);
        let ending = match streamed {
            _ if is_grpc => Ending::Status,
            Some(Streamed::Events) => Ending::Quiet,
            Some(Streamed::JsonLines) | None => Ending::Broken,
        };
        let guard = match (call, streamed) {
            (None, _) if is_grpc => Some(tie(&admission, true)?),
            (None, Some(Streamed::Events)) => Some(tie(&admission, false)?),
            // It may be an export, which its client could not take up again.
            (None, Some(Streamed::JsonLines)) if admission.has_identity() => {
                Some(tie(&admission.past_expiry(), true)?)
            }
            (call, _) => call,
        };
        Ok(Response::from_parts(
            head,
            Reply::forwarded(body, connection, guard, ending, asides.cloned()),
        ))
    }
}

fn follow_interim_responses(request: &mut Request<Sent>, asides: Arc<Asides>) {
    // A strong one would keep the body's stream counted for as long as the connection keeps this.
    let upload = request
        .body()
        .upload
        .as_ref()
        .map(Arc::downgrade)
        .unwrap_or_default();
    hyper::ext::on_informational(request, move |response| match response.status().as_u16() {
        100 => upload.upgrade().iter().for_each(|upload| upload.release()),
        103 => {
            let mut hints = response.headers().clone();
            headers::prepare_response(&mut hints, false);
            asides.hint(&hints);
        }
        _ => {}
    });
}

impl Failure {
    fn reply(self, asker: &Asker, gate: &Gate) -> Response<Reply> {
        let unavailable = |why| Stop::from(Reason::Unavailable.because(why));
        let (stop, status) = match self {
            Self::Stopped(stop) => (stop, None),
            Self::Upstream(upstream::Error::Failed) => (
                unavailable("the service cannot be reached, or gave no valid answer"),
                Some(StatusCode::BAD_GATEWAY),
            ),
            Self::Upstream(upstream::Error::Late) => (
                unavailable("the service did not answer in time"),
                Some(StatusCode::GATEWAY_TIMEOUT),
            ),
        };
        let mut response = match stop {
            Stop::Refused(refusal, _) if asker.is_grpc() => {
                return asker.share(asker.grpc_reply(refusal), gate).map(Reply::own);
            }
            stop => asker.answer(stop, gate),
        };
        *response.status_mut() = status.unwrap_or(response.status());
        response.map(Reply::own)
    }
}
