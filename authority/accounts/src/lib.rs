//! Users, passwords and organizations, on top of the token core, which knows nothing of them.
//!
//! An account's sessions are ordinary ones, owned by a client that no API key can be. Whatever
//! takes something from a user writes a subject entry in the same commit.
//!
//! This crate is a part of the `countersign` program, and has no stable interface.

mod address;
mod browser;
mod deny_list;
mod directory;
mod factors;
mod familiar;
mod foreign_hash;
mod hashing;
mod import;
mod look;
mod mail;
mod moving;
mod notices;
mod organizations;
mod outside;
mod policy;
mod proven;
mod providers;
mod recovery;
mod role_scopes;
mod settings;
mod sign_in;
mod signed_in;
mod smtp;
mod tables;
mod user;

pub use address::normal as normal_email;
pub use browser::{RESET_PAGE, VERIFY_PAGE};
pub use directory::{Edit, Record};
pub use factors::{
    Added, Ask, Ceremony, Enrolment, Factor, HalfSignedIn, Holder, Permit, Seed, Signed,
};
pub use foreign_hash::check as check_hash;
pub use import::{ImportMode, Imported};
pub use look::Look;
pub use outside::OutsideApplications;
pub use proven::{Need, Proven, Visitor};
pub use providers::{Answer, Arrival, CALLBACK_PAGE, Identity, Outcome, Purpose, Upstream};
pub use settings::{Passwords, Settings};
pub use signed_in::{SignedIn, brief_notice};
pub use tables::TABLES;
pub use user::{Organization, User, image as check_image, name as check_name};

use countersign_core::model::{Client, Event, EventKind, NewEntry, Origin, Role};
use countersign_core::secrets::data_key::DataKey;
use countersign_core::store::{self, Change, RecordWrite, SubjectLocks};
use countersign_core::{Core, Result, store::retrying};
use countersign_shared::pool::Pool;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::revocation::Target;
use std::sync::Arc;
use tables::{Stored, Tables};

/// No service client can have this name.
const OWNER: &str = "(accounts)";

pub struct Accounts {
    pub core: Arc<Core>,
    pub settings: Settings,
    /// Owns the sessions.
    owner: Client,
    tables: Tables,
    hasher: Pool,
    /// By organization.
    locks: SubjectLocks,
    policy: Arc<policy::Policy>,
    mailer: Option<mail::Mailer>,
    key: DataKey,
    webauthn: Option<webauthn_rs::Webauthn>,
    providers: Vec<Upstream>,
}

fn address_taken() -> Refusal {
    Reason::UserExists.because("an account with this address exists")
}

fn no_such_user() -> Refusal {
    Reason::NotFound.because("there is no such user")
}

impl Accounts {
    /// Reads the files and URLs that a start would.
    pub fn check(settings: &Settings) -> anyhow::Result<()> {
        policy::Policy::new(&settings.passwords)?;
        providers::open_all(&settings.providers)?;
        settings
            .mail
            .as_ref()
            .map(mail::Mailer::new)
            .transpose()
            .map(drop)
    }

    /// `None` unless accounts are turned on.
    pub async fn start(
        core: &Arc<Core>,
        mut settings: Settings,
    ) -> anyhow::Result<Option<Arc<Self>>> {
        if !settings.enabled {
            return Ok(None);
        }
        settings.link_mail_to_pages(core.replica.issuer());
        let owner = Client {
            name: OWNER.into(),
            roles: [Role::Issuer].into(),
            realm: settings.realm.clone(),
            audiences: settings.audience.iter().cloned().collect(),
            created_at: core.clock.now(),
            ..Client::default()
        };
        let hasher = hashing::pool();
        let policy = Arc::new(policy::Policy::new(&settings.passwords)?);
        let mailer = settings.mail.as_ref().map(mail::Mailer::new).transpose()?;
        let tables = Tables::new(core.store.tables());
        let locks = SubjectLocks::default();
        Ok(Some(Arc::new(Self {
            core: core.clone(),
            key: core.keys.data_key().await?,
            webauthn: factors::relying_party(core.replica.issuer(), &settings.pages.name),
            providers: providers::open_all(&settings.providers)?,
            settings,
            owner,
            tables,
            hasher,
            locks,
            policy,
            mailer,
        })))
    }

    /// A client may act on accounts if it could issue their tokens itself.
    pub fn admit(&self, caller: &Client) -> Result<()> {
        caller
            .require_realm(&self.settings.realm)
            .and_then(|()| caller.require_audiences(&self.settings.audience))
    }

    /// For a call of the core's that replaces what a user has set. It takes the same, if the
    /// subject is an account.
    pub async fn admit_to_subject(
        &self,
        caller: &Client,
        realm: &str,
        subject: &str,
    ) -> Result<()> {
        match self.admit(caller) {
            Err(refusal)
                if realm == self.settings.realm && self.by_id(subject).await?.is_some() =>
            {
                Err(refusal)
            }
            _ => Ok(()),
        }
    }

    pub fn target(&self, user: &str) -> Target {
        Target::subject(&self.settings.realm, user)
    }

    pub fn event(&self, kind: EventKind, user: &str) -> Event {
        countersign_core::audit::caller::event(kind, &self.settings.realm).subject(user)
    }

    async fn by_id(&self, id: &str) -> Result<Option<Stored>> {
        self.tables.user(id).await
    }

    pub async fn user(&self, id: &str) -> Result<Option<User>> {
        Ok(self.by_id(id).await?.map(|stored| stored.user))
    }

    /// `email` is as it was typed.
    async fn by_email(&self, email: &str) -> Result<Option<Stored>> {
        for spelling in address::spellings(email)? {
            if let Some(stored) = self.tables.user_with_email(&spelling).await? {
                return Ok(Some(stored));
            }
        }
        Ok(None)
    }

    /// Stores a new user, with `records`. `how` and `origin` are for the audit trail.
    async fn insert(
        &self,
        user: &User,
        records: Vec<RecordWrite>,
        how: &str,
        origin: &Origin,
    ) -> Result<()> {
        // The write's own check finds only an account of the same spelling.
        if !user.email.is_ascii() && self.by_email(&user.email).await?.is_some() {
            return Err(address_taken());
        }
        let rows = vec![tables::put_user(user).expecting(0)];
        let events = vec![
            self.event(EventKind::UserCreated, &user.id)
                .reason(how)
                .origin(origin),
        ];
        match self
            .core
            .store
            .commit(Change {
                records,
                rows,
                events,
                ..Change::default()
            })
            .await
        {
            Err(store::Error::Conflict) => Err(address_taken()),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// Applies `edit` to the user as it is stored, with whatever that adds to the change. Returns
    /// the revision too.
    async fn edit(
        &self,
        id: &str,
        edit: impl Fn(&mut User, &mut Change) -> Result<()>,
    ) -> Result<(User, u64)> {
        let (user, revision, ()) = self.edit_with(id, edit).await?;
        Ok((user, revision))
    }

    /// The same, and returns what `edit` did too.
    async fn edit_with<T>(
        &self,
        id: &str,
        edit: impl Fn(&mut User, &mut Change) -> Result<T>,
    ) -> Result<(User, u64, T)> {
        retrying(|| async {
            let Stored { mut user, version } = self.by_id(id).await?.ok_or_else(no_such_user)?;
            let mut change = Change::default();
            let outcome = edit(&mut user, &mut change)?;
            change.rows.push(tables::put_user(&user).expecting(version));
            Ok((user, self.core.store.commit(change).await?, outcome))
        })
        .await
    }

    /// Ends every session of the user's that began before the change, those that are still
    /// beginning included.
    fn sign_out(&self, user: &User, change: &mut Change) {
        change
            .entries
            .push(NewEntry::subject(self.target(&user.id)).in_realm(&self.settings.realm));
    }

    fn set_password(
        &self,
        user: &mut User,
        hash: &str,
        how: &str,
        origin: &Origin,
        change: &mut Change,
    ) {
        change.events.push(
            self.event(EventKind::PasswordChanged, &user.id)
                .reason(how)
                .origin(origin),
        );
        user.password_hash = hash.into();
        user.sign_in.has_lookalike_hash = false;
        user.sign_in.resets = Vec::new();
        user.sign_in.moving_to = None;
        user.sign_in.factors.drop_unfinished();
        user.sign_in.familiar.distrust();
        self.sign_out(user, change);
    }

    /// Checks a password against the policy, and hashes it.
    async fn new_password(&self, password: &str, email: &str) -> Result<String> {
        let policy = self.policy.clone();
        let password = hashing::Password::new(password)?;
        let email = email.to_owned();
        self.hasher
            .run(move || {
                policy
                    .check(&password.normal, &email)
                    .and_then(|()| password.hash())
            })
            .await?
    }
}
