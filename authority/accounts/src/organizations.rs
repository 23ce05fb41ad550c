//! Organizations and their members.

use super::{Accounts, Organization, Stored, User, no_such_user, tables, user};
use countersign_core::Result;
use countersign_core::model::{Client, EventKind};
use countersign_core::sidecars::{Notice, Revoked};
use countersign_core::store::{self, Change, retrying};
use countersign_shared::reason::Reason;

const MOST_MEMBERSHIPS: usize = 1000;

impl Accounts {
    /// With its version.
    async fn organization(&self, id: &str) -> Result<(Organization, u64)> {
        let found = self.tables.organization(id).await?;
        found.ok_or_else(|| Reason::NotFound.because("there is no such organization"))
    }

    /// The user's organizations, in order of name.
    pub async fn organizations_of(&self, user: &User) -> Result<Vec<Organization>> {
        let reads = user.roles.keys().map(|id| self.tables.organization(id));
        let found = futures_util::future::try_join_all(reads).await?;
        let mut all: Vec<_> = found.into_iter().flatten().map(|(one, _)| one).collect();
        all.sort_by_cached_key(|one| one.label().to_lowercase());
        Ok(all)
    }

    pub async fn create_organization(
        &self,
        id: Option<String>,
        name: &str,
    ) -> Result<Organization> {
        let new = Organization {
            id: id.unwrap_or_else(user::new_id),
            name: user::name(name)?,
            created_at: self.core.clock.now(),
        };
        let rows = vec![tables::put_organization(&new).expecting(0)];
        let events = vec![
            self.event(EventKind::OrganizationCreated, "")
                .target(&new.id)
                .detail(&new.name),
        ];
        match self
            .core
            .store
            .commit(Change {
                rows,
                events,
                ..Change::default()
            })
            .await
        {
            Err(store::Error::Conflict) => {
                Err(Reason::AlreadyExists.because("an organization with this id exists"))
            }
            outcome => Ok(outcome.map(|_| new)?),
        }
    }

    pub async fn list_organizations(
        &self,
        after: &str,
        size: usize,
    ) -> Result<(Vec<Organization>, String)> {
        let mut organizations = self.tables.organizations_after(after, size + 1).await?;
        let next = tables::cut_to_page(&mut organizations, size, |organization| &organization.id);
        Ok((organizations, next))
    }

    pub async fn list_members(
        &self,
        organization: &str,
        after: &str,
        size: usize,
    ) -> Result<(Vec<User>, String)> {
        self.organization(organization).await?;
        let mut members = self
            .tables
            .members_after(organization, after, size + 1)
            .await?;
        let next = tables::cut_to_page(&mut members, size, |member| &member.id);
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
        let unknown =
            || Reason::InvalidArgument.because(format!("role must be one of {}", roles.join(", ")));
        let new = if role.is_empty() {
            0
        } else {
            rank(role).ok_or_else(unknown)?
        };
        let joined = self.locks.retrying(self.target(organization), || async {
            let (found, found_version) = self.organization(organization).await?;
            let Stored { mut user, version } = self.by_id(id).await?.ok_or_else(no_such_user)?;
            let mut change = Change::default();
            let old_role = user.roles.insert(organization.into(), roles[new].clone());
            // A role that is no longer configured may have been anything.
            if old_role.is_some_and(|old| rank(&old).is_none_or(|old| old > new)) {
                self.sign_out(&user, &mut change);
            }
            if user.roles.len() > MOST_MEMBERSHIPS {
                return Err(Reason::FailedPrecondition
                    .because("the user is in 1,000 organizations, which is the limit"));
            }
            let set = self
                .event(EventKind::MemberSet, id)
                .target(organization)
                .reason(&notice.reason);
            change.events.push(set.detail(&roles[new]));
            change.rows = vec![
                tables::put_user(&user).expecting(version),
                tables::put_membership(organization, id, &roles[new]),
                // Written again, so that this and the organization's deletion cannot both succeed.
                tables::put_organization(&found).expecting(found_version),
            ];
            Ok(self.core.store.commit(change).await?)
        });
        self.core
            .confirmations
            .announce(
                caller,
                "set a member's role",
                &self.settings.realm,
                joined.await?,
                notice,
            )
            .await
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
        self.core
            .confirmations
            .announce(
                caller,
                "removed a member",
                &self.settings.realm,
                revision,
                notice,
            )
            .await
    }

    async fn expel(&self, organization: &str, id: &str, reason: &str) -> Result<u64> {
        let expelled = self.edit(id, |user, change| {
            change
                .rows
                .push(tables::delete_membership(organization, id));
            if user.roles.remove(organization).is_some() {
                change.events.push(
                    self.event(EventKind::MemberRemoved, id)
                        .target(organization)
                        .reason(reason),
                );
                self.sign_out(user, change);
            }
            Ok(())
        });
        Ok(expelled.await?.1)
    }

    pub async fn delete_organization(
        &self,
        caller: &Client,
        id: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        let revision = retrying(|| async {
            let (_, version) = self.organization(id).await?;
            loop {
                let (members, _) = self.list_members(id, "", 256).await?;
                if members.is_empty() {
                    break;
                }
                let expelled = members
                    .iter()
                    .map(|member| self.expel(id, &member.id, "the organization is being deleted"));
                futures_util::future::try_join_all(expelled).await?;
            }
            let rows = vec![tables::delete_organization(id).expecting(version)];
            let events = vec![
                self.event(EventKind::OrganizationDeleted, "")
                    .target(id)
                    .reason(&notice.reason),
            ];
            Ok(self
                .core
                .store
                .commit(Change {
                    rows,
                    events,
                    ..Change::default()
                })
                .await?)
        });
        self.core
            .confirmations
            .announce(
                caller,
                "deleted an organization",
                &self.settings.realm,
                revision.await?,
                notice,
            )
            .await
    }
}
