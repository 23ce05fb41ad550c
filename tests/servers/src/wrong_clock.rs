//! A clock that a test can set, for other processes. They get it from libfaketime; their uptime
//! stays true.

use crate::skip;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use tempfile::TempDir;

pub struct WrongClock {
    library: String,
    dir: TempDir,
}

impl WrongClock {
    /// It starts out right.
    pub fn new() -> Option<Self> {
        let library = std::env::var("COUNTERSIGN_TEST_FAKETIME")
            .ok()
            .or_else(|| skip("libfaketime"))?;
        let clock = Self {
            library,
            dir: TempDir::new().unwrap(),
        };
        // PostgreSQL may run as another user.
        fs::set_permissions(clock.dir.path(), Permissions::from_mode(0o755)).unwrap();
        clock.set_ahead(0);
        Some(clock)
    }

    /// Negative is behind. It takes effect at once.
    pub fn set_ahead(&self, seconds: i64) {
        let next = self.dir.path().join("next");
        fs::write(&next, format!("{seconds:+}\n")).unwrap();
        fs::set_permissions(&next, Permissions::from_mode(0o644)).unwrap();
        fs::rename(next, self.dir.path().join("offset")).unwrap();
    }

    /// What a process needs in its environment to go by this clock.
    pub fn variables(&self) -> Vec<(String, String)> {
        let file = self.dir.path().join("offset");
        let variables = [
            ("LD_PRELOAD", self.library.as_str()),
            ("FAKETIME_TIMESTAMP_FILE", file.to_str().unwrap()),
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ("FAKETIME_DISABLE_SHM", "1"),
            ("NO_FAKE_STAT", "1"),
        ];
        variables
            .map(|(name, value)| (name.into(), value.into()))
            .into()
    }
}
