//! Prometheus metrics. Each thread counts apart, so that workers share no cache line; a scrape adds
//! them up.

mod page;

pub use page::{Page, serve};

use crate::reason::Refusal;
use crate::traces::Span;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The outcome of what was not refused.
pub const OK: &str = "OK";
/// The outcome of what its caller did not wait for.
const CANCELLED: &str = "CANCELLED";

const SHARDS: usize = 64;
/// The upper bounds of a histogram's buckets, in microseconds.
const BOUNDS: [u64; 16] = [
    2, 10, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 100_000, 250_000, 1_000_000,
    2_500_000, 10_000_000,
];

#[derive(Clone, Copy, Default)]
struct Cells {
    count: u64,
    time: Duration,
    buckets: [u64; BOUNDS.len()],
}

impl Cells {
    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.time += other.time;
        self.buckets
            .iter_mut()
            .zip(other.buckets)
            .for_each(|(sum, more)| *sum += more);
    }
}

#[repr(align(128))]
struct Shard<const N: usize>(Mutex<Vec<([Box<str>; N], Cells)>>);

/// Counts, and perhaps times, by `N` labels. Their values must come from a small, fixed set.
pub struct Tally<const N: usize> {
    labels: [&'static str; N],
    shards: [Shard<N>; SHARDS],
}

impl<const N: usize> Tally<N> {
    pub const fn new(labels: [&'static str; N]) -> Self {
        Self {
            labels,
            shards: [const { Shard(Mutex::new(Vec::new())) }; SHARDS],
        }
    }

    pub fn add(&self, values: [&str; N], count: u64) {
        self.update(values, |cells| cells.count += count);
    }

    /// Times an operation. Its outcome will take the place of the last value.
    pub fn start<'a>(&'a self, mut values: [&'a str; N], span: Span) -> Operation<'a, N> {
        values[N - 1] = CANCELLED;
        Operation {
            tally: self,
            values,
            started: Instant::now(),
            span,
        }
    }

    fn update(&self, values: [&str; N], change: impl FnOnce(&mut Cells)) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let mut series = self.shards[SHARD.with(|at| *at)]
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let known = series.iter().position(|(known, _)| {
            known
                .iter()
                .zip(values)
                .all(|(known, value)| **known == *value)
        });
        let at = known.unwrap_or_else(|| {
            series.push((values.map(Box::from), Cells::default()));
            series.len() - 1
        });
        change(&mut series[at].1);
    }

    /// The totals by the first `labels` labels.
    fn totals(&self, labels: usize) -> BTreeMap<Vec<Box<str>>, Cells> {
        let mut totals = BTreeMap::<_, Cells>::new();
        for shard in &self.shards {
            for (values, cells) in &*shard.0.lock().unwrap_or_else(PoisonError::into_inner) {
                totals
                    .entry(values[..labels].to_vec())
                    .or_default()
                    .merge(cells);
            }
        }
        totals
    }
}

/// Something under way. It is counted, and its span ended, when it is dropped.
pub struct Operation<'a, const N: usize> {
    tally: &'a Tally<N>,
    values: [&'a str; N],
    started: Instant,
    pub span: Span,
}

impl<const N: usize> Operation<'_, N> {
    pub fn finish(mut self, outcome: &'static str) {
        self.values[N - 1] = outcome;
    }

    /// Finishes with [`OK`], or with the refusal's reason.
    pub fn decided<T>(self, outcome: &Result<T, Refusal>) {
        self.finish(
            outcome
                .as_ref()
                .map_or_else(|refusal| refusal.reason.as_str(), |_| OK),
        );
    }
}

impl<const N: usize> Drop for Operation<'_, N> {
    fn drop(&mut self) {
        let time = self.started.elapsed();
        let bucket = BOUNDS
            .iter()
            .position(|bound| time <= Duration::from_micros(*bound));
        self.tally.update(self.values, |cells| {
            cells.count += 1;
            cells.time += time;
            if let Some(at) = bucket {
                cells.buckets[at] += 1;
            }
        });
        self.span.end(self.values[N - 1]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_add_up_and_a_histogram_spans_all_outcomes() {
        let tally = Tally::new(["operation", "outcome"]);
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| tally.start(["Issue", ""], Span::default()).finish(OK));
            }
        });
        drop(tally.start(["Issue", ""], Span::default()));
        let mut page = Page::default();
        page.operations("calls_total", "call_seconds", "Calls", &tally);
        page.gauges("lag", "Lag.", ["name"], [(["a\"\nb".into()], 2.0)]);
        let text = page.text();
        for line in [
            r#"calls_total{operation="Issue",outcome="OK"} 3"#,
            r#"calls_total{operation="Issue",outcome="CANCELLED"} 1"#,
            r#"call_seconds_bucket{operation="Issue",le="10"} 4"#,
            r#"call_seconds_count{operation="Issue"} 4"#,
            r#"lag{name="a\"\nb"} 2"#,
        ] {
            assert!(
                text.lines().any(|given| given == line),
                "{line} is not in\n{text}"
            );
        }
    }
}
