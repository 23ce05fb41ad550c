use super::{Api, Describes, Reply, field, gate::Caller, message, seal::describe};
use countersign_accounts::{Accounts, Edit, User};
use countersign_core::model::Origin;
use countersign_proto::v1::{self as pb, account_service_server::AccountService};
use countersign_shared::clock::Time;
use countersign_shared::reason::{Reason, Refusal};
use std::sync::Arc;
use tonic::{Request, Response};

/// The years 1 and 9999. A `Timestamp` beyond them has no JSON form.
const FIRST_TIMESTAMP: Time = Time(-62_135_596_800_000);
const LAST_TIMESTAMP: Time = Time(253_402_300_799_999);

pub fn off() -> Refusal {
    Reason::FailedPrecondition.because("accounts are off; set `enabled = true` under [accounts]")
}

impl Api {
    pub fn accept_for_accounts<T>(
        &self,
        request: Request<T>,
    ) -> Result<(&Arc<Accounts>, Caller, T), Refusal> {
        let (caller, request) = self.accept(request)?;
        let accounts = self.accounts.as_ref().ok_or_else(off)?;
        accounts.admit(&caller.client)?;
        Ok((accounts, caller, request))
    }

    pub(super) fn origin(&self, origin: Option<pb::Origin>) -> Result<Origin, Refusal> {
        let given = origin.unwrap_or_default();
        let origin = field::origin(given.device_id, given.ip, given.user_agent)?;
        Ok(self.core.countries.locate(origin))
    }
}

impl Describes<User> for pb::User {
    fn describing(
        User {
            id,
            email,
            name,
            image,
            email_verified,
            created_at,
            roles,
            ..
        }: User,
    ) -> Self {
        Self {
            id,
            email,
            name,
            image,
            email_verified,
            // An import may have given any.
            created_at: Some(created_at.clamp(FIRST_TIMESTAMP, LAST_TIMESTAMP).into()),
            roles: roles.into_iter().collect(),
        }
    }
}

#[tonic::async_trait]
impl AccountService for Api {
    async fn register(&self, request: Request<pb::RegisterRequest>) -> Reply<pb::RegisterResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let (user, tokens) = accounts
            .register(
                &request.email,
                &request.password,
                &request.name,
                self.origin(request.origin)?,
            )
            .await?;
        Ok(Response::new(pb::RegisterResponse {
            user: Some(message(user)),
            tokens: tokens.map(message),
        }))
    }

    async fn login(&self, request: Request<pb::LoginRequest>) -> Reply<pb::LoginResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let visitor = self.origin(request.origin)?.into();
        let proven = accounts
            .prove_by_password(&request.email, &request.password, visitor)
            .await?;
        Ok(Response::new(pb::LoginResponse {
            tokens: Some(message(accounts.log_in(&proven).await?)),
            user: Some(message(proven.user)),
        }))
    }

    async fn refresh_login(
        &self,
        request: Request<pb::RefreshLoginRequest>,
    ) -> Reply<pb::RefreshLoginResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let tokens = accounts
            .refresh(&request.refresh_token, self.origin(request.origin)?)
            .await?;
        Ok(Response::new(pb::RefreshLoginResponse {
            tokens: Some(message(tokens)),
        }))
    }

    async fn get_me(&self, request: Request<pb::GetMeRequest>) -> Reply<pb::GetMeResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        Ok(Response::new(pb::GetMeResponse {
            user: Some(message(me.user)),
        }))
    }

    async fn update_profile(
        &self,
        request: Request<pb::UpdateProfileRequest>,
    ) -> Reply<pb::UpdateProfileResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let user = accounts
            .update_user(
                &me.user,
                Edit {
                    name: request.name,
                    image: request.image,
                    ..Edit::default()
                },
            )
            .await?;
        Ok(Response::new(pb::UpdateProfileResponse {
            user: Some(message(user)),
        }))
    }

    async fn logout(&self, request: Request<pb::LogoutRequest>) -> Reply<pb::LogoutResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let confirmed = accounts.logout(&request.token, request.all).await?;
        Ok(Response::new(pb::LogoutResponse { confirmed }))
    }

    async fn switch_organization(
        &self,
        request: Request<pb::SwitchOrganizationRequest>,
    ) -> Reply<pb::SwitchOrganizationResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let refresh_token = Some(&*request.refresh_token).filter(|token| !token.is_empty());
        let tokens = accounts
            .switch_organization(&me, &request.organization_id, refresh_token)
            .await?;
        Ok(Response::new(pb::SwitchOrganizationResponse {
            user: Some(message(me.user)),
            tokens: Some(message(tokens)),
        }))
    }

    async fn list_my_sessions(
        &self,
        request: Request<pb::ListMySessionsRequest>,
    ) -> Reply<pb::ListMySessionsResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let (sessions, next) = accounts
            .sessions(
                &me,
                field::optional("page_token", request.page_token, field::parsed)?,
            )
            .await?;
        Ok(Response::new(pb::ListMySessionsResponse {
            sessions: sessions.into_iter().map(message).collect(),
            next_page_token: next.map(|id| id.to_string()).unwrap_or_default(),
            current_session_id: me.session.id.to_string(),
        }))
    }

    async fn end_my_session(
        &self,
        request: Request<pb::EndMySessionRequest>,
    ) -> Reply<pb::EndMySessionResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let confirmed = accounts
            .end_session(&me, field::parsed("session_id", request.session_id)?)
            .await?;
        Ok(Response::new(pb::EndMySessionResponse { confirmed }))
    }

    async fn change_password(
        &self,
        request: Request<pb::ChangePasswordRequest>,
    ) -> Reply<pb::ChangePasswordResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let tokens = accounts
            .change_password(
                &me,
                &request.current_password,
                &request.new_password,
                self.origin(request.origin)?,
            )
            .await?;
        Ok(Response::new(pb::ChangePasswordResponse {
            user: Some(message(me.user)),
            tokens: Some(message(tokens)),
        }))
    }

    async fn request_password_reset(
        &self,
        request: Request<pb::RequestPasswordResetRequest>,
    ) -> Reply<pb::RequestPasswordResetResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        accounts
            .request_reset(&request.email, &self.origin(request.origin)?)
            .await?;
        Ok(Response::new(pb::RequestPasswordResetResponse {}))
    }

    async fn reset_password(
        &self,
        request: Request<pb::ResetPasswordRequest>,
    ) -> Reply<pb::ResetPasswordResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        accounts
            .reset_password(
                &request.token,
                &request.new_password,
                &self.origin(request.origin)?,
            )
            .await?;
        Ok(Response::new(pb::ResetPasswordResponse {}))
    }

    async fn request_email_verification(
        &self,
        request: Request<pb::RequestEmailVerificationRequest>,
    ) -> Reply<pb::RequestEmailVerificationResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        accounts
            .request_verification(&request.email, &self.origin(request.origin)?)
            .await?;
        Ok(Response::new(pb::RequestEmailVerificationResponse {}))
    }

    async fn change_email(
        &self,
        request: Request<pb::ChangeEmailRequest>,
    ) -> Reply<pb::ChangeEmailResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        accounts
            .request_move(
                &me,
                &request.new_email,
                &request.password,
                &self.origin(request.origin)?,
            )
            .await?;
        Ok(Response::new(pb::ChangeEmailResponse {}))
    }

    async fn verify_email(
        &self,
        request: Request<pb::VerifyEmailRequest>,
    ) -> Reply<pb::VerifyEmailResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        accounts
            .verify_email(
                &request.token,
                &request.password,
                &self.origin(request.origin)?.into(),
            )
            .await?;
        Ok(Response::new(pb::VerifyEmailResponse {}))
    }

    async fn set_my_public_key(
        &self,
        request: Request<pb::SetMyPublicKeyRequest>,
    ) -> Reply<pb::SetMyPublicKeyResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        self.core
            .sealing
            .set_public_key(
                &accounts.settings.realm,
                &me.user.id,
                field::public_key(&request.public_key)?,
            )
            .await?;
        Ok(Response::new(pb::SetMyPublicKeyResponse {}))
    }

    async fn list_my_sealed_values(
        &self,
        request: Request<pb::ListMySealedValuesRequest>,
    ) -> Reply<pb::ListMySealedValuesResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let (vault, _) = self
            .core
            .sealing
            .vault(accounts.target(&me.user.id))
            .await?;
        Ok(Response::new(pb::ListMySealedValuesResponse {
            values: vault.values.into_iter().map(describe).collect(),
            public_key: vault.public_key,
        }))
    }

    async fn get_my_sealed_value(
        &self,
        request: Request<pb::GetMySealedValueRequest>,
    ) -> Reply<pb::GetMySealedValueResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let payload = self
            .core
            .sealing
            .get_sealed(
                accounts.target(&me.user.id),
                &field::id("name", request.name)?,
            )
            .await?;
        Ok(Response::new(pb::GetMySealedValueResponse { payload }))
    }
}
