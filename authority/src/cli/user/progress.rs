//! How far an import or export has come: a bar on a terminal, and otherwise a line now and then.

use countersign_shared::text::printable;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::{self, Write};

/// Rows between lines in a log.
const LINE_EVERY: u64 = 1000;

pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(total: u64) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} rows, {eta} left");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_finish(ProgressFinish::Abandon);
        bar.tick();
        Self(bar)
    }

    pub fn reach(&self, rows: u64) {
        if self.0.is_hidden() && rows / LINE_EVERY > self.0.position() / LINE_EVERY {
            self.say(&format!(
                "{rows} rows of {}",
                self.0.length().unwrap_or_default()
            ));
        }
        self.0.set_position(rows);
    }

    /// A closed standard error stops nothing.
    pub fn say(&self, text: &str) {
        let _ = self
            .0
            .suspend(|| writeln!(io::stderr(), "{}", printable(text)));
    }
}

impl Drop for Progress {
    /// Leaves the bar on a line of its own.
    fn drop(&mut self) {
        if !self.0.is_hidden() {
            self.0.abandon();
            let _ = writeln!(io::stderr());
        }
    }
}
