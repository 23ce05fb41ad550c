//! The log of both programs, on standard error.

use std::io::IsTerminal;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// Flags that shape the log.
#[derive(Clone, Debug, clap::Args)]
pub struct LogFlags {
    /// The least severe messages to print: error, warn, info, debug or off
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    pub log_level: LevelFilter,
}

impl LogFlags {
    /// Starts logging, unless the process has a subscriber already.
    pub fn install(&self) {
        // Libraries stay at `warn`: below it they print headers and SQL parameters, which hold secrets.
        let filter = Targets::new()
            .with_default(self.log_level.min(LevelFilter::WARN))
            .with_target("countersign", self.log_level);
        let text = tracing_subscriber::fmt::layer().with_target(false).with_ansi(std::io::stderr().is_terminal());
        let _ = tracing_subscriber::registry().with(text.with_writer(std::io::stderr)).with(filter).try_init();
    }
}

/// An error and its causes, on one line.
pub fn chain(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
