//! Accounts that come from elsewhere, with their password hashes.

use super::factors::{MOST_FACTORS, Seed};
use super::{Accounts, Record, Stored, User, address, foreign_hash, hashing, tables, user};
use countersign_core::model::{Client, EventKind, Origin};
use countersign_core::store::{self, Change};
use countersign_core::{Result, store::retrying};
use countersign_shared::{clock::Time, ids, reason::Reason};

#[derive(Clone, Copy)]
pub struct ImportMode {
    pub dry_run: bool,
    /// Repair the accounts that exist.
    pub update: bool,
}

pub enum Imported {
    Created(String),
    /// With what the caller should know of where the account still differs.
    Existing {
        id: String,
        is_updated: bool,
        notes: Vec<&'static str>,
    },
    Refused(String),
}

/// What is not given is left empty.
fn checked(record: &Record) -> Result<User> {
    let given = &record.user;
    if record.totp_secrets.len() > MOST_FACTORS {
        return Err(Reason::InvalidArgument.because("it has over 32 TOTP secrets"));
    }
    for secret in &record.totp_secrets {
        Seed::parse(secret)?;
    }
    if !given.id.is_empty() {
        ids::check_id(&given.id)
            .map_err(|problem| Reason::InvalidArgument.because(format!("id {problem}")))?;
    }
    foreign_hash::check(&given.password_hash)?;
    Ok(User {
        id: given.id.clone(),
        email: address::normal(&given.email)?,
        name: user::name(&given.name)?,
        image: user::image(&given.image)?,
        email_verified: given.email_verified,
        created_at: given.created_at,
        password_hash: given.password_hash.clone(),
        sign_in: user::SignInState {
            has_lookalike_hash: hashing::is_current(&given.password_hash),
            ..Default::default()
        },
        ..User::default()
    })
}

/// Returns the names of the fields that it changed. It takes back no verification, and empties only
/// a password that must be reset.
fn repair(user: &mut User, record: &Record) -> Vec<&'static str> {
    let given = &record.user;
    let mut changed = Vec::new();
    // Someone else may have registered the address here, and the file vouches for nobody but its
    // own user.
    if given.id != user.id && user.has_own_password() {
        return changed;
    }
    if record.must_reset && !user.has_own_password() && !user.password_hash.is_empty() {
        user.password_hash.clear();
        changed.push("password_hash");
    }
    let password = if user.has_own_password() {
        ""
    } else {
        &given.password_hash
    };
    let texts = [
        ("name", &mut user.name, &*given.name),
        ("image", &mut user.image, &given.image),
        ("password_hash", &mut user.password_hash, password),
    ];
    for (field, stored, new) in texts {
        if !new.is_empty() && stored != new {
            *stored = new.into();
            changed.push(field);
        }
    }
    if changed.contains(&"password_hash") {
        user.sign_in.has_lookalike_hash = given.sign_in.has_lookalike_hash;
    }
    if given.email_verified && !user.email_verified {
        user.email_verified = true;
        changed.push("email_verified");
    }
    if given.created_at != Time(0) && given.created_at != user.created_at {
        user.created_at = given.created_at;
        changed.push("created_at");
    }
    changed
}

impl Accounts {
    /// An error is the store's. What is wrong with the account itself is an outcome.
    pub async fn import(
        &self,
        caller: &Client,
        record: Record,
        mode: ImportMode,
    ) -> Result<Imported> {
        let given = match checked(&record) {
            Ok(user) if record.must_reset => Record {
                user: User {
                    password_hash: String::new(),
                    ..user
                },
                ..record
            },
            Ok(user) => Record { user, ..record },
            Err(refusal) => return Ok(Imported::Refused(refusal.detail.into_owned())),
        };
        retrying(|| async {
            let by_address = self.by_email(&record.user.email).await?;
            let by_id = if given.user.id.is_empty() {
                None
            } else {
                self.by_id(&given.user.id).await?
            };
            match (by_address, by_id) {
                // Its user may have moved to another address since.
                (_, Some(stored)) if mode.update => {
                    self.revisit(caller, stored, &given, mode).await
                }
                (Some(stored), _) => self.revisit(caller, stored, &given, mode).await,
                (None, Some(stored)) if stored.user.email == given.user.email => {
                    Err(store::Error::Conflict.into())
                }
                (None, Some(_)) => Ok(Imported::Refused("id belongs to another account".into())),
                (None, None) => self.create(caller, &given, mode).await,
            }
        })
        .await
    }

    async fn create(&self, caller: &Client, given: &Record, mode: ImportMode) -> Result<Imported> {
        let mut user = given.user.clone();
        if user.id.is_empty() {
            user.id = user::new_id();
        }
        if user.created_at == Time(0) {
            user.created_at = self.core.clock.now();
        }
        self.import_apps(&mut user, &given.totp_secrets)?;
        if mode.dry_run {
            return Ok(Imported::Created(user.id));
        }
        let mut records = Vec::new();
        if given.disabled {
            records.push(
                self.core
                    .bans
                    .disabling(caller, &self.settings.realm, &user.id)
                    .await?,
            );
        }
        match self
            .insert(&user, records, "imported", &Origin::default())
            .await
        {
            Err(refusal) if refusal.reason == Reason::UserExists => {
                Err(store::Error::Conflict.into())
            }
            outcome => outcome.map(|()| Imported::Created(user.id)),
        }
    }

    async fn revisit(
        &self,
        caller: &Client,
        stored: Stored,
        given: &Record,
        mode: ImportMode,
    ) -> Result<Imported> {
        let Record {
            mut user, disabled, ..
        } = self.record(stored.user).await?;
        let mut notes = Vec::new();
        let id = user.id.clone();
        let lacks_ban = given.disabled && !disabled;
        if !mode.update {
            if lacks_ban {
                notes.push("it is barred in the file and not here; an update would disable it");
            }
            if !given.totp_secrets.is_empty() && user.factors().is_untouched() {
                notes.push(
                    "it has a second factor in the file and none here; an update would add it",
                );
            }
            return Ok(Imported::Existing {
                id,
                is_updated: false,
                notes,
            });
        }
        if !given.user.id.is_empty() && given.user.id != id {
            notes.push("it keeps another id than the file's; to change that, delete it and import it again");
        }
        let mut changed = Vec::new();
        if address::normal(&user.email)? == given.user.email {
            changed = repair(&mut user, given);
            // Whoever's account it is now, a factor lets nobody in.
            if self.import_apps(&mut user, &given.totp_secrets)? {
                changed.push("totp_secret");
            }
        } else {
            // Two systems may both count their users from 1.
            notes.push("the account of its id has another address, and so takes nothing from the file but a ban");
        }
        let mut change = Change::default();
        if !changed.is_empty() {
            change.events.push(
                self.event(EventKind::UserUpdated, &id)
                    .reason("imported")
                    .detail(changed.join(", ")),
            );
        }
        if lacks_ban {
            change.records.push(
                self.core
                    .bans
                    .disabling(caller, &self.settings.realm, &id)
                    .await?,
            );
            change.events.push(
                self.event(EventKind::SubjectDisabled, &id)
                    .reason("imported"),
            );
            self.sign_out(&user, &mut change);
        }
        let is_updated = !change.events.is_empty();
        if is_updated && !mode.dry_run {
            change
                .rows
                .push(tables::put_user(&user).expecting(stored.version));
            self.core.store.commit(change).await?;
        }
        Ok(Imported::Existing {
            id,
            is_updated,
            notes,
        })
    }
}
