//! `countersign organization`.

use super::user::{self, Named, PAGE_SIZE, Wait};
use super::{output, remote::Link};
use countersign_proto::v1 as pb;
use serde_json::{Value, json};
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an organization
    Create {
        /// 1 to 64 letters, digits, ".", "_" or "-" [default: a UUID]
        id: Option<String>,
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
    },
    /// List organizations
    List,
    /// Delete an organization, and end its members' sessions
    Delete {
        organization: String,
        #[command(flatten)]
        wait: Wait,
    },
    /// List an organization's members
    Members { organization: String },
    /// Add a member or change its role. Lowering a role ends the user's sessions
    SetMember {
        organization: String,
        #[command(flatten)]
        named: Named,
        /// One of the roles under [accounts] [default: the lowest]
        #[arg(long, value_name = "NAME")]
        role: Option<String>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Remove a member, and end the user's sessions
    RemoveMember {
        organization: String,
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        wait: Wait,
    },
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let wait = match &command {
        Command::Delete { wait, .. }
        | Command::SetMember { wait, .. }
        | Command::RemoveMember { wait, .. } => *wait,
        _ => Wait::default(),
    };
    let mut service = user::connect(link, wait).await?;
    match command {
        Command::Create { id, name } => {
            let request = pb::CreateOrganizationRequest {
                id: id.unwrap_or_default(),
                name: name.unwrap_or_default(),
            };
            let created = service
                .create_organization(request)
                .await?
                .into_inner()
                .organization;
            output::record(link, &describe(created.unwrap_or_default()))
        }
        Command::List => {
            let mut all = Vec::new();
            let mut page_token = String::new();
            loop {
                let request = pb::ListOrganizationsRequest {
                    page_size: PAGE_SIZE,
                    page_token,
                };
                let page = service.list_organizations(request).await?.into_inner();
                all.extend(page.organizations.into_iter().map(describe));
                page_token = page.next_page_token;
                if page_token.is_empty() {
                    break;
                }
            }
            output::table(
                link,
                &json!({"organizations": all}),
                "organizations",
                &["id", "name", "created_at"],
            )
        }
        Command::Delete { organization, .. } => {
            let request = pb::DeleteOrganizationRequest {
                organization_id: organization,
                wait: wait.field(),
            };
            let reply = service.delete_organization(request).await?.into_inner();
            wait.report(link, reply)
        }
        Command::Members { organization } => {
            let member = |user: pb::User| json!({"id": user.id, "email": user.email, "name": user.name, "role": user.roles.get(&organization)});
            let mut all = Vec::new();
            let mut page_token = String::new();
            loop {
                let request = pb::ListMembersRequest {
                    organization_id: organization.clone(),
                    page_size: PAGE_SIZE,
                    page_token,
                };
                let page = service.list_members(request).await?.into_inner();
                all.extend(page.members.into_iter().map(member));
                page_token = page.next_page_token;
                if page_token.is_empty() {
                    break;
                }
            }
            output::table(
                link,
                &json!({"members": all}),
                "members",
                &["id", "email", "name", "role"],
            )
        }
        Command::SetMember {
            organization,
            named: Named { user },
            role,
            ..
        } => {
            let role = role.unwrap_or_default();
            let request = pb::SetMemberRequest {
                organization_id: organization,
                user,
                role,
                wait: wait.field(),
            };
            let reply = service.set_member(request).await?.into_inner();
            wait.report(link, reply)
        }
        Command::RemoveMember {
            organization,
            named: Named { user },
            ..
        } => {
            let request = pb::RemoveMemberRequest {
                organization_id: organization,
                user,
                wait: wait.field(),
            };
            let reply = service.remove_member(request).await?.into_inner();
            wait.report(link, reply)
        }
    }
}

fn describe(organization: pb::Organization) -> Value {
    json!({"id": organization.id, "name": organization.name, "created_at": output::time(organization.created_at)})
}
