//! The data directory and the secret files in it.

use anyhow::Context;
use countersign_core::store::private_file;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

const POSTGRES_MARKER: &str = "uses-postgresql";

pub struct DataDir(PathBuf);

impl DataDir {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.with_context(|| format!("cannot make the data directory {}", path.display()))?;
        Ok(Self(path.into()))
    }

    /// Like [`Self::open`], without making it.
    pub fn at(path: &Path) -> Self {
        Self(path.into())
    }

    /// Whether the last start, or `migrate`, left the store in PostgreSQL.
    pub fn uses_postgres(&self) -> bool {
        self.0.join(POSTGRES_MARKER).exists()
    }

    pub fn set_uses_postgres(&self, uses: bool) -> anyhow::Result<()> {
        let path = self.0.join(POSTGRES_MARKER);
        match (uses, self.uses_postgres()) {
            (true, false) => {
                create_secret(&path, "This authority's store is in PostgreSQL.").map(drop)
            }
            (false, true) => {
                fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))
            }
            _ => Ok(()),
        }
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("countersign.db")
    }

    pub fn admin_key(&self) -> PathBuf {
        self.0.join("admin.key")
    }

    pub fn master_key(&self) -> PathBuf {
        self.0.join("master.key")
    }

    /// Gives a file that root made to the user who owns the store, or else the directory, and who
    /// must open it.
    pub fn give_to_owner(&self, path: &Path) -> io::Result<()> {
        let owners = [self.database(), self.0.clone()].map(fs::metadata);
        match owners.into_iter().flatten().find(|owner| owner.uid() != 0) {
            // A link is not followed, since that user could have put it there.
            Some(owner) if fs::symlink_metadata(path)?.uid() == 0 => {
                std::os::unix::fs::lchown(path, Some(owner.uid()), Some(owner.gid()))
            }
            _ => Ok(()),
        }
    }

    /// Keeps other processes off the SQLite database until the file is dropped.
    pub fn lock(&self) -> anyhow::Result<File> {
        let path = self.0.join("lock");
        let file =
            private_file(&path).with_context(|| format!("cannot write {}", path.display()))?;
        // Only root could have made one that the service's user cannot open, and root is allowed
        // this.
        let _ = self.give_to_owner(&path);
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => {
                anyhow::bail!(
                    "another authority is using {}; a SQLite store serves one at a time",
                    self.0.display()
                )
            }
            Err(TryLockError::Error(error)) => {
                Err(error).with_context(|| format!("cannot lock {}", path.display()))
            }
        }
    }
}

/// Puts a secret on disk, mode 0600, whole or not at all. Returns false, and changes nothing, if
/// the file exists.
pub fn create_secret(path: &Path, secret: &str) -> anyhow::Result<bool> {
    let create = || {
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{secret}")?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Ok(_) => File::open(folder)?.sync_all().map(|()| true),
            Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            Err(failure) => Err(failure.error),
        }
    };
    if fs::exists(path).unwrap_or(false) {
        return Ok(false);
    }
    create().with_context(|| format!("cannot write {}", path.display()))
}
