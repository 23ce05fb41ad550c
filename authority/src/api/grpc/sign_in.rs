use super::{Api, Reply, field, gate::Caller};
use countersign_openid::{Application, Parameters, Provider, Reading};
use countersign_proto::v1::read_cookie_session_response::Verdict;
use countersign_proto::v1::{self as pb, sign_in_service_server::SignInService};
use countersign_shared::{reason::Refusal, wire};
use secrecy::ExposeSecret;
use tonic::{Request, Response};

async fn application(
    provider: &Provider,
    caller: &Caller,
    given: Option<pb::ApplicationCredentials>,
) -> Result<Application, Refusal> {
    let given = given.unwrap_or_default();
    provider
        .application_of(&caller.client, &given.client_id, &given.client_secret)
        .await
}

#[tonic::async_trait]
impl SignInService for Api {
    async fn begin_cookie_session(
        &self,
        request: Request<pb::BeginCookieSessionRequest>,
    ) -> Reply<pb::BeginCookieSessionResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let application = application(provider, &caller, request.application).await?;
        let most = super::client::AUDIENCES;
        let audiences = field::list("audiences", request.audiences, most, field::id)?;
        let form = Parameters::default()
            .with("code", &request.code)
            .with("redirect_uri", &request.redirect_uri)
            .with("code_verifier", &request.code_verifier);
        let held = provider
            .begin_cookie_session(&caller.client, &application, &form, &audiences)
            .await?;
        Ok(Response::new(pb::BeginCookieSessionResponse {
            secret: held.secret.expose_secret().into(),
            ends_at: Some(held.session.ends_at.into()),
        }))
    }

    async fn read_cookie_session(
        &self,
        request: Request<pb::ReadCookieSessionRequest>,
    ) -> Reply<pb::ReadCookieSessionResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let application = application(provider, &caller, request.application).await?;
        let reading = provider.read_cookie_session(&caller.client, &application, &request.secret);
        let verdict = match reading.await? {
            Reading::Live(claims, life) => Verdict::Live(pb::CookieSessionClaims {
                claims: String::from_utf8_lossy(&claims).into(),
                life: Some(wire::from_duration(life)),
            }),
            Reading::Over(why) => Verdict::Over(why),
        };
        Ok(Response::new(pb::ReadCookieSessionResponse {
            verdict: Some(verdict),
        }))
    }

    async fn end_cookie_session(
        &self,
        request: Request<pb::EndCookieSessionRequest>,
    ) -> Reply<pb::EndCookieSessionResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let application = application(provider, &caller, request.application).await?;
        provider
            .end_cookie_session(&application, &request.secret)
            .await?;
        Ok(Response::new(pb::EndCookieSessionResponse {}))
    }
}
