//! The reverse proxy: what it carries, how it fails, and when it ends a stream.

mod exchanges;
mod failures;
mod grpc;
mod headers;
mod live;
mod plain;
mod scale;
pub mod streams;

use crate::prelude::*;
use ::http::Version;

const H1: Version = Version::HTTP_11;
const H2: Version = Version::HTTP_2;

/// The real programs, and a token for `ann`.
async fn start(config: &str) -> (Authority, Fronted, String) {
    let authority = Authority::start().await;
    let proxy = Fronted::start(Sidecar::builder(&authority), config).await;
    let token = authority.admin().sign_in("ann").await.access_token;
    (authority, proxy, token)
}
