//! What users have let third parties have.

use crate::{Application, Offer, Provider};
use countersign_accounts::{SignedIn, User};
use countersign_core::Result;
use countersign_core::model::{EventKind, Origin};
use countersign_core::store::{Change, RecordWrite};
use countersign_shared::{clock::Time, ids::Tag};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, time::Duration};

const LIFE: Duration = Duration::from_secs(365 * 86_400);
/// Longer than any approval waits to be redeemed.
const REMOVAL_KEPT: Duration = Duration::from_secs(3600);
const MOST_LISTED: usize = 1000;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Consent {
    pub application: String,
    application_id: Tag,
    /// An import may give a deleted user's id to another.
    user_created_at: Time,
    pub scopes: BTreeSet<String>,
    audience: BTreeSet<String>,
    organizations: BTreeSet<String>,
    pub given_at: Time,
}

impl Consent {
    pub fn covers(&self, offer: &Offer) -> bool {
        offer.scopes.iter().all(|scope| self.scopes.contains(scope))
            && offer
                .audience
                .iter()
                .all(|name| self.audience.contains(name))
            && self.organizations.contains(&offer.organization)
    }

    pub fn is_to(&self, application: &Application) -> bool {
        self.application_id == application.id
    }

    fn stands(&self, user: &User, now: Time) -> bool {
        self.user_created_at == user.created_at && now < self.given_at + LIFE
    }
}

impl Provider {
    fn consents_key(&self, user: &User) -> String {
        format!("consent/{}/", hex::encode(self.accounts.target(&user.id).0))
    }

    fn consent_key(&self, application: &Application, user: &User) -> String {
        format!("{}{}", self.consents_key(user), application.id)
    }

    pub(crate) async fn consent(
        &self,
        application: &Application,
        user: &User,
    ) -> Result<Option<Consent>> {
        let stored = self.read(&self.consent_key(application, user)).await?;
        let consent: Option<Consent> = stored.map(|stored| stored.value);
        Ok(consent.filter(|consent| consent.stands(user, self.core.clock.now())))
    }

    pub(crate) async fn consents_of(&self, user: &User) -> Result<Vec<Consent>> {
        let prefix = self.consents_key(user);
        let mut all = Vec::new();
        for record in self.core.store.records(&prefix, "", MOST_LISTED).await? {
            all.push(record.parse::<Consent>()?);
        }
        all.retain(|consent| consent.stands(user, self.core.clock.now()));
        Ok(all)
    }

    /// Adds to what the user has given before. Of two at once one is lost, and is asked for again.
    pub(crate) async fn give_consent(
        &self,
        application: &Application,
        me: &SignedIn,
        offer: &Offer,
        origin: &Origin,
    ) -> Result<()> {
        if !application.registration.is_third_party {
            return Ok(());
        }
        let earlier = self.consent(application, &me.user).await?;
        let mut consent = Consent {
            application: application.name.clone(),
            application_id: application.id,
            user_created_at: me.user.created_at,
            given_at: self.core.clock.now(),
            ..earlier.unwrap_or_default()
        };
        consent.scopes.extend(offer.scopes.iter().cloned());
        consent.audience.extend(offer.audience.iter().cloned());
        consent.organizations.insert(offer.organization.clone());
        let write = RecordWrite::put(self.consent_key(application, &me.user), &consent);
        let event = self
            .accounts
            .event(EventKind::ConsentGiven, &me.user.id)
            .target(&application.name)
            .origin(origin)
            .detail(offer.scopes.join(" "));
        let change = Change {
            records: vec![write.until(consent.given_at + LIFE)],
            events: vec![event],
            ..Change::default()
        };
        self.core.store.commit(change).await?;
        Ok(())
    }

    fn removal_key(&self, application: &Application, user: &User) -> String {
        format!("removed-{}", self.consent_key(application, user))
    }

    /// Changes with each removal of the application by the user. `None` if none is recent.
    pub(crate) async fn removal(
        &self,
        application: &Application,
        user: &User,
    ) -> Result<Option<u64>> {
        let key = self.removal_key(application, user);
        let record = self.core.store.record(&key).await?;
        Ok(record.map(|record| record.version))
    }

    /// Forgets the user's consent to an application, and ends their sessions and codes with it.
    pub async fn withdraw(&self, me: &SignedIn, name: &str, origin: &Origin) -> Result<()> {
        let Some(application) = self.application(name).await? else {
            return Ok(());
        };
        let key = self.consent_key(&application, &me.user);
        let removal = RecordWrite::put(self.removal_key(&application, &me.user), &());
        let until = self.core.clock.now() + REMOVAL_KEPT;
        let mut change = Change {
            records: vec![RecordWrite::delete(key), removal.until(until)],
            ..Change::default()
        };
        let event = self
            .accounts
            .event(EventKind::ConsentWithdrawn, &me.user.id);
        if self
            .core
            .tokens
            .may_record(me.session.id, &event.kind)
            .await
        {
            change.events.push(event.target(name).origin(origin));
        }
        self.core.store.commit(change).await?;
        let subject = self.accounts.target(&me.user.id);
        let reason = "the user removed its application";
        let sessions = &self.core.sessions;
        let ended = sessions.end_where(subject, |session| application.owns(session), reason);
        self.accounts.settle(reason, ended.await?).await;
        Ok(())
    }
}
