//! Users and organizations, over gRPC and the command line.

mod access;
mod addresses;
mod cli;
mod exports;
mod import;
mod organizations;
mod own_account;
mod repair;

use crate::prelude::*;
use countersign_proto::v1::account_service_client::AccountServiceClient;
use countersign_proto::v1::directory_service_client::DirectoryServiceClient;
use countersign_shared::dial::{ApiKey, Authorized};
use tonic::Status;

const CONFIG: &str = "[accounts]\nenabled = true\nfailure_delay = \"0s\"\n";
const ANN: &str = "ann@example.com";
const PASSWORD: &str = "plum trees lean north";

/// Makes a call of which only some fields are set, as in `call!(service, get_user, GetUserRequest {
/// user: ANN })`.
macro_rules! call {
    ($service:expr, $method:ident, $request:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        #[allow(clippy::needless_update, clippy::useless_conversion, reason = "it depends on the call")]
        let request = pb::$request { $($field: $value.into(),)* ..Default::default() };
        $service.$method(request).await.map(tonic::Response::into_inner)
    }};
}
use call;

/// Both services, with one API key.
struct Users(Authorized);

impl Users {
    fn with_key(authority: &Authority, key: &str) -> Self {
        Self(
            ApiKey::new(&key.into())
                .unwrap()
                .on(channel(&authority.url())),
        )
    }

    fn of(authority: &Authority) -> Self {
        Self::with_key(authority, &authority.admin_key())
    }

    fn own(&self) -> AccountServiceClient<Authorized> {
        AccountServiceClient::new(self.0.clone())
    }

    fn directory(&self) -> DirectoryServiceClient<Authorized> {
        DirectoryServiceClient::new(self.0.clone())
    }

    async fn register(&self, email: &str) -> (pb::User, pb::TokenPair) {
        let reply = call!(
            self.own(),
            register,
            RegisterRequest {
                email: email,
                password: PASSWORD
            }
        )
        .unwrap();
        (reply.user.unwrap(), reply.tokens.unwrap())
    }

    async fn login(&self, email: &str, password: &str) -> Result<pb::TokenPair, Status> {
        Ok(call!(
            self.own(),
            login,
            LoginRequest {
                email: email,
                password: password
            }
        )?
        .tokens
        .unwrap())
    }

    async fn me(&self, token: &str) -> Result<pb::User, Status> {
        Ok(call!(
            self.own(),
            get_me,
            GetMeRequest {
                access_token: token
            }
        )?
        .user
        .unwrap())
    }

    async fn refresh(&self, pair: &pb::TokenPair) -> Result<pb::TokenPair, Status> {
        Ok(call!(
            self.own(),
            refresh_login,
            RefreshLoginRequest {
                refresh_token: &pair.refresh_token
            }
        )?
        .tokens
        .unwrap())
    }

    async fn switch(&self, pair: &pb::TokenPair, id: &str) -> Result<pb::TokenPair, Status> {
        let switched = call!(
            self.own(),
            switch_organization,
            SwitchOrganizationRequest {
                access_token: &pair.access_token,
                organization_id: id
            }
        );
        Ok(switched?.tokens.unwrap())
    }

    async fn create_organization(
        &self,
        id: &str,
    ) -> Result<pb::CreateOrganizationResponse, Status> {
        call!(
            self.directory(),
            create_organization,
            CreateOrganizationRequest { id: id }
        )
    }

    /// Returns once every sidecar has confirmed it.
    async fn set_member(
        &self,
        id: &str,
        user: &str,
        role: &str,
    ) -> Result<pb::SetMemberResponse, Status> {
        call!(
            self.directory(),
            set_member,
            SetMemberRequest {
                organization_id: id,
                user: user,
                role: role,
                wait: seconds(30)
            }
        )
    }

    /// Returns once every sidecar has confirmed it.
    async fn remove_member(
        &self,
        id: &str,
        user: &str,
    ) -> Result<pb::RemoveMemberResponse, Status> {
        call!(
            self.directory(),
            remove_member,
            RemoveMemberRequest {
                organization_id: id,
                user: user,
                wait: seconds(30)
            }
        )
    }

    /// The first thousand, with their hashes.
    async fn records(&self) -> Vec<pb::UserRecord> {
        call!(
            self.directory(),
            list_users,
            ListUsersRequest {
                page_size: 1000,
                with_password_hashes: true
            }
        )
        .unwrap()
        .records
    }
}

/// `more` continues the `[accounts]` table.
async fn start(more: &str) -> (Authority, Users) {
    let authority = Authority::builder()
        .config(format!("{CONFIG}{more}"))
        .start()
        .await;
    let users = Users::of(&authority);
    (authority, users)
}

/// Runs a command whose words hold no spaces.
async fn command_line(authority: &Authority, line: &str) -> Output {
    authority.cli(&Vec::from_iter(line.split(' '))).await
}

/// Runs it with `--json`, and checks its exit status.
async fn script(authority: &Authority, status: i32, line: &str) -> Value {
    let output = command_line(authority, &format!("{line} --json")).await;
    assert_eq!(output.status.code(), Some(status), "{line}: {output:?}");
    serde_json::from_str(&output.stdout).unwrap()
}
