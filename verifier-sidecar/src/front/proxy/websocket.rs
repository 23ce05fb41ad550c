//! Carries a WebSocket's bytes, and follows its frames just enough to close it properly (RFC 6455).

use crate::live::StreamGuard;
use countersign_shared::ids;
use countersign_shared::reason::{Reason, Refusal};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use std::{io, time::Duration};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

/// A buffer starts small, since most sockets are idle, and doubles while reads fill it.
const BUFFER: std::ops::RangeInclusive<usize> = 512..=64 * 1024;
/// How long a peer gets to finish once the socket is closing.
const FAREWELL: Duration = Duration::from_secs(2);

/// Where the bytes that have been passed on stand in the stream of frames.
#[derive(Default)]
struct Framing {
    /// The start of a header that is not yet whole.
    header: Vec<u8>,
    /// What is left of the current payload.
    remaining: u64,
    /// Some bytes may or may not have gone out.
    is_writing: bool,
}

impl Framing {
    fn advance(&mut self, mut bytes: &[u8]) {
        while let [first, rest @ ..] = bytes {
            if self.remaining > 0 {
                let skipped = self.remaining.min(bytes.len() as u64);
                self.remaining -= skipped;
                bytes = &bytes[skipped as usize..];
                continue;
            }
            self.header.push(*first);
            bytes = rest;
            let [_, second, more @ ..] = &self.header[..] else {
                continue;
            };
            let length_bytes = match second & 0x7f {
                126 => 2,
                127 => 8,
                _ => 0,
            };
            if more.len() == length_bytes + if second & 0x80 == 0 { 0 } else { 4 } {
                let long = more[..length_bytes]
                    .iter()
                    .fold(0, |length, &byte| length << 8 | u64::from(byte));
                self.remaining = if length_bytes == 0 {
                    u64::from(second & 0x7f)
                } else {
                    long
                };
                self.header.clear();
            }
        }
    }

    fn is_between_frames(&self) -> bool {
        self.header.is_empty() && self.remaining == 0 && !self.is_writing
    }
}

/// "Going away" if another sidecar would let it back in, and otherwise "policy violation".
fn close_frame(refusal: &Refusal, mask: Option<[u8; 4]>) -> Vec<u8> {
    let code: u16 = if refusal.reason == Reason::Unavailable {
        1001
    } else {
        1008
    };
    let payload = [&code.to_be_bytes(), refusal.reason.as_str().as_bytes()].concat();
    let mut frame = vec![
        0x88,
        payload.len() as u8 | if mask.is_some() { 0x80 } else { 0 },
    ];
    frame.extend(mask.iter().flatten());
    frame.extend(
        payload
            .iter()
            .zip(mask.unwrap_or_default().iter().cycle())
            .map(|(byte, mask)| byte ^ mask),
    );
    frame
}

async fn pump(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    framing: &mut Framing,
    guard: &StreamGuard,
) -> io::Result<()> {
    let mut buffer = vec![0; *BUFFER.start()];
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return to.shutdown().await;
        }
        guard.check().map_err(io::Error::other)?;
        framing.is_writing = true;
        to.write_all(&buffer[..length]).await?;
        to.flush().await?;
        framing.is_writing = false;
        framing.advance(&buffer[..length]);
        if length == buffer.len() {
            buffer.resize((length * 2).min(*BUFFER.end()), 0);
        }
    }
}

/// In the middle of a frame nothing else may be sent, so the connection then just ends.
async fn close(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    sent: &Framing,
    frame: Vec<u8>,
) -> io::Result<()> {
    if sent.is_between_frames() {
        to.write_all(&frame).await?;
    }
    to.shutdown().await?;
    // Closing with unread bytes would reset the connection, and could lose the frame.
    tokio::io::copy(from, &mut tokio::io::sink())
        .await
        .map(drop)
}

pub async fn tunnel(client: OnUpgrade, service: OnUpgrade, guard: StreamGuard) {
    let Ok((client, service)) = tokio::try_join!(client, service) else {
        return;
    };
    let (mut from_client, mut to_client) = tokio::io::split(TokioIo::new(client));
    let (mut from_service, mut to_service) = tokio::io::split(TokioIo::new(service));
    let mut up = Framing::default();
    let mut down = Framing::default();
    let carrying = async {
        let mut upward = std::pin::pin!(pump(&mut from_client, &mut to_service, &mut up, &guard));
        let mut downward =
            std::pin::pin!(pump(&mut from_service, &mut to_client, &mut down, &guard));
        // After a clean end in one direction, the other may still have its Close frame to deliver.
        tokio::select! {
            ended = &mut upward => if ended.is_ok() { drop(timeout(FAREWELL, downward).await) },
            ended = &mut downward => if ended.is_ok() { drop(timeout(FAREWELL, upward).await) },
        }
    };
    tokio::select! {
        _ = guard.cut() => {}
        () = carrying => {}
    }
    if let Err(refusal) = guard.check() {
        let client = close(
            &mut from_client,
            &mut to_client,
            &down,
            close_frame(&refusal, None),
        );
        let service = close(
            &mut from_service,
            &mut to_service,
            &up,
            close_frame(&refusal, Some(ids::random())),
        );
        let _ = timeout(FAREWELL, async { tokio::join!(client, service) }).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_ends_of_frames_are_found_however_the_bytes_arrive(
            frames in prop::collection::vec((prop::sample::select(vec![0, 1, 125, 126, 300, 65_535, 65_536]), any::<bool>()), 1..5),
            piece in prop::sample::select(vec![1, 2, 3, 7, 127, 4096]),
        ) {
            let mut bytes = Vec::new();
            let mut ends = Vec::new();
            for (length, masked) in frames {
                let (short, long) = match length {
                    ..126_u64 => (length as u8, &[][..]),
                    126..65_536 => (126, &length.to_be_bytes()[6..]),
                    _ => (127, &length.to_be_bytes()[..]),
                };
                bytes.extend([0x82, short | u8::from(masked) << 7].iter().chain(long));
                bytes.resize(bytes.len() + 4 * usize::from(masked) + length as usize, 0xff);
                ends.push(bytes.len());
            }
            let mut framing = Framing::default();
            let mut passed = 0;
            for chunk in bytes.chunks(piece) {
                framing.advance(chunk);
                passed += chunk.len();
                prop_assert_eq!(framing.is_between_frames(), ends.contains(&passed));
            }
        }
    }
}
