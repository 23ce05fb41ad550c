//! `users`. Accounts are numbered, all have one password, and one in a hundred is in the
//! organization.

use crate::authority::Authority;
use crate::drive::{Plan, Summary};
use crate::grpc::Connection;
use anyhow::{Context, ensure};
use countersign_proto::v1::{self as pb, import_result::Outcome};

const PASSWORD: &str = "plum-orbit-ladder-93";
const ORGANIZATION: &str = "shop";
/// Accounts in one call of an import.
const BATCH: usize = 500;
const MEMBER_EVERY: usize = 100;
const LIST_USERS: &str = "/countersign.v1.DirectoryService/ListUsers";

#[derive(Clone, Copy, clap::ValueEnum)]
enum Work {
    /// Each call adds 500 accounts to an empty directory
    Import,
    Login,
    /// Fetches an account by its address
    Get,
    /// Looks through every account for part of one's address
    Search,
    /// Lists the first page of the organization
    Members,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    work: Work,
    #[command(flatten)]
    authority: Authority,
    #[command(flatten)]
    plan: Plan,
    /// How many accounts there are, or are to be
    #[arg(long)]
    users: std::num::NonZeroUsize,
}

fn email(number: usize) -> String {
    format!("user-{number:08}@example.com")
}

pub async fn run(flags: Flags) -> anyhow::Result<Summary> {
    let server = flags.authority.server()?;
    let users = flags.users.get();
    let hash = match flags.work {
        Work::Import => prepare(&mut server.connect().await?).await?,
        _ => String::new(),
    };
    let call = async |connection: &mut Connection, number: usize| {
        let anyone = email(fastrand::usize(..users));
        match flags.work {
            Work::Import => {
                let numbers = number * BATCH..users.min((number + 1) * BATCH);
                import(connection, numbers, &hash).await
            }
            Work::Login => login(connection, anyone).await,
            Work::Get => get(connection, anyone).await,
            Work::Search => search(connection, anyone.trim_end_matches(".com")).await,
            Work::Members => list_members(connection).await,
        }
    };
    flags.plan.drive(&server, call).await
}

/// Makes the organization. Returns the authority's own hash of the password.
async fn prepare(connection: &mut Connection) -> anyhow::Result<String> {
    let organization = pb::CreateOrganizationRequest {
        id: ORGANIZATION.into(),
        name: ORGANIZATION.into(),
    };
    let path = "/countersign.v1.DirectoryService/CreateOrganization";
    connection.call::<()>(path, &organization).await?;
    let user = pb::CreateUserRequest {
        email: "first@example.com".into(),
        password: PASSWORD.into(),
        ..Default::default()
    };
    let path = "/countersign.v1.DirectoryService/CreateUser";
    connection.call::<()>(path, &user).await?;
    let export = pb::ListUsersRequest {
        with_password_hashes: true,
        ..Default::default()
    };
    let mut page: pb::ListUsersResponse = connection.call(LIST_USERS, &export).await?;
    Ok(page.records.pop().context("no account")?.password_hash)
}

async fn import(
    connection: &mut Connection,
    numbers: std::ops::Range<usize>,
    hash: &str,
) -> anyhow::Result<()> {
    let record = |number| pb::UserRecord {
        user: Some(pb::User {
            email: email(number),
            name: format!("User {number}"),
            ..Default::default()
        }),
        password_hash: hash.into(),
        ..Default::default()
    };
    let request = pb::ImportUsersRequest {
        records: numbers.clone().map(record).collect(),
        ..Default::default()
    };
    let path = "/countersign.v1.DirectoryService/ImportUsers";
    let reply: pb::ImportUsersResponse = connection.call(path, &request).await?;
    for result in reply.results {
        let is_new = matches!(result.outcome, Some(Outcome::Created(_)));
        ensure!(is_new, "an account was not imported: {result:?}");
    }
    for number in numbers.step_by(MEMBER_EVERY) {
        let member = pb::SetMemberRequest {
            organization_id: ORGANIZATION.into(),
            user: email(number),
            role: "member".into(),
            wait: None,
        };
        let path = "/countersign.v1.DirectoryService/SetMember";
        connection.call::<()>(path, &member).await?;
    }
    Ok(())
}

async fn login(connection: &mut Connection, email: String) -> anyhow::Result<()> {
    let request = pb::LoginRequest {
        email,
        password: PASSWORD.into(),
        origin: None,
    };
    let path = "/countersign.v1.AccountService/Login";
    let reply: pb::LoginResponse = connection.call(path, &request).await?;
    reply.tokens.map(drop).context("a login gave no tokens")
}

async fn get(connection: &mut Connection, user: String) -> anyhow::Result<()> {
    let path = "/countersign.v1.DirectoryService/GetUser";
    let reply: pb::GetUserResponse = connection.call(path, &pb::GetUserRequest { user }).await?;
    reply.record.map(drop).context("no account was given")
}

async fn search(connection: &mut Connection, text: &str) -> anyhow::Result<()> {
    let mut request = pb::ListUsersRequest {
        search: text.into(),
        ..Default::default()
    };
    let mut found = 0;
    loop {
        let page: pb::ListUsersResponse = connection.call(LIST_USERS, &request).await?;
        found += page.records.len();
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            ensure!(found == 1, "{found} accounts were found");
            return Ok(());
        }
    }
}

async fn list_members(connection: &mut Connection) -> anyhow::Result<()> {
    let request = pb::ListMembersRequest {
        organization_id: ORGANIZATION.into(),
        ..Default::default()
    };
    let path = "/countersign.v1.DirectoryService/ListMembers";
    let page: pb::ListMembersResponse = connection.call(path, &request).await?;
    ensure!(!page.members.is_empty(), "the organization has no members");
    Ok(())
}
