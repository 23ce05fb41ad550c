//! An OpenID provider, on top of accounts and the token core, neither of which knows of it.
//!
//! What an application gets is an ordinary session, owned by a client that stands for that
//! application alone. No step needs the replica that served the one before: a request travels in
//! the browser's URLs and is checked afresh each time, and what works once is a record that is
//! spent by compare-and-swap.
//!
//! This crate is a part of the `countersign` program, and has no stable interface.

mod application;
mod authenticate;
mod authorize;
mod back_channel;
mod codes;
mod consent;
mod cookie_sessions;
mod deletion;
mod denial;
mod device;
mod grants;
mod identity;
mod logout;
mod manage;
mod metadata;
mod offer;
mod outside;
mod overview;
mod own_tokens;
mod parameters;
mod redirect_uri;
mod refresh;
mod request;
mod response;

pub use application::{Application, ID_TOKEN_ALGORITHMS, Registration};
pub use authorize::{Answer, Step, has_signed_in_for, wants_second_factor};
pub use cookie_sessions::Reading;
pub use denial::Denial;
pub use device::{DeviceCodes, DeviceStep};
pub use grants::{Requester, Tokens};
pub use logout::Logout;
pub use metadata::paths;
pub use offer::Offer;
pub use overview::{Access, Device, Overview};
pub use parameters::Parameters;
pub use request::{Rejected, Request};
pub use response::{Response, ResponseMode, error_description};

use countersign_accounts::Accounts;
use countersign_core::store::{Change, RecordWrite};
use countersign_core::{Core, Result, fetch::Fetcher};
use countersign_shared::{ids, jws};
use outside::Documents;
use serde::de::DeserializeOwned;
use std::sync::Arc;

pub struct Provider {
    pub accounts: Arc<Accounts>,
    core: Arc<Core>,
    fetcher: Fetcher,
    documents: Option<Documents>,
}

/// A record as it was read.
struct Stored<T> {
    value: T,
    version: u64,
}

/// The prefix keeps one kind of secret from being taken for another.
fn new_secret(prefix: &str) -> String {
    format!("{prefix}{}", jws::encode(ids::random::<32>()))
}

impl Provider {
    /// Reads the files that a start would.
    pub fn check(settings: &countersign_accounts::Settings) -> anyhow::Result<()> {
        Documents::new(&settings.outside_applications).map(drop)
    }

    pub fn start(accounts: &Arc<Accounts>) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            accounts: accounts.clone(),
            core: accounts.core.clone(),
            fetcher: Fetcher::new(None, None)?,
            documents: Documents::new(&accounts.settings.outside_applications)?,
        }))
    }

    /// Never returns.
    pub async fn upkeep(self: &Arc<Self>) {
        tokio::join!(self.keep_deleting(), self.tell_applications());
    }

    pub fn issuer(&self) -> &str {
        self.core.replica.issuer()
    }

    /// The public URL of one of our paths.
    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.issuer().trim_end_matches('/'))
    }

    fn realm(&self) -> &str {
        &self.accounts.settings.realm
    }

    async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<Option<Stored<T>>> {
        let Some(record) = self.core.store.record(key).await? else {
            return Ok(None);
        };
        Ok(Some(Stored {
            value: record.parse()?,
            version: record.version,
        }))
    }

    async fn write(&self, records: Vec<RecordWrite>) -> Result<()> {
        let change = Change {
            records,
            ..Change::default()
        };
        self.core.store.commit(change).await?;
        Ok(())
    }
}
