//! Users, passwords and organizations, on top of the token core, which knows nothing of them.
//!
//! An account's sessions are ordinary ones, owned by a client that no API key can be. Whatever takes something from a
//! user writes a subject entry in the same commit.

mod directory;
mod hashing;
mod mail;
mod organizations;
mod policy;
mod recovery;
mod sign_in;
mod user;

pub use directory::{Edit, Imported, Record};
pub use organizations::Organization;
pub use sign_in::SignedIn;
pub use user::{User, email as normal_email};

use crate::config;
use crate::domain::{Core, Result, retrying};
use crate::model::{Client, Event, EventKind, NewEntry, Origin, Role};
use crate::store::{Change, RecordWrite};
use countersign_shared::pool::Pool;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::revocation::Target;
use std::sync::Arc;

/// No service client can have this name.
const OWNER: &str = "(accounts)";

pub struct Accounts {
    pub core: Arc<Core>,
    pub settings: config::Accounts,
    /// Owns the sessions.
    owner: Client,
    hasher: Pool,
    policy: Arc<policy::Policy>,
    mailer: Option<mail::Mailer>,
}

/// A user as it was read.
struct Stored {
    user: User,
    version: u64,
}

fn no_such_user() -> Refusal {
    Reason::NotFound.because("there is no such user")
}

impl Accounts {
    /// `None` unless accounts are turned on.
    pub fn start(core: &Arc<Core>) -> anyhow::Result<Option<Arc<Self>>> {
        let settings = core.config.accounts.clone();
        if !settings.enabled {
            return Ok(None);
        }
        let owner = Client {
            name: OWNER.into(),
            roles: [Role::Issuer].into(),
            realm: settings.realm.clone(),
            audiences: settings.audience.iter().cloned().collect(),
            created_at: core.clock.now(),
            ..Client::default()
        };
        let (hasher, policy) = (hashing::pool(), Arc::new(policy::Policy::new(&settings.passwords)?));
        let mailer = settings.mail.as_ref().map(mail::Mailer::new).transpose()?;
        Ok(Some(Arc::new(Self { core: core.clone(), settings, owner, hasher, policy, mailer })))
    }

    /// A client may act on accounts if it could issue their tokens itself.
    pub fn admit(&self, caller: &Client) -> Result<()> {
        caller.require_realm(&self.settings.realm).and_then(|()| caller.require_audiences(&self.settings.audience))
    }

    pub fn target(&self, user: &str) -> Target {
        Target::subject(&self.settings.realm, user)
    }

    fn event(&self, kind: EventKind, user: &str) -> Event {
        crate::caller::event(kind, &self.settings.realm).subject(user)
    }

    async fn by_id(&self, id: &str) -> Result<Option<Stored>> {
        let record = self.core.store.record(&user::key(id)).await?;
        Ok(record.map(|record| record.parse().map(|user| Stored { user, version: record.version })).transpose()?)
    }

    /// `email` is normalised.
    async fn by_email(&self, email: &str) -> Result<Option<Stored>> {
        match self.core.store.record(&user::email_key(email)).await? {
            Some(record) => self.by_id(&record.parse::<String>()?).await,
            None => Ok(None),
        }
    }

    /// Stores a new user, with `records`. `how` and `origin` are for the audit trail.
    async fn insert(&self, user: &User, mut records: Vec<RecordWrite>, how: &str, origin: &Origin) -> Result<()> {
        let new = |write| RecordWrite { expects: Some(0), ..write };
        records.extend(
            [RecordWrite::put(user::key(&user.id), user), RecordWrite::put(user::email_key(&user.email), &user.id)]
                .map(new),
        );
        let events = vec![self.event(EventKind::UserCreated, &user.id).reason(how).origin(origin)];
        match self.core.store.commit(Change { records, events, ..Change::default() }).await {
            Err(crate::store::Error::Conflict) => {
                Err(Reason::UserExists.because("an account with this address exists"))
            }
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// Applies `edit` to the user as it is stored, with whatever that adds to the change. Returns the revision too.
    async fn edit(&self, id: &str, edit: impl Fn(&mut User, &mut Change) -> Result<()>) -> Result<(User, u64)> {
        retrying(|| async {
            let (Stored { mut user, version }, mut change) =
                (self.by_id(id).await?.ok_or_else(no_such_user)?, Change::default());
            edit(&mut user, &mut change)?;
            change.records.push(RecordWrite { expects: Some(version), ..RecordWrite::put(user::key(id), &user) });
            Ok((user, self.core.store.commit(change).await?))
        })
        .await
    }

    /// Ends every session of the user's that began before the change, those that are still beginning included.
    fn sign_out(&self, user: &User, change: &mut Change) {
        change.entries.push(NewEntry::subject(self.target(&user.id)).in_realm(&self.settings.realm));
    }

    fn set_password(&self, user: &mut User, hash: &str, how: &str, origin: &Origin, change: &mut Change) {
        change.events.push(self.event(EventKind::PasswordChanged, &user.id).reason(how).origin(origin));
        (user.password_hash, user.resets) = (hash.into(), Vec::new());
        self.sign_out(user, change);
    }

    /// Checks a password against the policy, and hashes it.
    async fn new_password(&self, password: &str, email: &str) -> Result<String> {
        let (policy, password, email) = (self.policy.clone(), hashing::Password::new(password)?, email.to_owned());
        self.hasher.run(move || policy.check(&password.normal, &email).and_then(|()| password.hash())).await?
    }
}
