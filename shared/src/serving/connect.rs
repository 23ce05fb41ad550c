//! Unary calls by the Connect protocol, as JSON or protobuf over HTTP/1.1 or HTTP/2.
//!
//! Such a call is turned into a gRPC call, and its answer back. The body is converted only when the
//! handler reads it, so the key check and every limit come first, as they do for gRPC.

mod codec;
mod error;

use crate::limits::REQUEST_BYTES;
use crate::reason::{Reason, Refusal};
use bytes::{BufMut, Bytes, BytesMut};
use codec::Codec;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Body as _, Frame, Incoming};
use prost_reflect::{MessageDescriptor, MethodDescriptor};
use std::{sync::Arc, time::Duration};
use tokio::sync::Mutex;
use tonic::{Code, Status, body::Body};

/// Before each gRPC message: whether it is compressed, and its length.
const PREFIX_BYTES: usize = 5;
/// How long the rest of a refused request is read.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

type SharedBody = Arc<Mutex<Incoming>>;

/// Answers a request to a gRPC port. `grpc` answers a gRPC call.
pub async fn serve<F>(
    request: Request<Incoming>,
    grpc: impl FnOnce(Request<Body>) -> F,
) -> Response<Body>
where
    F: Future<Output = Response<Body>>,
{
    if is_grpc(&request) {
        return grpc(request.map(Body::new)).await;
    }
    let request = request.map(|body| Arc::new(Mutex::new(body)));
    let body = request.body().clone();
    // Boxed, so that a gRPC call does not carry room for it.
    let mut response = Box::pin(serve_connect(request, grpc)).await;
    let _ = tokio::time::timeout(DISCARD_TIMEOUT, discard(body)).await;
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn is_grpc(request: &Request<Incoming>) -> bool {
    match request.headers().get(CONTENT_TYPE) {
        Some(name) => name
            .as_bytes()
            .strip_prefix(b"application/grpc")
            .is_some_and(|rest| !rest.starts_with(b"-web") && !rest.starts_with(b"+json")),
        // A hand-made gRPC client may name none. `curl` names none only when it sends no body.
        None => {
            request.version() == Version::HTTP_2
                && request.method() == Method::POST
                && !request.body().is_end_stream()
        }
    }
}

/// A body that is left unread resets its stream, and some clients then report that and
/// not the refusal.
async fn discard(body: SharedBody) {
    let mut body = body.lock().await;
    while let Some(Ok(_)) = body.frame().await {}
}

async fn serve_connect<F>(
    request: Request<SharedBody>,
    grpc: impl FnOnce(Request<Body>) -> F,
) -> Response<Body>
where
    F: Future<Output = Response<Body>>,
{
    if request.method() != Method::POST {
        let problem = "this is the gRPC port, which takes POST; the JWKS, /auth and probes are on the HTTP port";
        let mut response = error::reply_as(
            StatusCode::METHOD_NOT_ALLOWED,
            Reason::Unimplemented.because(problem),
        );
        response
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static("POST"));
        return response;
    }
    let Some(method) = codec::method(request.uri().path()) else {
        let problem =
            "no such method is served here; a path is like /countersign.v1.TokenService/Issue";
        return error::reply_as(
            StatusCode::NOT_FOUND,
            Reason::Unimplemented.because(problem),
        );
    };
    // No form of another site can send these types, so none can borrow a browser's client
    // certificate.
    let Some(codec) = Codec::of(request.headers()) else {
        let problem = "the call needs `Content-Type: application/json` or application/proto; a stream needs gRPC";
        return error::reply_as(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Reason::InvalidArgument.because(problem),
        );
    };
    match call(request, &method, codec, grpc).await {
        Ok(reply) => {
            let mut response = Response::new(Body::new(Full::new(reply)));
            response
                .headers_mut()
                .insert(CONTENT_TYPE, codec.content_type());
            response
        }
        Err(status) => error::reply(&status),
    }
}

async fn call<F>(
    request: Request<SharedBody>,
    method: &MethodDescriptor,
    codec: Codec,
    grpc: impl FnOnce(Request<Body>) -> F,
) -> Result<Bytes, Status>
where
    F: Future<Output = Response<Body>>,
{
    check_supported(method, request.headers())?;
    let patience = patience(request.headers())?;

    let (mut head, body) = request.into_parts();
    head.headers
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    head.headers.remove(CONTENT_LENGTH);
    let message = futures_util::stream::once(framed(body, codec, method.input()));
    let answering = grpc(Request::from_parts(
        head,
        Body::new(StreamBody::new(message)),
    ));

    let response = match patience {
        Some(patience) => tokio::time::timeout(patience, answering)
            .await
            .map_err(|_| {
                Status::deadline_exceeded(
                    "the call's own timeout ran out; a write may or may not have happened",
                )
            })?,
        None => answering.await,
    };
    let reply = only_message(response).await?;
    Ok(codec.encode_reply(reply, method.output())?)
}

fn check_supported(method: &MethodDescriptor, headers: &HeaderMap) -> Result<(), Refusal> {
    if method.is_client_streaming() || method.is_server_streaming() {
        return Err(
            Reason::Unimplemented.because("this method is a stream, and is served only over gRPC")
        );
    }
    if headers
        .get(CONTENT_ENCODING)
        .is_some_and(|coding| coding != "identity")
    {
        return Err(
            Reason::Unimplemented.because("the only content encoding that is served is identity")
        );
    }
    if headers
        .get("connect-protocol-version")
        .is_some_and(|version| version != "1")
    {
        return Err(Reason::InvalidArgument.because("Connect-Protocol-Version must be 1"));
    }
    Ok(())
}

fn patience(headers: &HeaderMap) -> Result<Option<Duration>, Refusal> {
    let Some(value) = headers.get("connect-timeout-ms") else {
        return Ok(None);
    };
    match value.to_str().unwrap_or_default().parse() {
        Ok(millis) => Ok(Some(Duration::from_millis(millis))),
        Err(_) => Err(Reason::InvalidArgument.because("Connect-Timeout-Ms must be a whole number")),
    }
}

/// The request's message, as gRPC frames it.
async fn framed(
    body: SharedBody,
    codec: Codec,
    input: MessageDescriptor,
) -> Result<Frame<Bytes>, Status> {
    let mut body = body.lock().await;
    let body = Limited::new(&mut *body, REQUEST_BYTES).collect().await;
    let body = body.map_err(|_| {
        Reason::InvalidArgument.because("the request is cut short, or larger than 256 KiB")
    })?;
    let message = codec.decode_request(body.to_bytes(), input)?;
    let mut frame = BytesMut::with_capacity(PREFIX_BYTES + message.len());
    frame.put_u8(0);
    frame.put_u32(message.len().try_into().unwrap_or(u32::MAX));
    frame.put(message);
    Ok(Frame::data(frame.freeze()))
}

/// The message of a unary gRPC response. Its status is in the headers if it has no body, and
/// otherwise in trailers.
async fn only_message(response: Response<Body>) -> Result<Bytes, Status> {
    let (head, body) = response.into_parts();
    let body = body.collect().await?;
    match Status::from_header_map(body.trailers().unwrap_or(&head.headers)) {
        Some(status) if status.code() != Code::Ok => Err(status),
        _ => {
            let frame = body.to_bytes();
            Ok(frame.slice(PREFIX_BYTES.min(frame.len())..))
        }
    }
}
