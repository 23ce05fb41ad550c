//! `watch`: as much of a sidecar as the authority can see, so that a thousand fit on one core.

use crate::authority::{AUDIENCE, Authority};
use crate::grpc::Server;
use anyhow::Context;
use countersign_proto::v1::watch_service_client::WatchServiceClient;
use countersign_proto::v1::{
    self as pb, watch_request::Message as Request, watch_response::Message as Response,
};
use countersign_shared::{ids, wire};
use std::time::Duration;
use tokio::{sync::mpsc, task::JoinSet, time::sleep};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Streaming, metadata::MetadataMap, transport::Endpoint};

/// Both as a sidecar has them by default.
const MAX_STALENESS: Duration = Duration::from_secs(300);
const PING_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    /// How many, each on a connection of its own
    #[arg(long)]
    count: usize,
}

/// Prints `watching` once every watcher holds a lease.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    let (server, mut watchers) = (flags.authority.server()?, JoinSet::new());
    for number in 0..flags.count {
        let mut watcher = Watcher::open(&server, number).await?;
        watcher.renew().await?;
        watchers.spawn(watcher.follow());
    }
    println!("watching");
    watchers
        .join_next()
        .await
        .context("there are no watchers")??
}

struct Watcher {
    outbox: mpsc::UnboundedSender<pb::WatchRequest>,
    inbox: Streaming<pb::WatchResponse>,
    pings: u64,
}

impl Watcher {
    async fn open(server: &Server, number: usize) -> anyhow::Result<Self> {
        let hello = pb::Hello {
            protocol_version: countersign_proto::WATCH_PROTOCOL,
            name: format!("watcher-{number}"),
            process_id: ids::random::<16>().into(),
            audiences: vec![AUDIENCE.into()],
            realms: vec![ids::DEFAULT_REALM.into()],
            max_staleness: Some(wire::from_duration(MAX_STALENESS)),
            ..Default::default()
        };
        let (outbox, requests) = mpsc::unbounded_channel();
        outbox.send(pb::WatchRequest {
            message: Some(Request::Hello(hello)),
        })?;
        let mut request = tonic::Request::new(UnboundedReceiverStream::new(requests));
        let credentials = server
            .authorization
            .iter()
            .map(|value| (http::header::AUTHORIZATION, value.clone()));
        *request.metadata_mut() = MetadataMap::from_headers(credentials.collect());
        let channel = Endpoint::from(server.url.clone()).connect().await?;
        Ok(Self {
            outbox,
            inbox: WatchServiceClient::new(channel)
                .watch(request)
                .await?
                .into_inner(),
            pings: 0,
        })
    }

    /// Ends only with an error.
    async fn follow(mut self) -> anyhow::Result<()> {
        // Real sidecars do not ping in step.
        let mut pause = PING_INTERVAL.mul_f64(fastrand::f64());
        loop {
            let mut due = std::pin::pin!(sleep(std::mem::replace(&mut pause, PING_INTERVAL)));
            loop {
                tokio::select! {
                    () = &mut due => break,
                    received = self.receive() => drop(received?),
                }
            }
            self.renew().await?;
        }
    }

    async fn renew(&mut self) -> anyhow::Result<()> {
        self.pings += 1;
        self.send(Request::Ping(pb::Ping { id: self.pings }))?;
        while !matches!(self.receive().await?, Response::Pong(_)) {}
        Ok(())
    }

    /// The next message, acked if it calls for that.
    async fn receive(&mut self) -> anyhow::Result<Response> {
        let message = self
            .inbox
            .message()
            .await?
            .and_then(|response| response.message)
            .context("the stream ended")?;
        let cursor = match &message {
            Response::Snapshot(chunk) => chunk.cursor.as_ref(),
            Response::Entries(batch) => {
                batch.entries.last().and_then(|entry| entry.cursor.as_ref())
            }
            Response::Keys(_) | Response::Pong(_) => None,
        };
        if let Some(cursor) = cursor {
            self.send(Request::Ack(pb::Ack {
                revision: cursor.revision,
            }))?;
        }
        Ok(message)
    }

    fn send(&self, message: Request) -> anyhow::Result<()> {
        self.outbox
            .send(pb::WatchRequest {
                message: Some(message),
            })
            .context("the stream ended")
    }
}
