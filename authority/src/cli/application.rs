//! `countersign app`.

use super::remote::{Link, Notice};
use super::{confirmation::Confirmation, output, secret_out::SecretOut};
use anyhow::ensure;
use countersign_proto::v1::{self as pb, application_service_client::ApplicationServiceClient};
use countersign_shared::{dial::Authorized, settings::parse_duration, wire};
use serde_json::{Value, json};
use std::{process::ExitCode, time::Duration};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register an application, and show its secret this once
    Create {
        /// Its client_id
        name: String,
        #[command(flatten)]
        fields: Fields,
        /// It runs on the user's device, so it gets no secret and must use PKCE
        #[arg(long, conflicts_with = "out")]
        public: bool,
        #[command(flatten)]
        out: SecretOut,
    },
    /// List applications
    List,
    /// Change an application. A list that is given replaces the old one, and '' empties it
    Update {
        name: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Give an application a new secret
    Rotate {
        name: String,
        /// How long its older secrets still work [default: 1d]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        overlap: Option<Duration>,
        #[command(flatten)]
        out: SecretOut,
    },
    /// Delete an application, and end its sessions. Exits with 1 if --wait runs out unconfirmed
    Delete {
        name: String,
        #[command(flatten)]
        notice: Notice,
    },
    /// Let an application that is known by a metadata document come back after its deletion
    Allow { url: String },
}

#[derive(clap::Args)]
pub struct Fields {
    /// What users see [default: its name]
    #[arg(long, value_name = "TEXT")]
    title: Option<String>,
    /// Where users may be sent back to; may be repeated
    #[arg(long, value_name = "URI", num_args = 1..)]
    redirect_uri: Option<Vec<String>>,
    /// Where they may be sent after signing out; may be repeated [default: its redirect URIs]
    #[arg(long, value_name = "URI", num_args = 1..)]
    post_logout_redirect_uri: Option<Vec<String>>,
    /// Where it is told that a session has ended
    #[arg(long, value_name = "URL")]
    backchannel_logout_uri: Option<String>,
    /// A service that its tokens may be for; may be repeated [default: accounts.audience]
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',')]
    audience: Option<Vec<String>>,
    /// A scope that it may ask for besides OpenID's own; may be repeated
    #[arg(long, num_args = 1..)]
    scope: Option<Vec<String>>,
    /// Ask users for their consent
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    third_party: Option<bool>,
    /// Refuse it the device flow
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    no_device_flow: Option<bool>,
    /// Give it no token without a DPoP proof
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_dpop: Option<bool>,
    /// RS256, ES256 or EdDSA [default: RS256]
    #[arg(long, value_name = "NAME")]
    id_token_algorithm: Option<String>,
}

/// The names of the fields that were given.
#[derive(Default)]
struct Given(Vec<String>);

impl Given {
    fn value<T: Default>(&mut self, name: &str, value: Option<T>) -> T {
        if value.is_some() {
            self.0.push(name.into());
        }
        value.unwrap_or_default()
    }

    fn list(&mut self, name: &str, items: Option<Vec<String>>) -> Vec<String> {
        let items = self.value(name, items);
        if items == [""] { Vec::new() } else { items }
    }
}

impl Fields {
    fn into_message(self, name: String) -> (pb::Application, Vec<String>) {
        let mut given = Given::default();
        // As an application's own configuration has them: "openid profile read".
        let scopes = self.scope.map(|all| {
            let words = all.iter().flat_map(|some| some.split([' ', ',']));
            words
                .filter(|word| !word.is_empty())
                .map(String::from)
                .collect()
        });
        let application = pb::Application {
            name,
            title: given.value("title", self.title),
            redirect_uris: given.list("redirect_uris", self.redirect_uri),
            post_logout_redirect_uris: given
                .list("post_logout_redirect_uris", self.post_logout_redirect_uri),
            backchannel_logout_uri: given
                .value("backchannel_logout_uri", self.backchannel_logout_uri),
            audiences: given.list("audiences", self.audience),
            scopes: given.list("scopes", scopes),
            third_party: given.value("third_party", self.third_party),
            no_device_flow: given.value("no_device_flow", self.no_device_flow),
            require_dpop: given.value("require_dpop", self.require_dpop),
            id_token_algorithm: given.value("id_token_algorithm", self.id_token_algorithm),
            ..Default::default()
        };
        (application, given.0)
    }
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let wait = match &command {
        Command::Delete { notice, .. } => notice.wait,
        _ => None,
    };
    let mut service = ApplicationServiceClient::new(link.connect_waiting(wait).await?);
    match command {
        Command::Create {
            name,
            fields,
            public,
            out,
        } => {
            out.check()?;
            let (mut application, _) = fields.into_message(name);
            application.public = public;
            let request = pb::CreateApplicationRequest {
                application: Some(application),
            };
            let reply = service.create_application(request).await?.into_inner();
            let application = reply.application.unwrap_or_default();
            if application.audiences.contains(&application.name) {
                eprintln!(
                    "warning: its name is also an audience; sidecars are safe, but a service that verifies by \
                     discovery must check `typ`, or it would accept this application's ID tokens"
                );
            }
            let shown = describe(application);
            if public {
                return output::record(link, &shown);
            }
            out.deliver(link, shown, "client_secret", reply.client_secret)
        }
        Command::Allow { url } => {
            let request = pb::AllowApplicationRequest { name: url.clone() };
            service.allow_application(request).await?;
            output::record(link, &json!({"allowed": url}))
        }
        Command::List => list(service, link).await,
        Command::Update { name, fields } => {
            let (application, paths) = fields.into_message(name);
            ensure!(!paths.is_empty(), "name what to change; --help lists it");
            let request = pb::UpdateApplicationRequest {
                application: Some(application),
                update_mask: Some(prost_types::FieldMask { paths }),
            };
            let reply = service.update_application(request).await?.into_inner();
            output::record(link, &describe(reply.application.unwrap_or_default()))
        }
        Command::Rotate { name, overlap, out } => {
            out.check()?;
            let request = pb::RotateApplicationSecretRequest {
                name,
                overlap: overlap.map(wire::from_duration),
            };
            let reply = service.rotate_application_secret(request).await?;
            let reply = reply.into_inner();
            let shown = describe(reply.application.unwrap_or_default());
            out.deliver(link, shown, "client_secret", reply.client_secret)
        }
        Command::Delete { name, notice } => {
            let request = pb::DeleteApplicationRequest {
                name: name.clone(),
                wait: notice.wait(),
                reason: notice.reason(),
            };
            let reply = service.delete_application(request).await?.into_inner();
            let confirmation = Confirmation::from(reply).with("deleted", name);
            confirmation.report(link, wait)
        }
    }
}

async fn list(
    mut service: ApplicationServiceClient<Authorized>,
    link: &Link,
) -> anyhow::Result<ExitCode> {
    let mut request = pb::ListApplicationsRequest::default();
    let mut all = Vec::new();
    loop {
        let page = service.list_applications(request.clone()).await?;
        let page = page.into_inner();
        all.extend(page.applications.into_iter().map(describe));
        if page.next_page_token.is_empty() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    let columns = [
        "client_id",
        "public",
        "third_party",
        "audiences",
        "scopes",
        "redirect_uris",
    ];
    let shown = json!({"applications": all});
    output::table(link, &shown, "applications", &columns)
}

fn describe(application: pb::Application) -> Value {
    json!({
        "name": application.name,
        "client_id": application.name,
        "title": application.title,
        "public": application.public,
        "third_party": application.third_party,
        "outside": application.outside,
        "redirect_uris": application.redirect_uris,
        "post_logout_redirect_uris": application.post_logout_redirect_uris,
        "backchannel_logout_uri": application.backchannel_logout_uri,
        "audiences": application.audiences,
        "scopes": application.scopes,
        "no_device_flow": application.no_device_flow,
        "require_dpop": application.require_dpop,
        "id_token_algorithm": application.id_token_algorithm,
        "created_at": output::time(application.created_at),
        "overlap_ends_at": output::time(application.overlap_ends_at),
    })
}
