//! What an admin does to users.

use super::{Accounts, Factor, Identity, Stored, User, address, no_such_user, tables, user};
use countersign_core::model::{Client, EventKind, Origin};
use countersign_core::store::Change;
use countersign_core::{Result, sidecars::Notice, sidecars::Revoked, store::retrying};
use std::sync::Arc;
use unicode_normalization::UnicodeNormalization;

/// How many accounts one call of a search reads, a page at a time.
const SEARCH_PAGE: usize = 1000;
const SEARCH_PAGES: usize = 10;

/// A user, and whether it is disabled.
pub struct Record {
    pub user: User,
    pub disabled: bool,
    /// Only in an import: its password may not be used.
    pub must_reset: bool,
    /// Only in an import.
    pub totp_secrets: Vec<String>,
}

/// `None` leaves a field as it is.
#[derive(Default)]
pub struct Edit {
    pub email: Option<String>,
    pub name: Option<String>,
    pub image: Option<String>,
    pub email_verified: Option<bool>,
    pub password: Option<String>,
}

impl Accounts {
    /// By id or by address.
    pub async fn find(&self, named: &str) -> Result<User> {
        let found = match (self.by_id(named).await?, address::normal(named)) {
            (None, Ok(_)) => self.by_email(named).await?,
            (found, _) => found,
        };
        Ok(found.ok_or_else(no_such_user)?.user)
    }

    pub async fn record(&self, user: User) -> Result<Record> {
        let disabled = self
            .core
            .bans
            .are_disabled(&[self.target(&user.id)])
            .await?
            .contains(&true);
        Ok(Record {
            user,
            disabled,
            must_reset: false,
            totp_secrets: Vec::new(),
        })
    }

    async fn records(&self, users: Vec<User>) -> Result<Vec<Record>> {
        let subjects: Vec<_> = users.iter().map(|user| self.target(&user.id)).collect();
        let disabled = self.core.bans.are_disabled(&subjects).await?;
        let record = |(user, disabled)| Record {
            user,
            disabled,
            must_reset: false,
            totp_secrets: Vec::new(),
        };
        Ok(users.into_iter().zip(disabled).map(record).collect())
    }

    /// Those whose id, address or name has `search` in it. A page may be short, or empty, and yet
    /// not the last.
    pub async fn list_users(
        &self,
        after: &str,
        size: usize,
        search: &str,
    ) -> Result<(Vec<Record>, String)> {
        let (users, next) = match search.trim() {
            "" => self.page_of_users(after, size).await?,
            wanted => self.search_users(after, size, wanted).await?,
        };
        Ok((self.records(users).await?, next))
    }

    async fn page_of_users(&self, after: &str, size: usize) -> Result<(Vec<User>, String)> {
        let mut users = self.tables.users_after(after, size + 1).await?;
        let next = tables::cut_to_page(&mut users, size, |user| &user.id);
        Ok((users, next))
    }

    async fn search_users(
        &self,
        after: &str,
        size: usize,
        wanted: &str,
    ) -> Result<(Vec<User>, String)> {
        let fold = |text: &str| match text.is_ascii() {
            true => text.to_ascii_lowercase(),
            false => text.nfkc().collect::<String>().to_lowercase(),
        };
        let wanted = fold(wanted);
        let is_wanted = |user: &User| {
            let texts = [
                &user.id,
                &user.email,
                &address::in_ascii(&user.email),
                &user.name,
            ];
            texts.iter().any(|text| fold(text).contains(&wanted))
        };
        let mut found = Vec::new();
        let mut next = after.to_owned();
        for _ in 0..SEARCH_PAGES {
            let users;
            (users, next) = self.page_of_users(&next, SEARCH_PAGE).await?;
            found.extend(users.into_iter().filter(is_wanted));
            if next.is_empty() || found.len() >= size {
                break;
            }
        }
        if found.len() > size {
            next = tables::cut_to_page(&mut found, size, |user| &user.id);
        }
        Ok((found, next))
    }

    pub async fn count_users(&self) -> Result<u64> {
        self.tables.count_users().await
    }

    /// Must succeed before these accounts' hashes are given out.
    pub async fn record_export(&self, records: &[Record], with_apps: bool) -> Result<()> {
        let detail = match records {
            [] => "no accounts".into(),
            [only] => format!("the hash of {}", only.user.id),
            [first, .., last] => {
                format!(
                    "the hashes of {} accounts, {} to {}",
                    records.len(),
                    first.user.id,
                    last.user.id
                )
            }
        };
        let apps = if with_apps { "with TOTP secrets" } else { "" };
        let events = vec![
            self.event(EventKind::UsersExported, "")
                .detail(detail)
                .reason(apps),
        ];
        Ok(self
            .core
            .store
            .commit(Change {
                events,
                ..Change::default()
            })
            .await
            .map(drop)?)
    }

    pub async fn create_user(
        &self,
        email: &str,
        password: Option<&str>,
        name: &str,
        email_verified: bool,
    ) -> Result<User> {
        let user = User {
            email_verified,
            ..self.new_user(email, password, name).await?
        };
        self.insert(&user, Vec::new(), "by an admin", &Origin::default())
            .await
            .map(|()| user)
    }

    pub async fn update_user(self: &Arc<Self>, user: &User, edit: Edit) -> Result<User> {
        let email = edit.email.as_deref().map(address::normal).transpose()?;
        if let Some(email) = email.as_ref().filter(|email| **email != user.email) {
            self.require_free(user, email).await?;
        }
        let name = edit.name.as_deref().map(user::name).transpose()?;
        let image = edit.image.as_deref().map(user::image).transpose()?;
        let hash = match &edit.password {
            Some(password) => Some(self.new_password(password, &user.email).await?),
            None => None,
        };
        let updated = self.edit(&user.id, |user, change| {
            if let Some(name) = &name {
                user.name.clone_from(name);
            }
            if let Some(image) = &image {
                user.image.clone_from(image);
            }
            if let Some(email) = email.as_ref().filter(|email| **email != user.email) {
                self.set_address(user, email, "by an admin", &Origin::default(), change);
            }
            user.email_verified = edit.email_verified.unwrap_or(user.email_verified);
            if let Some(hash) = &hash {
                self.take_back(user, &Origin::default(), change);
                self.set_password(user, hash, "by an admin", &Origin::default(), change);
            }
            let fields = [
                ("name", name.is_some()),
                ("image", image.is_some()),
                ("email_verified", edit.email_verified.is_some()),
            ];
            let fields: Vec<_> = fields
                .into_iter()
                .filter_map(|(field, is_set)| is_set.then_some(field))
                .collect();
            if !fields.is_empty() {
                change.events.push(
                    self.event(EventKind::UserUpdated, &user.id)
                        .detail(fields.join(", ")),
                );
            }
            Ok(())
        });
        let (updated, _) = updated.await?;
        if email.is_some() && updated.email != user.email {
            self.announce_move(&user.email, &updated);
        }
        Ok(updated)
    }

    pub async fn delete_user(&self, caller: &Client, id: &str, notice: &Notice) -> Result<Revoked> {
        let revision = retrying(|| async {
            let Stored { user, version } = self.by_id(id).await?.ok_or_else(no_such_user)?;
            let mut change = Change {
                records: self.core.sealing.vault_removal(self.target(id)).await?,
                ..Change::default()
            };
            change
                .records
                .extend(user.factors().all.iter().filter_map(Factor::removal));
            change
                .records
                .extend(user.sign_in.identities.iter().map(Identity::removal));
            for organization in user.roles.keys() {
                change
                    .rows
                    .push(tables::delete_membership(organization, id));
            }
            // Its address is free to register again, so deleting an account lifts its ban.
            change
                .records
                .push(self.core.bans.enabling(caller, self.target(id)).await?);
            change.rows.push(tables::delete_user(id).expecting(version));
            self.sign_out(&user, &mut change);
            change.events.push(
                self.event(EventKind::UserDeleted, id)
                    .reason(&notice.reason),
            );
            Ok(self.core.store.commit(change).await?)
        });
        self.core
            .confirmations
            .announce(
                caller,
                "deleted a user",
                &self.settings.realm,
                revision.await?,
                notice,
            )
            .await
    }
}
