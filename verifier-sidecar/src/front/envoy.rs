//! Envoy's external authorization, over gRPC.

#[cfg(feature = "envoy-types")]
mod generated;
mod messages;

use super::denial::Asker;
use super::unary;
use crate::Gate;
use crate::gate::{self, Asked, Carrier, Pass, Stop};
use bytes::Bytes;
use countersign_shared::bearer;
use countersign_shared::reason::{Reason, Refusal};
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};
use messages::{
    CheckRequest, CheckResponse, HeaderValueOption, HttpRequest, HttpResponse, RpcStatus,
};
use tonic::body::Body;
use tonic_prost::ProstCodec;

pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
/// A check carries the request's headers and, if Envoy is set to send it, some of its body.
const CHECK_BYTES: usize = 4 << 20;

/// Answers a call of [`PATH`].
pub async fn serve(gate: &Gate, call: http::Request<Body>) -> http::Response<Body> {
    match unary::read(call, CHECK_BYTES).await {
        Ok((head, request)) => {
            let response = check(gate, &head.headers, request).await;
            unary::reply(unary::framed(&response))
        }
        Err(call) => Box::pin(serve_by_tonic(gate, *call)).await,
    }
}

async fn serve_by_tonic(gate: &Gate, call: http::Request<Body>) -> http::Response<Body> {
    let handler = tower::service_fn(|request: tonic::Request<CheckRequest>| async {
        let (metadata, _, request) = request.into_parts();
        let response = check(gate, metadata.as_ref(), request).await;
        Ok(tonic::Response::new(response))
    });
    let mut server =
        tonic::server::Grpc::new(ProstCodec::default()).max_decoding_message_size(CHECK_BYTES);
    server.unary(handler, call).await
}

/// A refusal is an answer: Envoy may be set to let a request through when the call fails.
async fn check(gate: &Gate, metadata: &HeaderMap, request: CheckRequest) -> CheckResponse {
    let decision = crate::metrics::decision("ext_authz", metadata);
    let request = request
        .attributes
        .and_then(|attributes| attributes.request?.http);
    let mut headers = HeaderMap::new();
    let answer = async {
        let request = request
            .ok_or_else(|| Reason::Forbidden.because("only HTTP requests can be checked"))?;
        headers = headers_of(&request)?;
        // A request that has a body is no preflight.
        if request.size > 0 || !request.body.is_empty() || !request.raw_body.is_empty() {
            headers.remove(http::header::ACCESS_CONTROL_REQUEST_METHOD);
        }
        let asked = Asked {
            method: &request.method,
            target: Some(&request.path),
            headers: &headers,
            carrier: Carrier::Obedient,
        };
        let pass = gate.admit_as(asked).await?;
        Ok(allow(&pass, &request.method, &headers))
    };
    let answer = answer.await;
    decision.finish(gate::outcome(&answer));
    answer.unwrap_or_else(|stop| deny(stop, &Asker::of(&headers), gate))
}

fn headers_of(request: &HttpRequest) -> Result<HeaderMap, Refusal> {
    let raw = request.header_map.iter().flat_map(|map| &map.headers);
    let mut headers = HeaderMap::new();
    let malformed =
        || Reason::InvalidArgument.because("the request has a malformed header, or too many");
    for header in request.headers.iter().chain(raw) {
        let name = match &*header.key {
            b":authority" => HOST,
            // Envoy passes on the client's, which must not say which origin is ours.
            b"x-forwarded-host" => continue,
            [b':', ..] => continue,
            name => HeaderName::from_bytes(name).map_err(|_| malformed())?,
        };
        let value = if header.raw_value.is_empty() {
            &header.value
        } else {
            &header.raw_value
        };
        // Envoy joins repeated headers with commas, and no bearer token has one.
        let is_comma = |byte: &u8| *byte == b',';
        let is_joined = name == AUTHORIZATION
            && value.contains(&b',')
            && value
                .split(is_comma)
                .any(|part| bearer::parse_either(part).is_some());
        let mut append = |part: &[u8]| {
            let part = HeaderValue::from_maybe_shared(value.slice_ref(part.trim_ascii()));
            let part = part.map_err(|_| malformed())?;
            headers.try_append(&name, part).map_err(|_| malformed())
        };
        if is_joined {
            value
                .split(is_comma)
                .try_for_each(|part| append(part).map(drop))?;
        } else {
            append(value)?;
        }
    }
    Ok(headers)
}

fn overwrite((name, value): (&HeaderName, &HeaderValue)) -> HeaderValueOption {
    let value = String::from_utf8_lossy(value.as_bytes())
        .into_owned()
        .into();
    HeaderValueOption {
        header: Some(messages::HeaderValue {
            key: Bytes::copy_from_slice(name.as_ref()),
            value,
            ..Default::default()
        }),
        append: Some(false),
        append_action: messages::OVERWRITE_IF_EXISTS_OR_ADD,
    }
}

fn allow(pass: &Pass, method: &str, request: &HeaderMap) -> CheckResponse {
    let mut set: Vec<_> = pass
        .headers()
        .filter_map(|(name, value)| Some((name, value.filter(|value| !value.is_empty())?)))
        .collect();
    // Removal comes after setting. It also covers headers that Envoy was configured not to show us.
    let others = pass
        .rules
        .own_headers()
        .chain(pass.impostors(request))
        .filter(|name| set.iter().all(|(own, _)| own != name));
    let mut headers_to_remove: Vec<_> = others.map(|name| name.as_str().into()).collect();
    let withheld: Vec<_> = pass.withheld(request).collect();
    for (name, rest) in &withheld {
        match rest {
            Some(rest) => set.push((name, rest)),
            None => headers_to_remove.push(name.as_str().into()),
        }
    }
    let ok = messages::OkHttpResponse {
        headers_to_remove,
        query_parameters_to_remove: Vec::from_iter(
            pass.secret_parameter(method, request).map(String::from),
        ),
        headers: set.into_iter().map(overwrite).collect(),
    };
    CheckResponse {
        status: Some(Default::default()),
        http_response: Some(HttpResponse::OkResponse(ok)),
    }
}

fn deny(stop: Stop, asker: &Asker, gate: &Gate) -> CheckResponse {
    let message = match &stop {
        Stop::Refused(refusal, _) => refusal.to_string(),
        Stop::ForBrowser(..) | Stop::Answered(_) => String::new(),
    };
    let (head, body) = asker.answer(stop, gate).into_parts();
    let denied = messages::DeniedHttpResponse {
        status: Some(messages::HttpStatus {
            code: head.status.as_u16().into(),
        }),
        headers: head.headers.iter().map(overwrite).collect(),
        body: String::from_utf8_lossy(&body).into_owned(),
    };
    // Envoy takes some other codes for a failure of the service, and not for a refusal.
    let code = if head.status == 401 {
        tonic::Code::Unauthenticated
    } else {
        tonic::Code::PermissionDenied
    };
    let status = RpcStatus {
        code: code.into(),
        message,
    };
    CheckResponse {
        status: Some(status),
        http_response: Some(HttpResponse::DeniedResponse(denied)),
    }
}
