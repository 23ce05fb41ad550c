//! Adding, naming and removing factors.

use super::{Factor, Factors, Holder, Kind, MOST_FACTORS, Permit, Seed, totp};
use crate::proven::{Method, Proven, Visitor};
use crate::{Accounts, User, notices};
use countersign_core::model::{Client, Digest, EventKind, Origin};
use countersign_core::sidecars::{Notice, Revoked};
use countersign_core::{Result, store::Change};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, ids::Tag};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

const PENDING_FOR: Duration = Duration::from_secs(1800);
const NAME_CHARACTERS: usize = 64;
const APP: &str = "Authenticator app";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pending {
    app: totp::Stored,
    holder: Digest,
    expires_at: Time,
}

/// What an app is given.
pub struct Enrolment {
    pub secret: String,
    pub uri: String,
}

pub struct Added {
    /// Empty if the user has some left.
    pub recovery_codes: Vec<String>,
    /// Its holder has shown the new factor too, and can begin a session with that.
    pub proven: Proven,
}

pub(super) fn name(given: &str, usual: &str) -> Result<String> {
    let name = Some(given.trim())
        .filter(|name| !name.is_empty())
        .unwrap_or(usual);
    if name.is_empty() || name.chars().count() > NAME_CHARACTERS || name.contains(char::is_control)
    {
        return Err(Reason::InvalidArgument.because("name must be one line of 1 to 64 characters"));
    }
    Ok(name.into())
}

fn none_pending() -> Refusal {
    Reason::FailedPrecondition.because("no app is being set up in this session; start again")
}

impl Factors {
    fn pending_of(&self, holder: Holder, now: Time) -> Result<&Pending> {
        let is_own = |it: &&Pending| it.holder == holder.mark() && now < it.expires_at;
        self.pending
            .as_ref()
            .filter(is_own)
            .ok_or_else(none_pending)
    }

    fn place_of(&self, id: &str) -> Result<usize> {
        let found = self
            .all
            .iter()
            .position(|factor| factor.id.to_string() == id);
        found.ok_or_else(|| Reason::NotFound.because("the account has no factor of that id"))
    }

    pub(super) fn require_room(&self) -> Result<()> {
        if self.all.len() < MOST_FACTORS {
            return Ok(());
        }
        Err(Reason::FailedPrecondition.because("an account may have 32 factors; remove one first"))
    }
}

impl Accounts {
    fn enrolment(&self, user: &User, seed: &Seed) -> Enrolment {
        Enrolment {
            secret: seed.base32(),
            uri: seed.uri(&self.settings.pages.name, &user.email),
        }
    }

    /// It is no factor until it is confirmed.
    pub async fn begin_totp(&self, permit: &Permit<'_>) -> Result<Enrolment> {
        let user = permit.holder.user();
        let seed = Seed::generate();
        let pending = Pending {
            app: seed.store(&self.key, &user.id)?,
            holder: permit.holder.mark(),
            expires_at: self.core.clock.now() + PENDING_FOR,
        };
        let stored = self.edit(&user.id, |user, _| {
            permit.check(user)?;
            user.factors().require_room()?;
            user.sign_in.factors.pending = Some(pending.clone());
            Ok(())
        });
        stored.await?;
        Ok(self.enrolment(user, &seed))
    }

    /// What [`Self::begin_totp`] gave this holder.
    pub fn pending_totp(&self, holder: Holder) -> Result<Enrolment> {
        let user = holder.user();
        let pending = user.factors().pending_of(holder, self.core.clock.now())?;
        Ok(self.enrolment(user, &pending.app.open(&self.key, &user.id)?))
    }

    pub async fn confirm_totp(
        self: &Arc<Self>,
        holder: Holder<'_>,
        code: &str,
        name: &str,
        visitor: Visitor,
    ) -> Result<Added> {
        let name = self::name(name, APP)?;
        let origin = &visitor.origin;
        let confirmed = self.guess(&holder.user().id, code, origin, |user, change, code| {
            let now = self.core.clock.now();
            let mut app = user.factors().pending_of(holder, now)?.app.clone();
            if !app.spend(code, &self.key, &user.id, now)? {
                return Ok(None);
            }
            let factor = self.new_factor(&name, Kind::Totp(app));
            self.add(user, change, factor, holder, origin).map(Some)
        });
        let (user, codes) = confirmed.await?;
        Ok(self.added(holder, user, codes, Method::Code, visitor))
    }

    pub(super) fn new_factor(&self, name: &str, kind: Kind) -> Factor {
        Factor {
            id: Tag::random(),
            name: name.into(),
            created_at: self.core.clock.now(),
            used_at: None,
            kind,
        }
    }

    /// Returns new recovery codes, if the user had none.
    pub(super) fn add(
        &self,
        user: &mut User,
        change: &mut Change,
        factor: Factor,
        holder: Holder,
        origin: &Origin,
    ) -> Result<Vec<String>> {
        user.factors().require_room()?;
        if let Holder::Ticket(half) = holder {
            half.spend(user)?;
        }
        self.note_change(user, change, &format!("{} added", factor.kind()), origin);
        user.sign_in.factors.all.push(factor);
        if user.factors().recovery_codes_left() > 0 {
            return Ok(Vec::new());
        }
        Ok(self.make_recovery_codes(user))
    }

    pub(super) fn added(
        self: &Arc<Self>,
        holder: Holder,
        user: User,
        recovery_codes: Vec<String>,
        method: Method,
        visitor: Visitor,
    ) -> Added {
        self.notify(&user, notices::FACTOR_ADDED);
        let proven = match holder {
            Holder::Ticket(half) => half.finished(user, method, visitor),
            Holder::Session(me) => Proven::new(
                user,
                me.stamp,
                method.after(me.session.proof.clone()),
                visitor,
            ),
        };
        Added {
            recovery_codes,
            proven,
        }
    }

    fn note_change(&self, user: &mut User, change: &mut Change, what: &str, origin: &Origin) {
        let event = self.event(EventKind::FactorChanged, &user.id);
        change.events.push(event.reason(what).origin(origin));
        user.sign_in.factors.has_changed = true;
        user.sign_in.factors.drop_unfinished();
    }

    /// Applies `edit` for a user who has a factor, and tells them.
    async fn change<T>(
        self: &Arc<Self>,
        permit: &Permit<'_>,
        what: &str,
        notice: notices::Text<'_>,
        edit: impl Fn(&mut User, &mut Change) -> Result<T>,
    ) -> Result<T> {
        let edited = self.edit_with(&permit.holder.user().id, |user, change| {
            permit.check(user)?;
            if !user.factors().exist() {
                return Err(Reason::FailedPrecondition.because("the account has no second factor"));
            }
            self.note_change(user, change, what, &permit.origin);
            edit(user, change)
        });
        let (user, _, outcome) = edited.await?;
        self.notify(&user, notice);
        Ok(outcome)
    }

    pub async fn rename_factor(
        self: &Arc<Self>,
        permit: &Permit<'_>,
        id: &str,
        name: &str,
    ) -> Result<()> {
        let name = self::name(name, "")?;
        let renamed = self.change(permit, "renamed", notices::FACTOR_RENAMED, |user, _| {
            let at = user.factors().place_of(id)?;
            user.sign_in.factors.all[at].name.clone_from(&name);
            Ok(())
        });
        renamed.await
    }

    pub async fn remove_factor(self: &Arc<Self>, permit: &Permit<'_>, id: &str) -> Result<()> {
        let removed = self.change(
            permit,
            "removed",
            notices::FACTOR_REMOVED,
            |user, change| {
                let at = user.factors().place_of(id)?;
                let gone =
                    self.keeping_a_way_in(user, |user| user.sign_in.factors.all.remove(at))?;
                change.records.extend(gone.removal());
                user.sign_in.familiar.distrust();
                if user.factors().exist() {
                    return Ok(());
                }
                user.sign_in.factors.recovery_codes.clear();
                if self.settings.second_factor.is_required_of(user) {
                    let problem = "this account must have a second factor; add another first";
                    return Err(Reason::FailedPrecondition.because(problem));
                }
                Ok(())
            },
        );
        removed.await
    }

    pub async fn renew_recovery_codes(
        self: &Arc<Self>,
        permit: &Permit<'_>,
    ) -> Result<Vec<String>> {
        let renew = |user: &mut User, _: &mut Change| Ok(self.make_recovery_codes(user));
        self.change(
            permit,
            "new recovery codes",
            notices::RECOVERY_CODES_MADE,
            renew,
        )
        .await
    }

    /// An admin's. It ends the user's sessions, since a thief may have what was lost.
    pub async fn reset_factors(
        self: &Arc<Self>,
        caller: &Client,
        id: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        let reset = self.edit(id, |user, change| {
            change
                .records
                .extend(user.factors().all.iter().filter_map(Factor::removal));
            let event = self
                .event(EventKind::FactorsReset, id)
                .reason(&notice.reason);
            change
                .events
                .push(event.detail(format!("{} removed", user.factors().all.len())));
            user.sign_in.factors = Factors {
                has_changed: true,
                ..Factors::default()
            };
            user.sign_in.familiar.distrust();
            self.sign_out(user, change);
            Ok(())
        });
        let (user, revision) = reset.await?;
        self.notify(&user, notices::FACTORS_RESET);
        let done = "reset a user's factors";
        let confirmations = &self.core.confirmations;
        confirmations
            .announce(caller, done, &self.settings.realm, revision, notice)
            .await
    }

    /// Returns whether it took any. Factors that are here already stay the only ones.
    pub(crate) fn import_apps(&self, user: &mut User, secrets: &[String]) -> Result<bool> {
        if user.factors().exist() || user.factors().has_changed {
            return Ok(false);
        }
        for secret in secrets {
            user.sign_in.factors.drop_unfinished();
            user.factors().require_room()?;
            let app = Seed::parse(secret)?.store(&self.key, &user.id)?;
            user.sign_in
                .factors
                .all
                .push(self.new_factor(APP, Kind::Totp(app)));
        }
        Ok(!secrets.is_empty())
    }

    /// As URIs, for an export.
    pub fn export_apps(&self, user: &User) -> Result<Vec<String>> {
        let mut uris = Vec::new();
        for factor in &user.factors().all {
            if let Kind::Totp(app) = &factor.kind {
                uris.push(self.enrolment(user, &app.open(&self.key, &user.id)?).uri);
            }
        }
        Ok(uris)
    }
}
