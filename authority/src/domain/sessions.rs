//! Who is signed in.

use super::{Core, Result};
use crate::model::{Group, Session};
use crate::rules::refresh;
use countersign_shared::{clock::Time, ids::SessionId};

impl Core {
    /// A page of the group's live sessions, and where the next page starts. The group names a realm of the caller's.
    pub async fn list_sessions(
        &self,
        group: &Group,
        after: Option<SessionId>,
        size: usize,
    ) -> Result<(Vec<Session>, Option<SessionId>)> {
        // Dead rows are skipped in bulk, so that a subject who was signed out everywhere does not get empty pages.
        let read = size.max(1000) + 1;
        let stored = self.sessions.group(group, after, read).await?;
        let last_read = stored.last().map(|session| session.id).filter(|_| stored.len() == read);
        let (mut live, _) = self.split_live(stored, self.clock.now()).await?;
        if live.len() <= size {
            return Ok((live, last_read));
        }
        live.truncate(size);
        let next = live.last().map(|session| session.id);
        Ok((live, next))
    }

    /// The sessions that could still be refreshed, and the rest.
    pub(super) async fn split_live(&self, sessions: Vec<Session>, now: Time) -> Result<(Vec<Session>, Vec<Session>)> {
        let mut targets: Vec<_> = sessions.iter().flat_map(Session::targets).collect();
        targets.sort_unstable();
        targets.dedup();
        let marks = self.store.marks(&targets).await?;
        let unexpired = |session: &Session| match self.config.profiles.get(&session.profile) {
            Some(profile) => refresh::check_unexpired(session, profile, now).is_ok(),
            // Another replica may have the profile.
            None => now < session.expires_at,
        };
        Ok(sessions.into_iter().partition(|session| unexpired(session) && !session.is_revoked(&marks)))
    }
}
