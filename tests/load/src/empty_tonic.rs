//! `empty-tonic`: the least that a tonic server can do for a sidecar's clients. Each reply is one
//! string, as long as the sidecar's whole reply.

use crate::grpc::Server;
use crate::{token_file, verify};
use anyhow::Context;
use countersign_proto::v1::{self as pb, verifier_service_server as verifier};
use envoy_types::pb::envoy::service::auth::v3::{self as auth, authorization_server};
use prost::Message;
use std::path::PathBuf;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

#[derive(clap::Args)]
pub struct Flags {
    /// The gRPC address of the sidecar whose replies are measured, as http://HOST:PORT
    #[arg(long, value_name = "URL")]
    sidecar: http::Uri,
    /// It is asked about the first
    #[arg(long, value_name = "FILE")]
    tokens: PathBuf,
}

struct Always<R>(R);

#[tonic::async_trait]
impl verifier::VerifierService for Always<pb::VerifyResponse> {
    async fn verify(
        &self,
        _: Request<pb::VerifyRequest>,
    ) -> Result<Response<pb::VerifyResponse>, Status> {
        Ok(Response::new(self.0.clone()))
    }
}

#[tonic::async_trait]
impl authorization_server::Authorization for Always<auth::CheckResponse> {
    async fn check(
        &self,
        _: Request<auth::CheckRequest>,
    ) -> Result<Response<auth::CheckResponse>, Status> {
        Ok(Response::new(self.0.clone()))
    }
}

/// The shortest message that is as long as `real`.
fn as_long_as<R: Message>(real: &R, with_text: impl Fn(String) -> R) -> anyhow::Result<R> {
    let length = real.encoded_len();
    let mut tries = (0..=length).map(|count| with_text("x".repeat(count)));
    let found = tries.find(|message| message.encoded_len() >= length);
    found.context("no reply is as long as the sidecar's")
}

/// Prints `listening grpc=ADDRESS`, which is a free port on loopback.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    let sidecar = Server {
        url: flags.sidecar,
        authorization: None,
    };
    let mut connection = sidecar.connect().await?;
    let tokens = token_file::read(&flags.tokens)?;
    let token = tokens.first().context("there is no token")?;

    let real = verify::verify(&mut connection, token).await?;
    let verified = as_long_as(&real, |detail| pb::VerifyResponse {
        valid: true,
        detail,
        ..Default::default()
    })?;
    let real = verify::check(&mut connection, token).await?;
    let checked = as_long_as(&real, |message| auth::CheckResponse {
        status: Some(envoy_types::pb::google::rpc::Status {
            message,
            ..Default::default()
        }),
        ..Default::default()
    })?;

    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    println!("listening grpc={}", incoming.local_addr()?);
    let authorization = authorization_server::AuthorizationServer::new(Always(checked));
    tonic::transport::Server::builder()
        .add_service(verifier::VerifierServiceServer::new(Always(verified)))
        .add_service(authorization)
        .serve_with_incoming(incoming)
        .await?;
    Ok(())
}
