//! Where a user is signed in, and to what.

use crate::{Application, Provider, application::is_grant};
use countersign_accounts::SignedIn;
use countersign_core::{Result, model::Session};
use countersign_shared::clock::Time;
use futures_util::future::try_join_all;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// Of a thousand sessions each.
const MOST_PAGES: usize = 10;

pub struct Overview {
    /// The one that is asking comes first, and then the most recently used.
    pub devices: Vec<Device>,
    pub applications: Vec<Access>,
}

/// A browser with the applications that were signed in to through it, or another session.
pub struct Device {
    pub session: Session,
    pub used_at: Time,
    /// The titles of its applications, and when each was last used.
    pub applications: BTreeMap<String, Time>,
}

/// What one application has of the user.
pub struct Access {
    pub application: Application,
    pub scopes: BTreeSet<String>,
    pub used_at: Time,
}

impl Provider {
    pub async fn overview(&self, me: &SignedIn) -> Result<Overview> {
        let sessions = self.sessions_of(me).await?;
        let applications = self.accesses(me, &sessions).await?;
        let mut devices = group(&sessions, &applications);
        devices.sort_by_key(|device| (device.session.id != me.session.id, Reverse(device.used_at)));
        Ok(Overview {
            devices,
            applications,
        })
    }

    async fn sessions_of(&self, me: &SignedIn) -> Result<Vec<Session>> {
        let mut all = Vec::new();
        let mut after = None;
        for _ in 0..MOST_PAGES {
            let (page, next) = self.accounts.sessions(me, after).await?;
            all.extend(page);
            after = next;
            if after.is_none() {
                break;
            }
        }
        Ok(all)
    }

    async fn accesses(&self, me: &SignedIn, sessions: &[Session]) -> Result<Vec<Access>> {
        let consents = self.consents_of(&me.user).await?;
        let grants = sessions.iter().filter(|session| is_grant(session));
        let mut names: BTreeSet<_> = grants.map(|session| &session.client_id).collect();
        names.extend(consents.iter().map(|consent| &consent.application));
        let found = try_join_all(names.into_iter().map(|name| self.application(name))).await?;

        let mut accesses = Vec::new();
        for application in found.into_iter().flatten() {
            let mut scopes = BTreeSet::new();
            let mut used_at = None;
            for session in sessions.iter().filter(|one| application.owns(one)) {
                scopes.extend(session.scopes.iter().cloned());
                used_at = used_at.max(Some(session.refreshed_at));
            }
            for consent in consents.iter().filter(|one| one.is_to(&application)) {
                scopes.extend(consent.scopes.iter().cloned());
                used_at = used_at.max(Some(consent.given_at));
            }
            if let Some(used_at) = used_at {
                accesses.push(Access {
                    application,
                    scopes,
                    used_at,
                });
            }
        }
        Ok(accesses)
    }
}

/// `sessions` are in order of age, so a browser comes before what was begun from it.
fn group(sessions: &[Session], accesses: &[Access]) -> Vec<Device> {
    let mut devices = HashMap::new();
    for session in sessions {
        let parent = session.parent.filter(|id| devices.contains_key(id));
        let device = devices
            .entry(parent.unwrap_or(session.id))
            .or_insert_with(|| Device {
                session: session.clone(),
                used_at: session.refreshed_at,
                applications: BTreeMap::new(),
            });
        device.used_at = device.used_at.max(session.refreshed_at);
        let mut applications = accesses.iter().map(|access| &access.application);
        if let Some(application) = applications.find(|one| one.owns(session)) {
            let title = application.title().to_owned();
            let used_at = device.applications.entry(title).or_default();
            *used_at = session.refreshed_at.max(*used_at);
        }
    }
    devices.into_values().collect()
}
