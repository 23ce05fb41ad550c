//! The sessions that a login ends, by a limit or a device rule.

use super::Tokens;
use crate::Result;
use crate::audit::caller::event;
use crate::config::{MOST_SESSIONS, Profile};
use crate::model::{EventKind, Group, Session};
use crate::rules::admission;
use crate::sessions::is_cut_off;
use crate::store::{self, Change, SessionWrite};
use std::collections::BTreeMap;

/// The most members of a group that one attempt reads.
const GROUP_PAGE: usize = 2 * MOST_SESSIONS;

/// The groups that bear on a new session, each with a page of its members.
pub(super) type Rivals = Vec<(Group, Vec<Session>)>;

impl Tokens {
    pub(super) async fn read_rivals(&self, new: &Session, profile: &Profile) -> Result<Rivals> {
        let groups = admission::groups(new, profile);
        let pages = self.sessions.groups(&groups, GROUP_PAGE).await?;
        Ok(groups.into_iter().zip(pages).collect())
    }

    /// Adds to `change` the sessions that must go, and the facts that the decision rests on.
    pub(super) async fn make_room(
        &self,
        new: &Session,
        rivals: Rivals,
        profile: &Profile,
        replace_existing: bool,
        change: &mut Change,
    ) -> Result<()> {
        let mut members = BTreeMap::new();
        let mut is_whole = true;
        for (group, page) in rivals {
            is_whole &= page.len() < GROUP_PAGE;
            change
                .groups
                .push((group, page.iter().map(|session| session.id).collect()));
            members.extend(page.into_iter().map(|session| (session.id, session)));
        }
        members.retain(|id, _| !new.displaced.contains(id));
        let (live, dead) = self
            .sessions
            .split_live(members.into_values().collect(), new.created_at)
            .await?;
        let displaced = admission::displaced(new, live, profile, replace_existing)?;

        // A login that was signed out while it ran must not end one that came after. It starts
        // again, stamped anew.
        if displaced.iter().any(|old| old.stamp > new.stamp)
            && new.is_revoked(&self.store.marks(&new.targets()).await?)
        {
            return Err(store::Error::Conflict.into());
        }

        // A group too large to read, as after a limit was lowered, is first cut down in steps of
        // its own.
        let mut step = Change::default();
        let planned = if is_whole { change } else { &mut step };
        if is_whole || dead.is_empty() {
            for old in displaced {
                let reason = format!("to make room for session {} of {}", new.id, new.subject);
                planned.events.push(
                    event(EventKind::Displacement, &old.realm)
                        .session(&old)
                        .origin(&new.origin)
                        .reason(reason),
                );
                planned.end_session(old);
            }
        }
        let snapshot = self.replica.snapshot();
        let head = self.replica.last_head();
        for old in dead {
            if is_cut_off(&old, &snapshot, &head) {
                // With its row gone, nothing would find it to end its access tokens.
                planned.end_session(old);
            } else {
                planned.sessions.push(SessionWrite::Discard(old));
            }
        }
        if is_whole {
            return Ok(());
        }
        self.sessions.apply(step).await?;
        Err(store::Error::Conflict.into())
    }
}
