//! Which account an identity signs in to. A record says so, and the user's row lists it.

use super::{Person, Upstream};
use crate::proven::{Method, Proven, Visitor};
use crate::{Accounts, Permit, User, mail::Kind, notices, user};
use countersign_core::model::{Digest, EventKind, Origin};
use countersign_core::store::{Change, RecordWrite};
use countersign_core::{Result, charge, rate_limit::ip_key};
use countersign_shared::{clock::Time, reason::Reason};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const MOST_IDENTITIES: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    /// Its name in the configuration when it was linked.
    pub provider: String,
    /// The address that it had there.
    pub email: String,
    is_verified: bool,
    pub linked_at: Time,
    key: Digest,
}

fn record_key(key: Digest) -> String {
    format!("identity/{}", hex::encode(key.0))
}

impl Identity {
    pub fn id(&self) -> String {
        hex::encode(self.key.0)
    }

    pub(crate) fn removal(&self) -> RecordWrite {
        RecordWrite::delete(record_key(self.key))
    }
}

impl Accounts {
    /// Adds it to the user. Returns the record to write with them.
    fn attach(&self, user: &mut User, provider: &Upstream, person: &Person) -> RecordWrite {
        user.sign_in.identities.push(Identity {
            provider: provider.name.clone(),
            email: person.email.clone().unwrap_or_default(),
            is_verified: person.is_verified,
            linked_at: self.core.clock.now(),
            key: person.key,
        });
        RecordWrite::put(record_key(person.key), &user.id).expecting(0)
    }

    async fn owner_of(&self, person: &Person) -> Result<Option<User>> {
        let Some(record) = self.core.store.record(&record_key(person.key)).await? else {
            return Ok(None);
        };
        let has_it = |user: &User| {
            user.sign_in
                .identities
                .iter()
                .any(|it| it.key == person.key)
        };
        Ok(self.user(&record.parse::<String>()?).await?.filter(has_it))
    }

    pub(super) async fn prove_by_identity(
        self: &Arc<Self>,
        provider: &Upstream,
        person: Person,
        visitor: Visitor,
    ) -> Result<Proven> {
        let stamp = self.stamp().await?;
        let mut user = match self.owner_of(&person).await? {
            Some(user) => user,
            None => self.create_for(provider, &person, &visitor).await?,
        };
        if !user.email_verified && user.sign_in.last_browser != visitor.browser {
            let noted = self.edit(&user.id, |user, _| {
                user.sign_in.last_browser = visitor.browser;
                Ok(())
            });
            (user, _) = noted.await?;
        }
        let now = self.core.clock.now();
        let proof = Method::Provider.alone(person.auth_time.unwrap_or(now).min(now));
        let proven = Proven::new(user, stamp, proof, visitor);
        self.require_verified(&proven)?;
        self.unless_it_needs_more(proven).await
    }

    async fn create_for(
        self: &Arc<Self>,
        provider: &Upstream,
        person: &Person,
        visitor: &Visitor,
    ) -> Result<User> {
        let title = &provider.title;
        let advice = format!("sign in another way, and link {title} on your account page");
        if !provider
            .settings
            .create_accounts
            .unwrap_or(self.settings.open_registration)
        {
            return Err(Reason::Forbidden.because(format!(
                "no account is linked to that {title} account; {advice}"
            )));
        }
        let Some(email) = &person.email else {
            return Err(Reason::Forbidden.because(format!(
                "{title} gave us no email address to make an account with"
            )));
        };
        let limiter = &self.core.limiter;
        let from = visitor.origin.ip.map(ip_key);
        let charge = from.and_then(|from| charge!(limiter, registrations_per_address, from));
        limiter.take(&[charge]).await?;

        let name = user::name(&person.name).unwrap_or_default();
        let mut user = self.new_user(email, None, &name).await?;
        user.email_verified = person.is_verified;
        user.sign_in.last_browser = visitor.browser;
        let record = self.attach(&mut user, provider, person);
        let how = format!("by the provider {}", provider.name);
        if let Err(refusal) = self
            .insert(&user, vec![record], &how, &visitor.origin)
            .await
        {
            if refusal.reason != Reason::UserExists {
                return Err(refusal);
            }
            // Another tab may have come first.
            let taken = format!(
                "an account with that address exists; reset its password if need be, {advice}"
            );
            return self
                .owner_of(person)
                .await?
                .ok_or_else(|| Reason::UserExists.because(taken));
        }
        if !user.email_verified && self.mailer.is_some() {
            // The account stands even if the mail cannot be queued; the user can ask for another.
            let _ = self
                .mail_link(Kind::Verification, &user.email, &visitor.origin)
                .await;
        }
        Ok(user)
    }

    pub(super) async fn link(
        self: &Arc<Self>,
        permit: &Permit<'_>,
        provider: &Upstream,
        person: &Person,
    ) -> Result<()> {
        let id = &permit.holder.user().id;
        match self.owner_of(person).await? {
            Some(owner) if owner.id == *id => return Ok(()),
            Some(_) => {
                let problem = format!(
                    "that {} account is linked to another account here",
                    provider.title
                );
                return Err(Reason::AlreadyExists.because(problem));
            }
            None => {}
        }
        let linked = self.edit(id, |user, change| {
            permit.check(user)?;
            if user.sign_in.identities.len() >= MOST_IDENTITIES {
                return Err(Reason::FailedPrecondition
                    .because("an account may have 16 links; remove one first"));
            }
            change.records.push(self.attach(user, provider, person));
            let event = self
                .event(EventKind::IdentityLinked, id)
                .target(&provider.name);
            change.events.push(event.origin(&permit.origin));
            Ok(())
        });
        self.notify(&linked.await?.0, notices::LINKED);
        Ok(())
    }

    pub async fn unlink(self: &Arc<Self>, permit: &Permit<'_>, id: &str) -> Result<()> {
        let unlinked = self.edit(&permit.holder.user().id, |user, change| {
            permit.check(user)?;
            let found = user.sign_in.identities.iter().position(|it| it.id() == id);
            let at =
                found.ok_or_else(|| Reason::NotFound.because("the account has no such link"))?;
            let gone = self.keeping_a_way_in(user, |user| user.sign_in.identities.remove(at))?;
            self.detach(user, &gone, "by the user", &permit.origin, change);
            Ok(())
        });
        self.notify(&unlinked.await?.0, notices::UNLINKED);
        Ok(())
    }

    /// For a reset of the password: whoever had the account before must not get in without the new
    /// one. Factors stay, or a mailbox would be a way round them.
    pub(crate) fn take_back(&self, user: &mut User, origin: &Origin, change: &mut Change) {
        user.sign_in.factors.doubt_passkeys();
        for identity in std::mem::take(&mut user.sign_in.identities) {
            if identity.is_verified && identity.email == user.email {
                user.sign_in.identities.push(identity);
            } else {
                self.detach(user, &identity, "by a password reset", origin, change);
            }
        }
    }

    /// For an identity that has been taken off the user's list.
    fn detach(
        &self,
        user: &mut User,
        gone: &Identity,
        how: &str,
        origin: &Origin,
        change: &mut Change,
    ) {
        change.records.push(gone.removal());
        let event = self
            .event(EventKind::IdentityUnlinked, &user.id)
            .target(&gone.provider);
        change.events.push(event.reason(how).origin(origin));
        user.sign_in.factors.drop_unfinished();
    }

    fn has_a_way_in(&self, user: &User) -> bool {
        let mut identities = user.sign_in.identities.iter();
        !user.password_hash.is_empty()
            || (self.has_passkeys() && user.factors().has_passkey_that_works_alone())
            || identities.any(|it| self.provider(&it.provider).is_ok())
    }

    /// Refuses a removal that takes the last one.
    pub(crate) fn keeping_a_way_in<T>(
        &self,
        user: &mut User,
        remove: impl FnOnce(&mut User) -> T,
    ) -> Result<T> {
        let had_one = self.has_a_way_in(user);
        let removed = remove(user);
        if had_one && !self.has_a_way_in(user) {
            return Err(Reason::FailedPrecondition
                .because("that is your last way to sign in; add another first"));
        }
        Ok(removed)
    }
}
