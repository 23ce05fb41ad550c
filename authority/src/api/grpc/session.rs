use super::{Api, Describes, Reply, field, message};
use countersign_core::model::{Group, Session};
use countersign_proto::v1::{self as pb, session_service_server::SessionService};
use countersign_shared::{revocation::Target, wire};
use tonic::{Request, Response};

#[tonic::async_trait]
impl SessionService for Api {
    async fn list_sessions(
        &self,
        request: Request<pb::ListSessionsRequest>,
    ) -> Reply<pb::ListSessionsResponse> {
        let (caller, request) = self.accept(request)?;
        let realm = caller.realm(request.realm)?;
        let subject = field::optional("subject", request.subject, field::id)?
            .map(|id| Target::subject(&realm, &id));
        let device = field::optional("device_id", request.device_id, field::id)?
            .map(|id| Target::device(&realm, &id));
        let group = match (subject, device) {
            (Some(subject), Some(device)) => Group::Holder { device, subject },
            (Some(subject), None) => Group::Subject(subject),
            (None, Some(device)) => Group::Device(device),
            (None, None) => {
                return Err(field::invalid("subject or device_id", "must be set").into());
            }
        };
        let size = field::page_size(request.page_size)?;
        let after =
            field::optional("page_token", request.page_token, field::parsed).map_err(|_| {
                field::invalid(
                    "page_token",
                    "must be the next_page_token of an earlier reply",
                )
            })?;
        let (sessions, next) = self
            .core
            .sessions
            .list_sessions(&group, after, size)
            .await?;
        Ok(Response::new(pb::ListSessionsResponse {
            sessions: sessions.into_iter().map(message).collect(),
            next_page_token: next.map(|id| id.to_string()).unwrap_or_default(),
        }))
    }

    async fn revoke_other_sessions(
        &self,
        request: Request<pb::RevokeOtherSessionsRequest>,
    ) -> Reply<pb::RevokeOtherSessionsResponse> {
        let (caller, request) = self.accept(request)?;
        let id = field::parsed("session_id", request.session_id)?;
        let notice = field::notice(request.reason, request.wait)?;
        let (revoked, ended) = self
            .core
            .revocations
            .revoke_other_sessions(&caller.client, id, &notice)
            .await?;
        Ok(Response::new(pb::RevokeOtherSessionsResponse {
            ended,
            ..message(revoked)
        }))
    }

    async fn set_session_claims(
        &self,
        request: Request<pb::SetSessionClaimsRequest>,
    ) -> Reply<pb::SetSessionClaimsResponse> {
        let (caller, request) = self.accept(request)?;
        let id = field::parsed("session_id", request.session_id)?;
        let claims = field::claims(request.claims)?;
        let session = self
            .core
            .tokens
            .set_session_claims(&caller.client, id, &claims)
            .await?;
        Ok(Response::new(pb::SetSessionClaimsResponse {
            session: Some(message(session)),
        }))
    }

    async fn disable_subject(
        &self,
        request: Request<pb::DisableSubjectRequest>,
    ) -> Reply<pb::DisableSubjectResponse> {
        let (caller, request) = self.accept(request)?;
        let realm = caller.realm(request.realm)?;
        let subject = field::id("subject", request.subject)?;
        let notice = field::notice(request.reason, request.wait)?;
        let revoked = self
            .core
            .revocations
            .disable_subject(&caller.client, &realm, &subject, &notice)
            .await?;
        Ok(Response::new(message(revoked)))
    }

    async fn enable_subject(
        &self,
        request: Request<pb::EnableSubjectRequest>,
    ) -> Reply<pb::EnableSubjectResponse> {
        let (caller, request) = self.accept(request)?;
        let realm = caller.realm(request.realm)?;
        let subject = field::id("subject", request.subject)?;
        self.core
            .revocations
            .enable_subject(&caller.client, &realm, &subject)
            .await?;
        Ok(Response::new(pb::EnableSubjectResponse {}))
    }
}

impl Describes<Session> for pb::Session {
    fn describing(session: Session) -> Self {
        Self {
            session_id: session.id.to_string(),
            realm: session.realm,
            subject: session.subject,
            client_id: session.client_id,
            profile: session.profile,
            audience: session.audience,
            scopes: session.scopes,
            device_id: session.origin.device_id,
            ip: session
                .origin
                .ip
                .map(|ip| ip.to_string())
                .unwrap_or_default(),
            user_agent: session.origin.user_agent,
            country: session.origin.country.map(Into::into).unwrap_or_default(),
            created_at: Some(session.created_at.into()),
            refreshed_at: Some(session.refreshed_at.into()),
            expires_at: Some(session.expires_at.into()),
            ends_at: Some(session.ends_at.into()),
            claims: Some(wire::from_object(session.claims)),
        }
    }
}
