//! What an admin does to users.

use super::{Accounts, Stored, User, hashing, no_such_user, organizations, user};
use crate::domain::{self, Notice, Result, Revoked, retrying};
use crate::model::{Client, EventKind, Origin};
use crate::store::{self, Change, RecordWrite};
use countersign_shared::{clock::Time, ids, reason::Reason};

/// A user, and whether it is disabled.
pub struct Record {
    pub user: User,
    pub disabled: bool,
}

/// `None` leaves a field as it is.
#[derive(Default)]
pub struct Edit {
    pub name: Option<String>,
    pub image: Option<String>,
    pub email_verified: Option<bool>,
    pub password: Option<String>,
}

pub enum Imported {
    Created(String),
    Existing(String),
    Refused(String),
}

impl Accounts {
    /// By id or by address.
    pub async fn find(&self, named: &str) -> Result<User> {
        let found = match (self.by_id(named).await?, user::email(named)) {
            (None, Ok(email)) => self.by_email(&email).await?,
            (found, _) => found,
        };
        Ok(found.ok_or_else(no_such_user)?.user)
    }

    pub async fn record(&self, user: User) -> Result<Record> {
        match self.core.require_enabled(self.target(&user.id)).await {
            Err(refusal) if refusal.reason != Reason::SubjectDisabled => Err(refusal),
            outcome => Ok(Record { user, disabled: outcome.is_err() }),
        }
    }

    /// The records under `prefix` that follow the one named `after`, and the name that the next page follows.
    pub(super) async fn page(&self, prefix: &str, after: &str, size: usize) -> Result<(Vec<store::Record>, String)> {
        let mut records = self.core.store.records(prefix, &format!("{prefix}{after}"), size + 1).await?;
        let has_more = records.len() > size;
        records.truncate(size);
        let next = records
            .last()
            .filter(|_| has_more)
            .and_then(|last| last.key.strip_prefix(prefix))
            .unwrap_or_default()
            .into();
        Ok((records, next))
    }

    pub async fn list_users(&self, after: &str, size: usize) -> Result<(Vec<Record>, String)> {
        let ((stored, next), mut records) = (self.page(user::USERS, after, size).await?, Vec::new());
        for record in stored {
            records.push(self.record(record.parse()?).await?);
        }
        Ok((records, next))
    }

    pub async fn create_user(
        &self,
        email: &str,
        password: Option<&str>,
        name: &str,
        email_verified: bool,
    ) -> Result<User> {
        let user = User { email_verified, ..self.new_user(email, password, name).await? };
        self.insert(&user, Vec::new(), "by an admin", &Origin::default()).await.map(|()| user)
    }

    pub async fn update_user(&self, user: &User, edit: Edit) -> Result<User> {
        let name = edit.name.as_deref().map(user::name).transpose()?;
        let image = edit.image.as_deref().map(user::image).transpose()?;
        let hash = match &edit.password {
            Some(password) => Some(self.new_password(password, &user.email).await?),
            None => None,
        };
        let updated = self.edit(&user.id, |user, change| {
            name.iter().for_each(|name| user.name.clone_from(name));
            image.iter().for_each(|image| user.image.clone_from(image));
            user.email_verified = edit.email_verified.unwrap_or(user.email_verified);
            hash.iter().for_each(|hash| self.set_password(user, hash, "by an admin", &Origin::default(), change));
            let fields = [
                ("name", name.is_some()),
                ("image", image.is_some()),
                ("email_verified", edit.email_verified.is_some()),
            ];
            let fields: Vec<_> = fields.into_iter().filter_map(|(field, is_set)| is_set.then_some(field)).collect();
            if !fields.is_empty() {
                change.events.push(self.event(EventKind::UserUpdated, &user.id).detail(fields.join(", ")));
            }
            Ok(())
        });
        Ok(updated.await?.0)
    }

    pub async fn delete_user(&self, caller: &Client, id: &str, notice: &Notice) -> Result<Revoked> {
        let revision = retrying(|| async {
            let Stored { user, version } = self.by_id(id).await?.ok_or_else(no_such_user)?;
            let mut change = Change { records: self.core.vault_removal(self.target(id)).await?, ..Change::default() };
            change.records.extend(
                user.roles.keys().map(|organization| RecordWrite::delete(organizations::member_key(organization, id))),
            );
            change
                .records
                .extend([domain::enabling(self.target(id)), RecordWrite::delete(user::email_key(&user.email))]);
            change.records.push(RecordWrite { expects: Some(version), ..RecordWrite::delete(user::key(id)) });
            self.sign_out(&user, &mut change);
            change.events.push(self.event(EventKind::UserDeleted, id).reason(&notice.reason));
            Ok(self.core.store.commit(change).await?)
        });
        self.core.announce(caller, "deleted a user", &self.settings.realm, revision.await?, notice).await
    }

    /// An error is the store's. What is wrong with the account itself is an outcome.
    pub async fn import(&self, record: Record, dry_run: bool) -> Result<Imported> {
        let user = match self.checked(record.user) {
            Ok(user) => user,
            Err(refusal) => return Ok(Imported::Refused(refusal.detail.into_owned())),
        };
        retrying(|| async {
            if let Some(existing) = self.by_email(&user.email).await? {
                return Ok(Imported::Existing(existing.user.id));
            }
            if let Some(other) = self.by_id(&user.id).await? {
                let is_same = other.user.email == user.email;
                return Ok(if is_same {
                    Imported::Existing(other.user.id)
                } else {
                    Imported::Refused("id belongs to another account".into())
                });
            }
            let disabling =
                record.disabled.then(|| domain::disabling(&self.settings.realm, &user.id, self.core.clock.now()));
            match if dry_run {
                Ok(())
            } else {
                self.insert(&user, Vec::from_iter(disabling), "imported", &Origin::default()).await
            } {
                Err(refusal) if refusal.reason == Reason::UserExists => Err(store::Error::Conflict.into()),
                outcome => outcome.map(|()| Imported::Created(user.id.clone())),
            }
        })
        .await
    }

    fn checked(&self, given: User) -> Result<User> {
        let id = if given.id.is_empty() { user::new_id() } else { given.id };
        ids::check_id(&id).map_err(|problem| Reason::InvalidArgument.because(format!("id {problem}")))?;
        hashing::check_imported(&given.password_hash)?;
        Ok(User {
            id,
            email: user::email(&given.email)?,
            name: user::name(&given.name)?,
            image: user::image(&given.image)?,
            email_verified: given.email_verified,
            created_at: if given.created_at == Time(0) { self.core.clock.now() } else { given.created_at },
            password_hash: given.password_hash,
            ..User::default()
        })
    }
}
