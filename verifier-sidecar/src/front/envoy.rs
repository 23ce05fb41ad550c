//! Envoy's external authorization, over gRPC.

use super::denial::{self, Asker};
use crate::Gate;
use crate::gate::{Carrier, Pass};
use countersign_shared::bearer;
use countersign_shared::reason::{Reason, Refusal};
use envoy_types::pb::envoy::config::core::v3::{
    self as core, HeaderValueOption, header_value_option::HeaderAppendAction,
};
use envoy_types::pb::envoy::service::auth::v3::{
    self as auth, attribute_context::HttpRequest, check_response::HttpResponse,
};
use envoy_types::pb::{envoy::r#type::v3::HttpStatus, google};
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};
use tonic::{Request, Response, Status};

#[tonic::async_trait]
impl auth::authorization_server::Authorization for Gate {
    /// A refusal is an answer: Envoy may be set to let a request through when the call fails.
    async fn check(&self, request: Request<auth::CheckRequest>) -> Result<Response<auth::CheckResponse>, Status> {
        let decision = crate::metrics::decision("ext_authz", request.metadata().as_ref());
        let request = request.into_inner().attributes.and_then(|attributes| attributes.request?.http);
        let mut headers = HeaderMap::new();
        let answer = async {
            let request = request.ok_or_else(|| Reason::Forbidden.because("only HTTP requests can be checked"))?;
            headers = headers_of(&request)?;
            // A request that has a body is no preflight.
            if request.size > 0 || !request.body.is_empty() || !request.raw_body.is_empty() {
                headers.remove(http::header::ACCESS_CONTROL_REQUEST_METHOD);
            }
            let pass =
                self.admit_as(&request.method, Some(request.path.as_bytes()), &headers, Carrier::Obedient).await?;
            Ok(allow(&pass, &request.method, &headers))
        };
        let answer = answer.await;
        decision.decided(&answer);
        Ok(Response::new(answer.unwrap_or_else(|refusal| deny(&refusal, &Asker::of(&headers), self))))
    }
}

fn headers_of(request: &HttpRequest) -> Result<HeaderMap, Refusal> {
    let joined = request.headers.iter().map(|(name, value)| (name, value.as_bytes()));
    let raw = request.header_map.iter().flat_map(|map| &map.headers);
    let raw = raw.map(|header| {
        (&header.key, if header.raw_value.is_empty() { header.value.as_bytes() } else { &header.raw_value })
    });
    let (mut headers, malformed) =
        (HeaderMap::new(), || Reason::InvalidArgument.because("the request has a malformed header, or too many"));
    for (name, value) in joined.chain(raw) {
        let name = match name.as_str() {
            ":authority" => HOST,
            // Envoy passes on the client's, which must not say which origin is ours.
            "x-forwarded-host" => continue,
            pseudo if pseudo.starts_with(':') => continue,
            name => HeaderName::from_bytes(name.as_bytes()).map_err(|_| malformed())?,
        };
        // Envoy joins repeated headers with commas, and no bearer token has one.
        let is_comma = |byte: &u8| *byte == b',';
        let is_joined = name == AUTHORIZATION && value.split(is_comma).any(|part| bearer::parse(part).is_some());
        for part in value.split(|byte| is_joined && is_comma(byte)) {
            let value = HeaderValue::from_bytes(part.trim_ascii()).map_err(|_| malformed())?;
            headers.try_append(&name, value).map_err(|_| malformed())?;
        }
    }
    Ok(headers)
}

#[allow(deprecated, reason = "older Envoys go by `append`")]
fn overwrite((name, value): (&HeaderName, &HeaderValue)) -> HeaderValueOption {
    let value = String::from_utf8_lossy(value.as_bytes()).into_owned();
    HeaderValueOption {
        header: Some(core::HeaderValue { key: name.as_str().into(), value, ..Default::default() }),
        append: Some(google::protobuf::BoolValue { value: false }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..Default::default()
    }
}

fn allow(pass: &Pass, method: &str, request: &HeaderMap) -> auth::CheckResponse {
    let set: Vec<_> =
        pass.headers().filter_map(|(name, value)| Some((name, value.filter(|value| !value.is_empty())?))).collect();
    // Removal comes after setting. It also covers headers that Envoy was configured not to show us.
    let others =
        pass.rules.own_headers().chain(pass.impostors(request)).filter(|name| set.iter().all(|(own, _)| own != name));
    let headers_to_remove = others.map(|name| name.as_str().into()).collect();
    let ok = auth::OkHttpResponse {
        headers_to_remove,
        query_parameters_to_remove: Vec::from_iter(pass.secret_parameter(method, request).map(String::from)),
        headers: set.into_iter().map(overwrite).collect(),
        ..Default::default()
    };
    auth::CheckResponse {
        status: Some(Default::default()),
        http_response: Some(HttpResponse::OkResponse(ok)),
        ..Default::default()
    }
}

fn deny(refusal: &Refusal, asker: &Asker, gate: &Gate) -> auth::CheckResponse {
    let (head, body) = asker.share(denial::reply(refusal), gate).into_parts();
    let denied = auth::DeniedHttpResponse {
        status: Some(HttpStatus { code: head.status.as_u16().into() }),
        headers: head.headers.iter().map(overwrite).collect(),
        body: String::from_utf8_lossy(&body).into_owned(),
    };
    // Envoy takes some other codes for a failure of the service, and not for a refusal.
    let code = if head.status == 401 { tonic::Code::Unauthenticated } else { tonic::Code::PermissionDenied };
    let status = google::rpc::Status { code: code.into(), message: refusal.to_string(), details: Vec::new() };
    auth::CheckResponse {
        status: Some(status),
        http_response: Some(HttpResponse::DeniedResponse(denied)),
        ..Default::default()
    }
}
