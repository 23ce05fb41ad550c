//! The log of both programs, on standard error.

use crate::clock::Clock;
use std::io::IsTerminal;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// Flags that shape the log.
#[derive(Clone, Debug, clap::Args)]
pub struct LogFlags {
    /// The least severe messages to print: error, warn, info, debug or off
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    pub log_level: LevelFilter,
    /// How to print them
    #[arg(long, default_value = "text", value_name = "NAME")]
    log_format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    /// One object to a line
    Json,
}

impl LogFlags {
    /// Starts logging, unless the process has a subscriber already.
    pub fn install(&self) {
        // Libraries stay at `warn`: below it they print headers and SQL parameters, which hold
        // secrets.
        let filter = Targets::new()
            .with_default(self.log_level.min(LevelFilter::WARN))
            .with_target("countersign", self.log_level);
        let log = tracing_subscriber::registry().with(filter);
        let lines = || {
            tracing_subscriber::fmt::layer()
                .with_target(false)
                .with_writer(std::io::stderr)
        };
        let _ = match self.log_format {
            Format::Text => log
                .with(lines().with_ansi(std::io::stderr().is_terminal()))
                .try_init(),
            Format::Json => log.with(lines().json().flatten_event(true)).try_init(),
        };
    }
}

/// Keeps a failure that every request meets from filling the log.
#[derive(Debug, Default)]
pub struct Throttle(AtomicI64);

impl Throttle {
    /// True at most once a second.
    pub fn allows(&self) -> bool {
        let second = Clock::system().uptime() / 1000 + 1;
        self.0.fetch_max(second, Relaxed) < second
    }
}

/// An error and its causes, on one line, with advice if one of them is obscure.
pub fn chain(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in
        std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string)
    {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    match crate::tls::advice(&text).filter(|advice| !text.contains(advice)) {
        Some(advice) => format!("{text}: {advice}"),
        None => text,
    }
}
