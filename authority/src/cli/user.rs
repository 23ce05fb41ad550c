//! `countersign user`.

mod account;
mod cell;
mod columns;
mod date;
mod decode;
mod draft;
mod export;
mod firebase;
mod import;
mod json;
mod keycloak;
mod layouts;
mod lines;
mod progress;
mod rows;
mod source;
mod status;
mod suspicion;
#[cfg(test)]
mod tests;

use super::{confirmation::Confirmation, output, remote::Link};
use anyhow::{Context, ensure};
use countersign_proto::v1::{self as pb, directory_service_client::DirectoryServiceClient};
use countersign_shared::{dial::Authorized, settings::parse_duration, text, wire};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, process::ExitCode, time::Duration};

/// A page of users who are each in the most organizations.
const PAGE_BYTES: usize = 1 << 28;
pub const PAGE_SIZE: i32 = 1000;

pub type Directory = DirectoryServiceClient<Authorized>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an account
    Create {
        email: String,
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// A file with its password, or - for standard input [default: none, until the user resets
        /// it]
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
        /// Take the address as verified
        #[arg(long)]
        email_verified: bool,
    },
    /// Show an account
    Get(Named),
    /// List accounts, in order of id
    List {
        /// Only those with this text in their id, address or name
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
        /// At most this many
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        limit: Option<u32>,
    },
    /// Change an account. A new password ends its sessions
    #[command(group(clap::ArgGroup::new("change").required(true).multiple(true)))]
    Update {
        #[command(flatten)]
        named: Named,
        /// A new address, which is not verified unless --email-verified says so. Both addresses are
        /// mailed
        #[arg(long, group = "change", value_name = "ADDRESS")]
        email: Option<String>,
        #[arg(long, group = "change", value_name = "TEXT")]
        name: Option<String>,
        #[arg(long, group = "change", value_name = "URL")]
        image: Option<String>,
        #[arg(long, group = "change", value_name = "BOOL")]
        email_verified: Option<bool>,
        /// A file with the new password, or - for standard input
        #[arg(long, group = "change", value_name = "FILE")]
        password_file: Option<PathBuf>,
    },
    /// End an account's sessions, and keep it from signing in
    Disable {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        wait: Wait,
    },
    /// Let an account sign in again
    Enable(Named),
    /// Delete an account with its memberships and sealed values, and end its sessions
    Delete {
        #[command(flatten)]
        named: Named,
        #[command(flatten)]
        wait: Wait,
    },
    /// Remove an account's second factors and recovery codes, and end its sessions
    ResetFactors {
        #[command(flatten)]
        named: Named,
        /// For the audit trail
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
        #[command(flatten)]
        wait: Wait,
    },
    Import(import::Flags),
    Export(export::Flags),
}

#[derive(clap::Args)]
pub struct Named {
    /// An id, or an email address
    pub user: String,
}

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Wait {
    /// Wait this long for every sidecar to confirm, and exit with 1 if one has not
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
}

impl Wait {
    pub fn field(self) -> Option<prost_types::Duration> {
        self.wait.map(wire::from_duration)
    }

    pub fn report(self, link: &Link, reply: impl Into<Confirmation>) -> anyhow::Result<ExitCode> {
        reply.into().report(link, self.wait)
    }
}

pub async fn connect(link: &Link, wait: Wait) -> anyhow::Result<Directory> {
    Ok(
        Directory::new(link.connect_waiting(wait.wait).await?)
            .max_decoding_message_size(PAGE_BYTES),
    )
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let wait = match &command {
        Command::Disable { wait, .. }
        | Command::Delete { wait, .. }
        | Command::ResetFactors { wait, .. } => *wait,
        _ => Wait::default(),
    };
    let mut service = connect(link, wait).await?;
    match command {
        Command::Create {
            email,
            name,
            password_file,
            email_verified,
        } => {
            let password = password_file
                .as_deref()
                .map(password)
                .transpose()?
                .unwrap_or_default();
            let request = pb::CreateUserRequest {
                email,
                password,
                name: name.unwrap_or_default(),
                email_verified,
            };
            output::record(
                link,
                &describe(service.create_user(request).await?.into_inner().user),
            )
        }
        Command::Get(Named { user }) => {
            let record = service
                .get_user(pb::GetUserRequest { user })
                .await?
                .into_inner()
                .record;
            output::record(link, &describe_record(record.unwrap_or_default()))
        }
        Command::List { search, limit } => {
            let mut users = Vec::new();
            let request = pb::ListUsersRequest {
                search: search.unwrap_or_default(),
                ..Default::default()
            };
            each(&mut service, request, limit, |record| {
                users.push(describe_record(record));
                Ok(())
            })
            .await?;
            let columns = [
                "id",
                "email",
                "name",
                "email_verified",
                "disabled",
                "created_at",
            ];
            output::table(link, &json!({"users": users}), "users", &columns)
        }
        Command::Update {
            named: Named { user },
            email,
            name,
            image,
            email_verified,
            password_file,
        } => {
            let password = password_file.as_deref().map(password).transpose()?;
            let request = pb::UpdateUserRequest {
                user,
                email,
                name,
                image,
                email_verified,
                password,
            };
            output::record(
                link,
                &describe(service.update_user(request).await?.into_inner().user),
            )
        }
        Command::Disable {
            named: Named { user },
            ..
        } => {
            let request = pb::SetUserDisabledRequest {
                user,
                disabled: true,
                wait: wait.field(),
            };
            let reply = service.set_user_disabled(request).await?.into_inner();
            wait.report(link, reply)
        }
        Command::Enable(Named { user }) => {
            let request = pb::SetUserDisabledRequest {
                user: user.clone(),
                disabled: false,
                wait: None,
            };
            service.set_user_disabled(request).await?;
            output::record(link, &json!({"enabled": user}))
        }
        Command::Delete {
            named: Named { user },
            ..
        } => {
            let reply = service
                .delete_user(pb::DeleteUserRequest {
                    user,
                    wait: wait.field(),
                })
                .await?
                .into_inner();
            wait.report(link, reply)
        }
        Command::ResetFactors { named, reason, .. } => {
            let request = pb::ResetFactorsRequest {
                user: named.user,
                reason: reason.unwrap_or_default(),
                wait: wait.field(),
            };
            wait.report(link, service.reset_factors(request).await?.into_inner())
        }
        Command::Import(flags) => import::run(flags, service, link).await,
        Command::Export(flags) => export::run(flags, service, link).await,
    }
}

/// Visits the accounts that a request lists, a page at a time.
async fn each(
    service: &mut Directory,
    mut request: pb::ListUsersRequest,
    limit: Option<u32>,
    mut visit: impl FnMut(pb::UserRecord) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut wanted = limit.map_or(usize::MAX, |limit| limit as usize);
    loop {
        request.page_size = wanted.min(PAGE_SIZE as usize) as i32;
        let page = service.list_users(request.clone()).await?.into_inner();
        wanted = wanted.saturating_sub(page.records.len());
        page.records.into_iter().try_for_each(&mut visit)?;
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() || wanted == 0 {
            return Ok(());
        }
    }
}

/// Only the line end is dropped, since a password may begin or end with a space.
fn password(path: &Path) -> anyhow::Result<String> {
    let text = zeroize::Zeroizing::new(match path.to_str() {
        Some("-") => text::read_from(std::io::stdin())
            .context("cannot read the password from standard input")?,
        // The name is left out, in case it is the password itself.
        _ => text::read(path)
            .map_err(|error| error.cause)
            .context("cannot read the file of --password-file")?,
    });
    let password = text.trim_end_matches('\n');
    ensure!(
        !password.is_empty() && !password.contains('\n'),
        "--password-file must give one line, the password"
    );
    Ok(password.into())
}

fn describe(user: Option<pb::User>) -> Value {
    let user = user.unwrap_or_default();
    json!({
        "id": user.id,
        "email": user.email,
        "name": user.name,
        "image": user.image,
        "email_verified": user.email_verified,
        "created_at": output::time(user.created_at),
        "roles": BTreeMap::from_iter(user.roles),
    })
}

fn describe_record(record: pb::UserRecord) -> Value {
    let mut shown = describe(record.user);
    shown["disabled"] = record.disabled.into();
    shown["factors"] = record.factors.iter().map(|factor| &*factor.kind).collect();
    shown["providers"] = record.providers.into();
    shown
}
