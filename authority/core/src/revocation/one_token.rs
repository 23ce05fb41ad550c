//! Revoking one access token, and undoing that. A record beside the entry says who revoked it.

use super::Revocations;
use crate::Result;
use crate::audit::caller::event;
use crate::model::{Client, Event, EventKind, Imposer, NewEntry, TokensEnd};
use crate::sidecars::{Notice, Revoked};
use crate::store::{Change, RecordWrite};
use countersign_shared::{clock::Time, ids::TokenId, reason::Reason, revocation::Target};

fn record(token: Target) -> String {
    format!("revoked/{}", hex::encode(token.0))
}

/// A token's revocation as it is stored.
struct Stored {
    /// The entry's revision and who is behind it, if the token is revoked.
    in_force: Option<(u64, Imposer)>,
    version: u64,
}

impl Revocations {
    async fn revocation(&self, token: Target) -> Result<Stored> {
        // First, so that a revocation that comes between the two reads makes the next write
        // conflict.
        let stored = self.store.record(&record(token)).await?;
        let by = stored
            .as_ref()
            .map(|stored| stored.parse())
            .transpose()?
            .unwrap_or_default();
        let in_force = self
            .store
            .marks(&[token])
            .await?
            .get(&token)
            .map(|mark| (mark.revision, by));
        Ok(Stored {
            in_force,
            version: stored.map_or(0, |stored| stored.version),
        })
    }

    /// Returns a revision that covers it.
    pub(super) async fn revoke_token(
        &self,
        caller: &Client,
        entry: NewEntry,
        event: Event,
    ) -> Result<u64> {
        let target = entry.target;
        let entry = self.fit_to_realm(&event.realm, entry).await?;
        let attempt = || async {
            let Stored { in_force, version } = self.revocation(target).await?;
            let mut by = Imposer::of(caller);
            if let Some((revision, earlier)) = in_force {
                by = earlier.clone().and(by);
                // Another issuer may use an id again, so its entry is always renewed.
                if by == earlier && self.config.issuer(&event.realm).is_none() {
                    return Ok(self.store.covering(revision).await?);
                }
            }
            let put = RecordWrite::put(record(target), &by);
            let records = vec![RecordWrite {
                expects: Some(version),
                expires_at: self.end_of(&entry),
                ..put
            }];
            let entries = vec![entry.clone()];
            let events = vec![event.clone()];
            Ok(self
                .store
                .commit(Change {
                    entries,
                    records,
                    events,
                    ..Change::default()
                })
                .await?)
        };
        self.locks.retrying(target, attempt).await
    }

    /// When the token has probably expired. If the entry lasts longer, lifting it then takes
    /// [`Imposer::default`].
    fn end_of(&self, entry: &NewEntry) -> Time {
        let longest = self
            .config
            .profiles
            .values()
            .map(|profile| profile.access_ttl)
            .max()
            .unwrap_or_default();
        match entry.tokens_end {
            TokensEnd::At(expires) => expires + self.config.clock_leeway,
            TokensEnd::After(_) | TokensEnd::Unknown => {
                self.clock.now() + longest + self.config.clock_leeway
            }
        }
    }

    pub async fn reinstate(
        &self,
        caller: &Client,
        realm: &str,
        id: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        caller.require_realm(realm)?;
        let target = self.token_target(realm, id)?;
        let attempt = || async {
            let Stored { in_force, version } = self.revocation(target).await?;
            if let Some((_, by)) = in_force {
                by.require_of(caller, "the token was revoked")?;
            }
            let entries = vec![
                self.fit_to_realm(realm, NewEntry::reinstate(target))
                    .await?,
            ];
            let records = vec![RecordWrite {
                expects: Some(version),
                ..RecordWrite::delete(record(target))
            }];
            let events = vec![
                event(EventKind::Reinstatement, realm)
                    .target(id)
                    .reason(&notice.reason),
            ];
            Ok(self
                .store
                .commit(Change {
                    entries,
                    records,
                    events,
                    ..Change::default()
                })
                .await?)
        };
        let revision = self.locks.retrying(target, attempt).await?;
        self.confirmations
            .announce(caller, "reinstated a token", realm, revision, notice)
            .await
    }

    /// A foreign token's id may be anything. One of ours has a form, so a mistake in it can be
    /// caught.
    pub(super) fn token_target(&self, realm: &str, id: &str) -> Result<Target> {
        if self.config.issuer(realm).is_some() {
            return Ok(Target::token(realm, id));
        }
        let id: TokenId = id
            .parse()
            .map_err(|problem| Reason::InvalidArgument.because(format!("token_id {problem}")))?;
        Ok(Target::token(realm, &id.to_string()))
    }
}
