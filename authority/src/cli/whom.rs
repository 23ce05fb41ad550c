//! Whom a subject on the command line stands for. An account's subject is its id, and people type
//! its address.

use super::confirmation::Confirmation;
use countersign_proto::v1::session_service_client::SessionServiceClient;
use countersign_proto::v1::{self as pb, directory_service_client::DirectoryServiceClient};
use countersign_shared::{dial::Authorized, text::printable};
use std::io::Write;
use tonic::{Code, Status};

#[derive(Clone)]
pub struct Subject {
    /// Empty for the caller's.
    pub realm: String,
    pub id: String,
}

pub struct Whom {
    /// As it was typed. Tokens may have been issued under an address, too.
    typed: Subject,
    /// The account that has it as its address.
    account: Option<Subject>,
    /// Whether there may be such an account, which this key may not look for.
    is_unsure: bool,
}

fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "note: {}", printable(text));
}

impl Whom {
    pub async fn find(
        channel: &Authorized,
        subject: String,
        realm: Option<String>,
    ) -> Result<Self, Status> {
        let typed = Subject {
            realm: realm.unwrap_or_default(),
            id: subject,
        };
        let mut whom = Self {
            typed,
            account: None,
            is_unsure: false,
        };
        if !whom.typed.id.contains('@') {
            return Ok(whom);
        }
        let request = pb::GetUserRequest {
            user: whom.typed.id.clone(),
        };
        match DirectoryServiceClient::new(channel.clone())
            .get_user(request)
            .await
            .map(tonic::Response::into_inner)
        {
            Ok(pb::GetUserResponse { record, realm })
                if whom.typed.realm.is_empty() || whom.typed.realm == realm =>
            {
                let id = record.and_then(|record| record.user).unwrap_or_default().id;
                note(&format!(
                    "{} is the address of the account {id}",
                    whom.typed.id
                ));
                whom.account = Some(Subject { realm, id });
            }
            Ok(_) => {}
            Err(status) if status.code() == Code::PermissionDenied => whom.is_unsure = true,
            // There is no such account, or accounts are off.
            Err(status) if matches!(status.code(), Code::NotFound | Code::FailedPrecondition) => {}
            Err(status) => return Err(status),
        }
        Ok(whom)
    }

    pub fn all(&self) -> impl Iterator<Item = Subject> + use<> {
        [self.typed.clone()].into_iter().chain(self.account.clone())
    }

    /// Ends their sessions with `end`, and says so if none was live.
    pub async fn sign_out(
        &self,
        channel: &Authorized,
        end: impl AsyncFn(Subject) -> Result<Confirmation, Status>,
    ) -> Result<Confirmation, Status> {
        let had_session = self.has_session(channel).await;
        let mut shown = match &self.account {
            Some(account) => {
                let (typed, own) = tokio::try_join!(end(self.typed.clone()), end(account.clone()))?;
                own.and(typed).with("account", account.id.as_str())
            }
            None => end(self.typed.clone()).await?,
        };
        if had_session == Some(false) {
            let hint = if self.is_unsure {
                "; if this is an account's address, give its id or use an admin's key"
            } else {
                ""
            };
            note(&format!(
                "{} had no live session{hint}. Stateless sessions and other issuers' tokens are not counted",
                self.typed.id
            ));
        }
        if let Some(had_session) = had_session {
            shown = shown.with("had_live_session", had_session);
        }
        Ok(shown)
    }

    /// `None` if that cannot be found out, which must not hold a revocation up.
    async fn has_session(&self, channel: &Authorized) -> Option<bool> {
        for Subject { realm, id } in self.all() {
            let mut request = pb::ListSessionsRequest {
                subject: id,
                realm,
                page_size: 1,
                ..Default::default()
            };
            loop {
                let page = SessionServiceClient::new(channel.clone())
                    .list_sessions(request.clone())
                    .await
                    .ok()?
                    .into_inner();
                if !page.sessions.is_empty() {
                    return Some(true);
                }
                request.page_token = page.next_page_token;
                if request.page_token.is_empty() {
                    break;
                }
            }
        }
        Some(false)
    }
}
