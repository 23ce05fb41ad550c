//! What `/metrics` answers, and the listener that serves it.

use super::{BOUNDS, Tally};
use crate::listen::{self, Listener};
use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::Full;
use hyper::{body::Incoming, service::service_fn};
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use std::convert::Infallible;
use tokio_util::sync::CancellationToken;

/// The metrics of one scrape.
#[derive(Default)]
pub struct Page(Vec<MetricFamily>);

fn labelled(names: &[&str], values: &[impl AsRef<str>]) -> Metric {
    let pair = |(name, value): (&&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value(value.into());
        pair
    };
    Metric::from_label(
        names
            .iter()
            .zip(values.iter().map(AsRef::as_ref))
            .map(pair)
            .collect(),
    )
}

impl Page {
    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.gauges(name, help, [], [([], value)]);
    }

    pub fn gauges<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([String; N], f64)>,
    ) {
        let metrics = series.into_iter().map(|(values, value)| {
            let mut metric = labelled(&labels, &values);
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            metric
        });
        self.add(name, help, MetricType::GAUGE, metrics.collect());
    }

    pub fn counters<const N: usize>(&mut self, name: &str, help: &str, tally: &Tally<N>) {
        let metrics = tally.totals(N).into_iter().map(|(values, cells)| {
            let mut metric = labelled(&tally.labels, &values);
            let mut counter = Counter::default();
            counter.set_value(cells.count as f64);
            metric.set_counter(counter);
            metric
        });
        self.add(name, help, MetricType::COUNTER, metrics.collect());
    }

    /// A counter by every label, and a histogram by all but the outcome.
    pub fn operations<const N: usize>(
        &mut self,
        counter: &str,
        histogram: &str,
        what: &str,
        tally: &Tally<N>,
    ) {
        self.counters(counter, &format!("{what}, by outcome."), tally);
        let metrics = tally.totals(N - 1).into_iter().map(|(values, cells)| {
            let mut metric = labelled(&tally.labels, &values);
            let mut histogram = Histogram::default();
            let mut below = 0;
            let buckets = BOUNDS.iter().zip(cells.buckets).map(|(bound, count)| {
                let mut bucket = Bucket::default();
                below += count;
                bucket.set_cumulative_count(below);
                bucket.set_upper_bound(*bound as f64 / 1e6);
                bucket
            });
            histogram.set_bucket(buckets.collect());
            histogram.set_sample_count(cells.count);
            histogram.set_sample_sum(cells.time.as_secs_f64());
            metric.set_histogram(histogram);
            metric
        });
        self.add(
            histogram,
            &format!("{what}, by how long they took."),
            MetricType::HISTOGRAM,
            metrics.collect(),
        );
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        // The encoder refuses an empty family.
        if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family.set_metric(metrics);
            self.0.push(family);
        }
    }

    /// In Prometheus's text format.
    pub fn text(&self) -> String {
        prometheus::TextEncoder::new()
            .encode_to_string(&self.0)
            .unwrap_or_default()
    }
}

/// Serves `/metrics` until `stop`, if there is a listener.
pub async fn serve<F>(
    listener: Option<Listener>,
    stop: CancellationToken,
    text: impl Fn() -> F + Clone + Send + Sync + 'static,
) where
    F: Future<Output = String> + Send + 'static,
{
    let service = service_fn(move |request: Request<Incoming>| {
        let text = (request.uri().path() == "/metrics").then(&text);
        async {
            let (status, body) = match text {
                Some(text) => (StatusCode::OK, text.await),
                None => (
                    StatusCode::NOT_FOUND,
                    "not found; this port serves /metrics\n".into(),
                ),
            };
            let mut response = Response::new(Full::new(Bytes::from(body)));
            *response.status_mut() = status;
            response.headers_mut().insert(
                CONTENT_TYPE,
                HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
            );
            Ok::<_, Infallible>(response)
        }
    });
    if let Some(listener) = listener {
        listener
            .serve(stop, |stream, _, stop| {
                listen::http1(stream, service.clone(), stop)
            })
            .await;
    }
}
