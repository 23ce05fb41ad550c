use super::{Api, Reply, field};
use crate::model::{Group, Session};
use countersign_proto::v1::{self as pb, session_service_server::SessionService};
use countersign_shared::revocation::Target;
use tonic::{Request, Response};

#[tonic::async_trait]
impl SessionService for Api {
    async fn list_sessions(&self, request: Request<pb::ListSessionsRequest>) -> Reply<pb::ListSessionsResponse> {
        let (caller, request) = self.accept(request)?;
        let realm = caller.client.resolve_realm(field::optional("realm", request.realm, field::name)?.as_deref())?;
        let subject = field::optional("subject", request.subject, field::id)?.map(|id| Target::subject(&realm, &id));
        let device = field::optional("device_id", request.device_id, field::id)?.map(|id| Target::device(&realm, &id));
        let group = match (subject, device) {
            (Some(subject), Some(device)) => Group::Holder { device, subject },
            (Some(subject), None) => Group::Subject(subject),
            (None, Some(device)) => Group::Device(device),
            (None, None) => return Err(field::invalid("subject or device_id", "must be set").into()),
        };
        let size = match request.page_size {
            ..0 => return Err(field::invalid("page_size", "must not be negative").into()),
            0 => 100,
            size => size.min(1000) as usize,
        };
        let after = field::optional("page_token", request.page_token, field::parsed)
            .map_err(|_| field::invalid("page_token", "must be the next_page_token of an earlier reply"))?;
        let (sessions, next) = self.core.list_sessions(&group, after, size).await?;
        Ok(Response::new(pb::ListSessionsResponse {
            sessions: sessions.into_iter().map(Into::into).collect(),
            next_page_token: next.map(|id| id.to_string()).unwrap_or_default(),
        }))
    }
}

impl From<Session> for pb::Session {
    fn from(session: Session) -> Self {
        Self {
            session_id: session.id.to_string(),
            realm: session.realm,
            subject: session.subject,
            client_id: session.client_id,
            profile: session.profile,
            audience: session.audience,
            scopes: session.scopes,
            device_id: session.origin.device_id,
            ip: session.origin.ip.map(|ip| ip.to_string()).unwrap_or_default(),
            user_agent: session.origin.user_agent,
            created_at: Some(session.created_at.into()),
            refreshed_at: Some(session.refreshed_at.into()),
            expires_at: Some(session.expires_at.into()),
            ends_at: Some(session.ends_at.into()),
        }
    }
}
