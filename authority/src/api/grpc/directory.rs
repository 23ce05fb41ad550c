use super::{Api, Describes, Reply, field, message};
use countersign_accounts::{Edit, ImportMode, Imported, Organization, Record, User};
use countersign_proto::v1::{
    self as pb, directory_service_server::DirectoryService, import_result::Outcome,
};
use futures_util::future::try_join_all;
use tonic::{Request, Response};

const MOST_IMPORTED: usize = 1000;

fn describe(Record { user, disabled, .. }: Record, with_hash: bool) -> pb::UserRecord {
    let password_hash = if with_hash {
        user.password_hash.clone()
    } else {
        String::new()
    };
    pb::UserRecord {
        factors: user.factors().all.iter().map(message).collect(),
        providers: user
            .sign_in
            .identities
            .iter()
            .map(|it| it.provider.clone())
            .collect(),
        user: Some(message(user)),
        disabled,
        password_hash,
        ..Default::default()
    }
}

fn imported_record(
    pb::UserRecord {
        user,
        disabled,
        password_hash,
        must_reset,
        totp_secrets,
        ..
    }: pb::UserRecord,
) -> Record {
    let pb::User {
        id,
        email,
        name,
        image,
        email_verified,
        created_at,
        ..
    } = user.unwrap_or_default();
    let created_at = created_at.unwrap_or_default().into();
    let user = User {
        id,
        email,
        name,
        image,
        email_verified,
        created_at,
        password_hash,
        ..User::default()
    };
    Record {
        user,
        disabled,
        must_reset,
        totp_secrets,
    }
}

impl Describes<Imported> for pb::ImportResult {
    fn describing(imported: Imported) -> Self {
        let (outcome, updated, notes) = match imported {
            Imported::Created(id) => (Outcome::Created(id), false, Vec::new()),
            Imported::Existing {
                id,
                is_updated,
                notes,
            } => (Outcome::Existing(id), is_updated, notes),
            Imported::Refused(problem) => (Outcome::Problem(problem), false, Vec::new()),
        };
        Self {
            outcome: Some(outcome),
            updated,
            notes: notes.into_iter().map(Into::into).collect(),
        }
    }
}

impl Describes<Organization> for pb::Organization {
    fn describing(
        Organization {
            id,
            name,
            created_at,
        }: Organization,
    ) -> Self {
        Self {
            id,
            name,
            created_at: Some(created_at.into()),
        }
    }
}

#[tonic::async_trait]
impl DirectoryService for Api {
    async fn create_user(
        &self,
        request: Request<pb::CreateUserRequest>,
    ) -> Reply<pb::CreateUserResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let password = Some(request.password.as_str()).filter(|password| !password.is_empty());
        let user = accounts
            .create_user(
                &request.email,
                password,
                &request.name,
                request.email_verified,
            )
            .await?;
        Ok(Response::new(pb::CreateUserResponse {
            user: Some(message(user)),
        }))
    }

    async fn get_user(&self, request: Request<pb::GetUserRequest>) -> Reply<pb::GetUserResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let record = Some(describe(accounts.record(user).await?, false));
        Ok(Response::new(pb::GetUserResponse {
            record,
            realm: accounts.settings.realm.clone(),
        }))
    }

    async fn list_users(
        &self,
        request: Request<pb::ListUsersRequest>,
    ) -> Reply<pb::ListUsersResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let search = field::optional("search", request.search, field::id)?.unwrap_or_default();
        let (records, next_page_token) = accounts
            .list_users(
                &request.page_token,
                field::page_size(request.page_size)?,
                &search,
            )
            .await?;
        let total = if request.with_total {
            accounts.count_users().await?
        } else {
            0
        };
        if request.with_totp_secrets && !request.with_password_hashes {
            return Err(field::invalid("with_totp_secrets", "needs with_password_hashes").into());
        }
        if request.with_password_hashes {
            accounts
                .record_export(&records, request.with_totp_secrets)
                .await?;
        }
        let export = |record: Record| {
            let apps = request
                .with_totp_secrets
                .then(|| accounts.export_apps(&record.user));
            Ok(pb::UserRecord {
                totp_secrets: apps.transpose()?.unwrap_or_default(),
                ..describe(record, request.with_password_hashes)
            })
        };
        let records = records
            .into_iter()
            .map(export)
            .collect::<countersign_core::Result<_>>()?;
        Ok(Response::new(pb::ListUsersResponse {
            records,
            next_page_token,
            total,
        }))
    }

    async fn update_user(
        &self,
        request: Request<pb::UpdateUserRequest>,
    ) -> Reply<pb::UpdateUserResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let pb::UpdateUserRequest {
            email,
            name,
            image,
            email_verified,
            password,
            ..
        } = request;
        if email.is_some() {
            accounts.require_may_move(&caller.client, &user).await?;
        }
        let user = accounts
            .update_user(
                &user,
                Edit {
                    email,
                    name,
                    image,
                    email_verified,
                    password,
                },
            )
            .await?;
        Ok(Response::new(pb::UpdateUserResponse {
            user: Some(message(user)),
        }))
    }

    async fn set_user_disabled(
        &self,
        request: Request<pb::SetUserDisabledRequest>,
    ) -> Reply<pb::SetUserDisabledResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let notice = field::notice(String::new(), request.wait)?;
        let realm = &accounts.settings.realm;
        if !request.disabled {
            self.core
                .revocations
                .enable_subject(&caller.client, realm, &user.id)
                .await?;
            return Ok(Response::new(Default::default()));
        }
        let revoked = self
            .core
            .revocations
            .disable_subject(&caller.client, realm, &user.id, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn delete_user(
        &self,
        request: Request<pb::DeleteUserRequest>,
    ) -> Reply<pb::DeleteUserResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let notice = field::notice(String::new(), request.wait)?;
        let revoked = accounts
            .delete_user(&caller.client, &user.id, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn reset_factors(
        &self,
        request: Request<pb::ResetFactorsRequest>,
    ) -> Reply<pb::ResetFactorsResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let notice = field::notice(request.reason, request.wait)?;
        let revoked = accounts
            .reset_factors(&caller.client, &user.id, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn import_users(
        &self,
        request: Request<pb::ImportUsersRequest>,
    ) -> Reply<pb::ImportUsersResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        if request.records.len() > MOST_IMPORTED {
            return Err(field::invalid("records", "may have at most 1,000 items").into());
        }
        let mode = ImportMode {
            dry_run: request.dry_run,
            update: request.update,
        };
        let imports = request
            .records
            .into_iter()
            .map(|record| accounts.import(&caller.client, imported_record(record), mode));
        let results = try_join_all(imports).await?;
        Ok(Response::new(pb::ImportUsersResponse {
            results: results.into_iter().map(message).collect(),
        }))
    }

    async fn create_organization(
        &self,
        request: Request<pb::CreateOrganizationRequest>,
    ) -> Reply<pb::CreateOrganizationResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let new = accounts
            .create_organization(
                field::optional("id", request.id, field::name)?,
                &request.name,
            )
            .await?;
        Ok(Response::new(pb::CreateOrganizationResponse {
            organization: Some(message(new)),
        }))
    }

    async fn list_organizations(
        &self,
        request: Request<pb::ListOrganizationsRequest>,
    ) -> Reply<pb::ListOrganizationsResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let (all, next_page_token) = accounts
            .list_organizations(&request.page_token, field::page_size(request.page_size)?)
            .await?;
        Ok(Response::new(pb::ListOrganizationsResponse {
            organizations: all.into_iter().map(message).collect(),
            next_page_token,
        }))
    }

    async fn delete_organization(
        &self,
        request: Request<pb::DeleteOrganizationRequest>,
    ) -> Reply<pb::DeleteOrganizationResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let organization = field::name("organization_id", request.organization_id)?;
        let notice = field::notice(String::new(), request.wait)?;
        let revoked = accounts
            .delete_organization(&caller.client, &organization, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn set_member(
        &self,
        request: Request<pb::SetMemberRequest>,
    ) -> Reply<pb::SetMemberResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let organization = field::name("organization_id", request.organization_id)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let notice = field::notice(String::new(), request.wait)?;
        let revoked = accounts
            .set_member(
                &caller.client,
                &organization,
                &user.id,
                &request.role,
                &notice,
            )
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn remove_member(
        &self,
        request: Request<pb::RemoveMemberRequest>,
    ) -> Reply<pb::RemoveMemberResponse> {
        let (accounts, caller, request) = self.accept_for_accounts(request)?;
        let organization = field::name("organization_id", request.organization_id)?;
        let user = accounts.find(&field::id("user", request.user)?).await?;
        let notice = field::notice(String::new(), request.wait)?;
        let revoked = accounts
            .remove_member(&caller.client, &organization, &user.id, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn list_members(
        &self,
        request: Request<pb::ListMembersRequest>,
    ) -> Reply<pb::ListMembersResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let organization = field::name("organization_id", request.organization_id)?;
        let (members, next_page_token) = accounts
            .list_members(
                &organization,
                &request.page_token,
                field::page_size(request.page_size)?,
            )
            .await?;
        Ok(Response::new(pb::ListMembersResponse {
            members: members.into_iter().map(message).collect(),
            next_page_token,
        }))
    }
}
