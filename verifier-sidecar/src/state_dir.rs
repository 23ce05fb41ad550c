//! `--state-dir`: proof that an earlier sidecar is dead, so that its lease can end at once.
//!
//! A sidecar locks one file for as long as it may accept a token, and writes its process id into
//! it. Whoever takes the lock next knows that those who held it before have stopped. But a copy of
//! the file has a lock of its own, and names processes that may well be alive. So the file also
//! says which file it is: its device and inode, and the boot of the kernel that numbered those. No
//! two open files share all three, and a file that names another is no proof.
//!
//! A machine that has restarted cannot be told from a clone of its disk, so there too the lease
//! must run out.

use anyhow::{Context, bail};
use countersign_shared::{ids::ProcessId, limits, process};
use serde::{Deserialize, Serialize};
use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::Read;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

/// Above the longest record.
const MOST_BYTES: u64 = 64 * 1024;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct FileIdentity {
    boot: String,
    device: u64,
    inode: u64,
}

#[derive(Serialize, Deserialize)]
struct Record {
    file: FileIdentity,
    /// Those that have held the lock and may still have a lease, oldest first.
    holders: Vec<ProcessId>,
}

/// Holds the lock until it is dropped.
pub struct StateDir {
    file: File,
    identity: FileIdentity,
    own: ProcessId,
    dead: Vec<ProcessId>,
}

impl StateDir {
    pub fn lock(dir: &Path, own: ProcessId) -> anyhow::Result<Self> {
        Self::open(dir, own).with_context(|| format!("cannot use --state-dir {}", dir.display()))
    }

    fn open(dir: &Path, own: ProcessId) -> anyhow::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600);
        let file = options
            .open(dir.join("lock"))
            .context("this user must be able to write the file `lock` in it")?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another sidecar is using it; give each a directory of its own")
            }
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let about = file.metadata()?;
        let identity = FileIdentity {
            boot: process::boot_id()?,
            device: about.dev(),
            inode: about.ino(),
        };

        let mut text = Vec::new();
        (&file).take(MOST_BYTES).read_to_end(&mut text)?;
        // What follows the record is left from a longer one.
        let record = serde_json::Deserializer::from_slice(&text)
            .into_iter::<Record>()
            .next()
            .and_then(Result::ok);
        let mut dead = Vec::new();
        match record {
            Some(record) if record.file == identity => dead = record.holders,
            Some(_) => tracing::info!(
                "--state-dir is a copy, or the machine has restarted; no earlier lease is ended"
            ),
            None if text.is_empty() => {}
            None => tracing::warn!(
                "the file `lock` in --state-dir is damaged; no earlier lease is ended"
            ),
        }
        // The later ones never heard from the authority, or they would have cleared the list.
        dead.truncate(limits::DEAD_PROCESSES);
        let state = Self {
            file,
            identity,
            own,
            dead,
        };
        state.save()?;
        Ok(state)
    }

    pub fn dead(&self) -> &[ProcessId] {
        &self.dead
    }

    /// Call it once the authority has ended their leases.
    pub fn clear_dead(&mut self) {
        if !std::mem::take(&mut self.dead).is_empty() {
            // At worst the next process reports them again.
            let _ = self.save();
        }
    }

    /// In place, to stay the same file. It need not outlast the kernel, so it is not synced.
    fn save(&self) -> anyhow::Result<()> {
        let holders = self.dead.iter().copied().chain([self.own]).collect();
        let text = serde_json::to_vec(&Record {
            file: self.identity.clone(),
            holders,
        })?;
        self.file.write_all_at(&text, 0)?;
        Ok(self.file.set_len(text.len() as u64)?)
    }
}
