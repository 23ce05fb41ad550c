//! Organizations and their members. A role is in the user's record; a second record lets members be listed.

use super::{Accounts, User, user};
use crate::domain::{Notice, Result, Revoked, retrying};
use crate::model::{Client, EventKind};
use crate::store::{self, Change, RecordWrite};
use countersign_shared::{clock::Time, reason::Reason};
use serde::{Deserialize, Serialize};

const ORGANIZATIONS: &str = "organization/";
const MOST_MEMBERSHIPS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub struct Organization {
    pub id: String,
    pub name: String,
    pub created_at: Time,
}

fn key(id: &str) -> String {
    format!("{ORGANIZATIONS}{id}")
}

pub fn member_key(organization: &str, user: &str) -> String {
    format!("member/{organization}/{user}")
}

impl Accounts {
    async fn organization(&self, id: &str) -> Result<store::Record> {
        self.core.store.record(&key(id)).await?.ok_or_else(|| Reason::NotFound.because("there is no such organization"))
    }

    pub async fn create_organization(&self, id: Option<String>, name: &str) -> Result<Organization> {
        let new = Organization {
            id: id.unwrap_or_else(user::new_id),
            name: user::name(name)?,
            created_at: self.core.clock.now(),
        };
        let records = vec![RecordWrite { expects: Some(0), ..RecordWrite::put(key(&new.id), &new) }];
        let events = vec![self.event(EventKind::OrganizationCreated, "").target(&new.id).detail(&new.name)];
        match self.core.store.commit(Change { records, events, ..Change::default() }).await {
            Err(store::Error::Conflict) => Err(Reason::AlreadyExists.because("an organization with this id exists")),
            outcome => Ok(outcome.map(|_| new)?),
        }
    }

    pub async fn list_organizations(&self, after: &str, size: usize) -> Result<(Vec<Organization>, String)> {
        let (records, next) = self.page(ORGANIZATIONS, after, size).await?;
        Ok((records.iter().map(store::Record::parse).collect::<store::Result<_>>()?, next))
    }

    pub async fn list_members(&self, organization: &str, after: &str, size: usize) -> Result<(Vec<User>, String)> {
        self.organization(organization).await?;
        let ((records, next), mut members) = (self.page(&member_key(organization, ""), after, size).await?, Vec::new());
        for record in records {
            members.extend(self.by_id(&record.parse::<String>()?).await?.map(|stored| stored.user));
        }
        Ok((members, next))
    }

    /// An empty role means the lowest.
    pub async fn set_member(
        &self,
        caller: &Client,
        organization: &str,
        id: &str,
        role: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        let roles = &self.settings.roles;
        let rank = |role: &str| roles.iter().position(|known| known == role);
        let unknown = || Reason::InvalidArgument.because(format!("role must be one of {}", roles.join(", ")));
        let new = if role.is_empty() { 0 } else { rank(role).ok_or_else(unknown)? };
        let joined = self.core.turns.retrying(self.target(organization), || async {
            let (found, mut change) = (self.organization(organization).await?, Change::default());
            let super::Stored { mut user, version } = self.by_id(id).await?.ok_or_else(super::no_such_user)?;
            // A role that is no longer configured may have been anything.
            if user
                .roles
                .insert(organization.into(), roles[new].clone())
                .is_some_and(|old| rank(&old).is_none_or(|old| old > new))
            {
                self.sign_out(&user, &mut change);
            }
            if user.roles.len() > MOST_MEMBERSHIPS {
                return Err(
                    Reason::FailedPrecondition.because("the user is in 1,000 organizations, which is the limit")
                );
            }
            let set = self.event(EventKind::MemberSet, id).target(organization).reason(&notice.reason);
            change.events.push(set.detail(&roles[new]));
            change.records = vec![
                RecordWrite { expects: Some(version), ..RecordWrite::put(user::key(id), &user) },
                RecordWrite::put(member_key(organization, id), &id),
                // Written again, so that this and the organization's deletion cannot both succeed.
                RecordWrite { expects: Some(found.version), body: Some(found.body), ..RecordWrite::delete(found.key) },
            ];
            Ok(self.core.store.commit(change).await?)
        });
        self.core.announce(caller, "set a member's role", &self.settings.realm, joined.await?, notice).await
    }

    /// It is no error if the user is not a member, so that a retry can keep waiting.
    pub async fn remove_member(
        &self,
        caller: &Client,
        organization: &str,
        id: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        self.organization(organization).await?;
        let revision = self.expel(organization, id, &notice.reason).await?;
        self.core.announce(caller, "removed a member", &self.settings.realm, revision, notice).await
    }

    async fn expel(&self, organization: &str, id: &str, reason: &str) -> Result<u64> {
        let expelled = self.edit(id, |user, change| {
            change.records.push(RecordWrite::delete(member_key(organization, id)));
            if user.roles.remove(organization).is_some() {
                change.events.push(self.event(EventKind::MemberRemoved, id).target(organization).reason(reason));
                self.sign_out(user, change);
            }
            Ok(())
        });
        Ok(expelled.await?.1)
    }

    pub async fn delete_organization(&self, caller: &Client, id: &str, notice: &Notice) -> Result<Revoked> {
        let revision = retrying(|| async {
            let version = self.organization(id).await?.version;
            loop {
                let (members, _) = self.list_members(id, "", 256).await?;
                if members.is_empty() {
                    break;
                }
                let expelled =
                    members.iter().map(|member| self.expel(id, &member.id, "the organization is being deleted"));
                futures_util::future::try_join_all(expelled).await?;
            }
            let records = vec![RecordWrite { expects: Some(version), ..RecordWrite::delete(key(id)) }];
            let events = vec![self.event(EventKind::OrganizationDeleted, "").target(id).reason(&notice.reason)];
            Ok(self.core.store.commit(Change { records, events, ..Change::default() }).await?)
        });
        self.core.announce(caller, "deleted an organization", &self.settings.realm, revision.await?, notice).await
    }
}
