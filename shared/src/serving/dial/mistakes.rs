//! Finds out what listens at an address where gRPC was expected.

use crate::listen::{Address, Stream};
use crate::logging;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::{Code, Status};

const TIMEOUT: Duration = Duration::from_secs(1);
/// HTTP/2's preface, and an empty SETTINGS frame.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const PLAIN_REQUEST: &[u8] =
    b"GET /healthz HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n";

/// Why a call to `url` failed, for a person.
pub async fn explain(url: &str, status: &Status) -> String {
    let Some(source) = std::error::Error::source(status) else {
        return match status.code() {
            Code::Unimplemented => format!(
                "{}; is {url} the right program? By default the authority is on port 7400, and a sidecar on 7410",
                if status.message().is_empty() {
                    "that method is not served"
                } else {
                    status.message()
                }
            ),
            _ => status.message().into(),
        };
    };
    match tokio::time::timeout(TIMEOUT, mistake(url)).await {
        Ok(Some(mistake)) => format!("{url} {mistake}"),
        _ => logging::chain(source),
    }
}

async fn mistake(url: &str) -> Option<&'static str> {
    let mut answer = ask(url, PREFACE).await?;
    // An HTTP/1.1 server may hang up on the preface without a word.
    if answer.is_empty() {
        answer = ask(url, PLAIN_REQUEST).await?;
    }
    match answer[..] {
        [] | [_, _, _, 4, ..] => None,
        [0x15, 3, ..] => Some("speaks TLS; write https:// in place of http://"),
        [b'H', b'T', b'T', b'P', ..] => Some(
            "speaks HTTP/1.1 and not gRPC; name the gRPC port, by default 7400 for the authority and 7410 for a sidecar",
        ),
        _ => Some("does not speak gRPC; check the port"),
    }
}

/// The first bytes of the answer. `None` for a URL that is not plaintext, or where nothing listens.
async fn ask(url: &str, question: &[u8]) -> Option<Vec<u8>> {
    let mut stream = match url.parse() {
        Ok(socket @ Address::Unix(_)) => Stream::connect(&socket).await.ok()?,
        _ => {
            let uri = super::endpoint(url).ok()?.uri().clone();
            let host = uri.host().filter(|_| uri.scheme_str() == Some("http"))?;
            Stream::connect_tcp(format!("{host}:{}", uri.port_u16().unwrap_or(80)))
                .await
                .ok()?
        }
    };
    let mut answer = Vec::new();
    // It may have answered and hung up already.
    let _ = stream.write_all(question).await;
    let _ = stream.take(4).read_to_end(&mut answer).await;
    Some(answer)
}
