//! OpenTelemetry spans. One holds an operation's name and outcome and nothing that a caller sent,
//! and so no secret.

mod export;

pub use export::Export;

use http::HeaderMap;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    Span as _, SpanBuilder, SpanContext, SpanKind, Status, TraceContextExt,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_sdk::{propagation::TraceContextPropagator, trace::SdkTracer};
use std::sync::OnceLock;

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

tokio::task_local!(static PARENT: Option<Box<SpanContext>>);

/// A span, or nothing at all while traces are not exported.
#[derive(Default)]
pub struct Span(Option<Box<opentelemetry_sdk::trace::Span>>);

fn context(span: &SpanContext) -> Context {
    Context::new().with_remote_span_context(span.clone())
}

impl Span {
    /// The span of a request, in the trace that its `traceparent` names.
    pub fn server(name: &str, headers: &HeaderMap) -> Self {
        let parent = || {
            TraceContextPropagator::new()
                .extract_with_context(&Context::new(), &HeaderExtractor(headers))
        };
        TRACER.get().map_or(Self(None), |tracer| {
            Self::start(tracer, name.into(), SpanKind::Server, &parent())
        })
    }

    /// A call that is made within [`Self::scope`]. Background work has no span.
    pub fn client(system: &str, operation: &str) -> Self {
        let Some(tracer) = TRACER.get() else {
            return Self(None);
        };
        let parent = PARENT
            .try_with(|parent| parent.as_deref().map(context))
            .ok()
            .flatten();
        parent.map_or(Self(None), |parent| {
            Self::start(
                tracer,
                format!("{system} {operation}"),
                SpanKind::Client,
                &parent,
            )
        })
    }

    fn start(tracer: &SdkTracer, name: String, kind: SpanKind, parent: &Context) -> Self {
        Self(Some(Box::new(
            SpanBuilder::from_name(name)
                .with_kind(kind)
                .start_with_context(tracer, parent),
        )))
    }

    /// Makes this the parent of the spans that `work` starts.
    pub fn scope<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        PARENT.scope(
            self.0
                .as_ref()
                .map(|span| Box::new(span.span_context().clone())),
            work,
        )
    }

    /// Makes this the parent of the request that has these headers.
    pub fn pass_on(&self, headers: &mut HeaderMap) {
        if let Some(span) = &self.0 {
            TraceContextPropagator::new()
                .inject_context(&context(span.span_context()), &mut HeaderInjector(headers));
            // The library writes one even when there is no state.
            if headers
                .get("tracestate")
                .is_some_and(http::HeaderValue::is_empty)
            {
                headers.remove("tracestate");
            }
        }
    }

    /// A refusal is an answer. Only a fault of ours marks the span as an error.
    pub(crate) fn end(&mut self, outcome: &str) {
        if let Some(mut span) = self.0.take() {
            span.set_attribute(KeyValue::new("countersign.outcome", outcome.to_owned()));
            if matches!(outcome, "INTERNAL" | "UNAVAILABLE" | "OVERLOADED") {
                span.set_status(Status::error(outcome.to_owned()));
            }
            span.end();
        }
    }
}
