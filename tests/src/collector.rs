//! A listener for OTLP traces, over gRPC and over HTTP.

use crate::{Mock, Port, until};
use http::{HeaderMap, Response};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value::Value};
use prost::Message;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::{Server, server::TcpIncoming};

pub struct Collector {
    received: Received,
    grpc: Port,
    http: Mock,
    _serving: AbortOnDropHandle<()>,
}

#[derive(Clone, Default)]
struct Received(Arc<Mutex<Vec<(HeaderMap, ExportTraceServiceRequest)>>>);

/// Ids are in hex.
#[derive(Clone, Debug)]
pub struct Span {
    pub name: String,
    pub trace: String,
    pub id: String,
    pub parent: String,
    pub is_error: bool,
    /// Its own, and its resource's.
    pub attributes: HashMap<String, String>,
    /// Of the request that brought it.
    pub headers: HeaderMap,
}

#[tonic::async_trait]
impl TraceService for Received {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        let (metadata, _, message) = request.into_parts();
        self.0
            .lock()
            .unwrap()
            .push((metadata.into_headers(), message));
        Ok(ExportTraceServiceResponse::default().into())
    }
}

impl Collector {
    pub async fn start() -> Self {
        let (received, grpc) = (Received::default(), Port::claim());
        let (kept, incoming) = (received.clone(), TcpIncoming::bind(grpc.address()).unwrap());
        let http = Mock::start(move |head, body| {
            assert_eq!(
                (head.method.as_str(), head.uri.path()),
                ("POST", "/v1/traces")
            );
            kept.0
                .lock()
                .unwrap()
                .push((head.headers, Message::decode(body).unwrap()));
            Some(Response::new(String::new()))
        });
        let serving = Server::builder()
            .serve_with_incoming(TraceServiceServer::new(received.clone()), incoming);
        let _serving = AbortOnDropHandle::new(tokio::spawn(async { serving.await.unwrap() }));
        Self {
            received,
            grpc,
            http: http.await,
            _serving,
        }
    }

    /// The `OTEL_EXPORTER_OTLP_ENDPOINT` for `grpc` or `http/protobuf`.
    pub fn url(&self, protocol: &str) -> String {
        format!(
            "http://{}",
            if protocol == "grpc" {
                self.grpc.address()
            } else {
                self.http.address()
            }
        )
    }

    /// All that it has been sent, as it was encoded.
    pub fn bytes(&self) -> Vec<u8> {
        self.received
            .0
            .lock()
            .unwrap()
            .iter()
            .flat_map(|(_, request)| request.encode_to_vec())
            .collect()
    }

    pub fn spans(&self) -> Vec<Span> {
        let text = |pair: &KeyValue| match pair.value.as_ref()?.value.as_ref()? {
            Value::StringValue(value) => Some((pair.key.clone(), value.clone())),
            _ => None,
        };
        let mut spans = Vec::new();
        for (headers, request) in &*self.received.0.lock().unwrap() {
            for group in &request.resource_spans {
                let shared = || {
                    group
                        .resource
                        .iter()
                        .flat_map(|resource| &resource.attributes)
                };
                spans.extend(
                    group
                        .scope_spans
                        .iter()
                        .flat_map(|scope| &scope.spans)
                        .map(|span| Span {
                            name: span.name.clone(),
                            trace: hex::encode(&span.trace_id),
                            id: hex::encode(&span.span_id),
                            parent: hex::encode(&span.parent_span_id),
                            is_error: span.status.as_ref().is_some_and(|status| status.code == 2),
                            attributes: shared().chain(&span.attributes).filter_map(text).collect(),
                            headers: headers.clone(),
                        }),
                );
            }
        }
        spans
    }

    /// Waits for a span of this name and outcome.
    pub async fn span(&self, name: &str, outcome: &str) -> Span {
        let is_it =
            |span: &Span| span.name == name && span.attributes["countersign.outcome"] == outcome;
        until(&format!("a span {name} with {outcome}"), async || {
            self.spans().into_iter().find(is_it)
        })
        .await
    }
}
