//! The usual unary gRPC call, without tonic, whose router, buffers and boxes cost more than a
//! decision does. Any other call is left to tonic, which knows what to answer.

use bytes::{BufMut, Bytes};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Request, Response, header::CONTENT_TYPE, request::Parts};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::{Body as _, Frame};
use prost::Message;
use std::convert::Infallible;
use tonic::{Status, body::Body};

/// Before each message: whether it is compressed, and its length.
const PREFIX_BYTES: usize = 5;

/// The call's message, if that came whole in one frame, uncompressed, and with nothing after it.
/// Otherwise the call, as if it had not been read.
pub async fn read<M: Message + Default>(
    call: Request<Body>,
    most_bytes: usize,
) -> Result<(Parts, M), Box<Request<Body>>> {
    if call.headers().contains_key("grpc-encoding") {
        return Err(call.into());
    }
    let (head, mut body) = call.into_parts();
    let first = body.frame().await;
    let message = match &first {
        Some(Ok(frame)) => frame.data_ref().and_then(|data| decode(data, most_bytes)),
        _ => None,
    };
    let mut second = None;
    if let Some(message) = message {
        // Some clients end their stream with an empty frame.
        if !body.is_end_stream() {
            second = body.frame().await;
        }
        let is_over = match &second {
            None => true,
            Some(Ok(frame)) => {
                frame.data_ref().is_some_and(Bytes::is_empty) && body.is_end_stream()
            }
            Some(Err(_)) => false,
        };
        if is_over {
            return Ok((head, message));
        }
    }
    let taken = stream::iter(first.into_iter().chain(second));
    let whole = StreamBody::new(taken.chain(BodyStream::new(body)));
    Err(Request::from_parts(head, Body::new(whole)).into())
}

fn decode<M: Message + Default>(data: &Bytes, most_bytes: usize) -> Option<M> {
    let [0, length @ ..] = *data.first_chunk::<PREFIX_BYTES>()? else {
        return None;
    };
    let length = usize::try_from(u32::from_be_bytes(length)).ok()?;
    if length > most_bytes || length != data.len() - PREFIX_BYTES {
        return None;
    }
    M::decode(data.slice(PREFIX_BYTES..)).ok()
}

/// A message as gRPC frames it.
pub fn framed(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut frame = Vec::with_capacity(PREFIX_BYTES + length);
    frame.put_u8(0);
    frame.put_u32(length.try_into().unwrap_or(u32::MAX));
    // A vector always has room.
    let _ = message.encode(&mut frame);
    frame.into()
}

/// Answers with a [`framed`] message.
pub fn reply(message: Bytes) -> Response<Body> {
    let mut trailers = HeaderMap::new();
    trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
    let frames = [Frame::data(message), Frame::trailers(trailers)];
    let frames = stream::iter(frames.map(Ok::<_, Infallible>));
    let mut response = Response::new(Body::new(StreamBody::new(frames)));
    let grpc = HeaderValue::from_static("application/grpc");
    response.headers_mut().insert(CONTENT_TYPE, grpc);
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use proptest::{prelude::*, test_runner::RngSeed};

    fn read_now(pieces: &[&[u8]]) -> Result<String, Bytes> {
        let frames = pieces.iter().map(|piece| Bytes::copy_from_slice(piece));
        let frames: Vec<_> = frames.map(Frame::data).map(Ok::<_, Infallible>).collect();
        let call = Request::new(Body::new(StreamBody::new(stream::iter(frames))));
        let outcome = read(call, 16).now_or_never().unwrap();
        outcome.map(|(_, message)| message).map_err(|call| {
            let body = call.into_body().collect().now_or_never().unwrap();
            body.unwrap().to_bytes()
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_call_is_read_whole_or_left_whole(text in "[a-z]{0,20}", cut in 0..40_usize, flag in 0..2_u8, more in ".{0,1}") {
            let mut sent = [&framed(&text), more.as_bytes()].concat();
            sent[0] = flag;
            let (first, second) = sent.split_at(cut.min(sent.len()));
            let pieces = if second.is_empty() { vec![first] } else { vec![first, second] };
            let is_usual = flag == 0 && more.is_empty() && second.is_empty() && text.encoded_len() <= 16;
            let expected = if is_usual { Ok(text) } else { Err(sent.clone().into()) };
            prop_assert_eq!(read_now(&pieces), expected);
        }
    }
}
