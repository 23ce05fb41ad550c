//! Users, passwords and organizations, on top of the token core, which knows nothing of them.
//!
//! An account's sessions are ordinary ones, owned by a client that no API key can be. Whatever takes something from a
//! user writes a subject entry in the same commit.

mod address;
mod deny_list;
mod directory;
mod foreign_hash;
mod hashing;
mod import;
mod mail;
mod moving;
mod organizations;
mod policy;
mod recovery;
mod sign_in;
mod smtp;
mod user;

pub use address::normal as normal_email;
pub use directory::{Edit, Record};
pub use foreign_hash::check as check_hash;
pub use import::{ImportMode, Imported};
pub use organizations::Organization;
pub use sign_in::SignedIn;
pub use user::{User, image as check_image, name as check_name};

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

fn address_taken() -> Refusal {
    Reason::UserExists.because("an account with this address exists")
}

fn no_such_user() -> Refusal {
    Reason::NotFound.because("there is no such user")
}

impl Accounts {
    /// Reads the files and URLs that a start would.
    pub fn check(settings: &config::Accounts) -> anyhow::Result<()> {
        policy::Policy::new(&settings.passwords)?;
        settings.mail.as_ref().map(mail::Mailer::new).transpose().map(drop)
    }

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

    /// For a call of the core's that replaces what a user has set. It takes the same, if the subject is an account.
    pub async fn admit_to_subject(&self, caller: &Client, realm: &str, subject: &str) -> Result<()> {
        match self.admit(caller) {
            Err(refusal) if realm == self.settings.realm && self.by_id(subject).await?.is_some() => Err(refusal),
            _ => Ok(()),
        }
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

    /// `email` is as it was typed.
    async fn by_email(&self, email: &str) -> Result<Option<Stored>> {
        for spelling in address::spellings(email)? {
            if let Some(record) = self.core.store.record(&user::email_key(&spelling)).await? {
                return self.by_id(&record.parse::<String>()?).await;
            }
        }
        Ok(None)
    }

    /// Stores a new user, with `records`. `how` and `origin` are for the audit trail.
    async fn insert(&self, user: &User, mut records: Vec<RecordWrite>, how: &str, origin: &Origin) -> Result<()> {
        // The write's own check finds only an account of the same spelling.
        if !user.email.is_ascii() && self.by_email(&user.email).await?.is_some() {
            return Err(address_taken());
        }
        let new = |write| RecordWrite { expects: Some(0), ..write };
        records.extend(
            [RecordWrite::put(user::key(&user.id), user), RecordWrite::put(user::email_key(&user.email), &user.id)]
                .map(new),
        );
        let events = vec![self.event(EventKind::UserCreated, &user.id).reason(how).origin(origin)];
        match self.core.store.commit(Change { records, events, ..Change::default() }).await {
            Err(crate::store::Error::Conflict) => Err(address_taken()),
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
        (user.password_hash, user.has_lookalike_hash) = (hash.into(), false);
        (user.resets, user.moving_to) = (Vec::new(), None);
        self.sign_out(user, change);
    }

    /// Checks a password against the policy, and hashes it.
    async fn new_password(&self, password: &str, email: &str) -> Result<String> {
        let (policy, password, email) = (self.policy.clone(), hashing::Password::new(password)?, email.to_owned());
        self.hasher.run(move || policy.check(&password.normal, &email).and_then(|()| password.hash())).await?
    }
}
