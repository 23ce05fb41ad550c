//! The authority's end of a Watch stream, driven by the test. It shows a real sidecar what a real
//! authority never would: a gap in the log, or a good signature on a bad token.

use crate::jwt::{Signer, patched};
use crate::{AUDIENCE, ISSUER, Sidecar, SidecarBuilder, in_time, seconds};
use countersign_proto::v1::watch_service_server::{WatchService, WatchServiceServer};
use countersign_proto::v1::{
    self as pb, watch_request::Message as Request, watch_response::Message as Response,
};
use countersign_shared::clock::Clock;
use serde_json::{Value, json};
use std::net::{Ipv4Addr, SocketAddr};
use tokio::{net::TcpListener, sync::mpsc};
use tokio_stream::wrappers::{TcpListenerStream, UnboundedReceiverStream};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, Streaming};

const KID: &str = "stand-in";

type Outgoing = Result<pb::WatchResponse, Status>;

pub struct StandIn {
    address: SocketAddr,
    signer: Signer,
    peers: mpsc::UnboundedReceiver<Peer>,
    _server: AbortOnDropHandle<Result<(), tonic::transport::Error>>,
}

/// One stream from a sidecar.
pub struct Peer {
    inbox: Streaming<pb::WatchRequest>,
    outbox: mpsc::UnboundedSender<Outgoing>,
}

impl StandIn {
    /// A stand-in, and a real sidecar that is current with its empty log. Keep the stream for as
    /// long as the sidecar.
    pub async fn with_sidecar() -> (Self, Sidecar, Peer) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (address, (arrivals, peers)) =
            (listener.local_addr().unwrap(), mpsc::unbounded_channel());
        let server = tonic::transport::Server::builder().serve_with_incoming(
            WatchServiceServer::new(Service(arrivals)),
            TcpListenerStream::new(listener),
        );
        let mut stand_in = Self {
            address,
            signer: Signer::generate(),
            peers,
            _server: AbortOnDropHandle::new(tokio::spawn(server)),
        };

        let sidecar = SidecarBuilder::new(stand_in.url(), "csk_any").spawn().await;
        let (_, mut peer) = stand_in.accept().await;
        peer.send(Response::Snapshot(pb::SnapshotChunk {
            cursor: Self::cursor(0),
            ..Default::default()
        }));
        loop {
            if let Request::Ping(ping) = peer.next().await.unwrap() {
                let now = Some(Clock::system().now().into());
                peer.send(Response::Pong(pb::Pong {
                    id: ping.id,
                    head: 0,
                    max_staleness: seconds(300),
                    now,
                }));
                break;
            }
        }
        sidecar.ready().await;
        (stand_in, sidecar, peer)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// A place in its log.
    pub fn cursor(revision: u8) -> Option<pb::Cursor> {
        Some(pb::Cursor {
            revision: revision.into(),
            tag: vec![revision; 16].into(),
        })
    }

    /// Waits for the next stream, reads its hello and sends the key set.
    pub async fn accept(&mut self) -> (pb::Hello, Peer) {
        let mut peer = in_time("a sidecar to connect", self.peers.recv())
            .await
            .unwrap();
        let Some(Request::Hello(hello)) = peer.next().await else {
            panic!("the stream began with no hello")
        };
        let key = pb::VerificationKey {
            kid: KID.into(),
            algorithm: "ES256".into(),
            jwk: self.signer.jwk().to_string(),
            ..Default::default()
        };
        peer.send(Response::Keys(pb::KeySet {
            issuer: ISSUER.into(),
            clock_leeway: seconds(30),
            keys: vec![key],
            ..Default::default()
        }));
        (hello, peer)
    }

    /// Signs a good token with these members changed. A null removes one.
    pub fn token(&self, header: Value, claims: Value) -> String {
        let now = Clock::system().now().seconds();
        let good = json!({
            "iss": ISSUER, "sub": "ann", "aud": AUDIENCE, "exp": now + 900, "iat": now, "nbf": now,
            "jti": "1".repeat(32), "sid": "2".repeat(32), "client_id": "web", "rev": 0, "realm": "default",
        });
        self.signer.sign(
            &patched(json!({"alg": "ES256", "typ": "at+jwt", "kid": KID}), header),
            &patched(good, claims),
        )
    }
}

impl Peer {
    pub fn send(&self, message: Response) {
        self.outbox
            .send(Ok(pb::WatchResponse {
                message: Some(message),
            }))
            .unwrap();
    }

    /// `None` once the sidecar has left.
    pub async fn next(&mut self) -> Option<Request> {
        in_time("a Watch message", self.inbox.message())
            .await
            .ok()??
            .message
    }
}

struct Service(mpsc::UnboundedSender<Peer>);

#[tonic::async_trait]
impl WatchService for Service {
    type WatchStream = UnboundedReceiverStream<Outgoing>;

    async fn watch(
        &self,
        request: tonic::Request<Streaming<pb::WatchRequest>>,
    ) -> Result<tonic::Response<Self::WatchStream>, Status> {
        let (outbox, responses) = mpsc::unbounded_channel();
        let _ = self.0.send(Peer {
            inbox: request.into_inner(),
            outbox,
        });
        Ok(tonic::Response::new(responses.into()))
    }

    async fn forget_verifier(
        &self,
        _: tonic::Request<pb::ForgetVerifierRequest>,
    ) -> Result<tonic::Response<pb::ForgetVerifierResponse>, Status> {
        Err(Status::unimplemented("a stand-in serves only Watch"))
    }

    async fn list_verifiers(
        &self,
        _: tonic::Request<pb::ListVerifiersRequest>,
    ) -> Result<tonic::Response<pb::ListVerifiersResponse>, Status> {
        Err(Status::unimplemented("a stand-in serves only Watch"))
    }
}
