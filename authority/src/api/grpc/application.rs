use super::{Api, Reply, field, gate::Caller, message};
use countersign_core::model::Algorithm;
use countersign_openid::{Application, ID_TOKEN_ALGORITHMS, Provider, Registration};
use countersign_proto::v1::{self as pb, application_service_server::ApplicationService};
use countersign_shared::reason::Refusal;
use secrecy::ExposeSecret;
use tonic::{Request, Response};

const URIS: usize = 100;
/// OpenID's four must fit in a token beside them.
const SCOPES: usize = field::SCOPES - 4;

type Setter = fn(&mut Registration, Registration);

/// The fields that an update may name.
const FIELDS: [(&str, Setter); 10] = [
    ("title", |old, new| old.title = new.title),
    ("redirect_uris", |old, new| {
        old.redirect_uris = new.redirect_uris
    }),
    ("post_logout_redirect_uris", |old, new| {
        old.post_logout_redirect_uris = new.post_logout_redirect_uris
    }),
    ("backchannel_logout_uri", |old, new| {
        old.backchannel_logout_uri = new.backchannel_logout_uri
    }),
    ("audiences", |old, new| old.audiences = new.audiences),
    ("scopes", |old, new| old.scopes = new.scopes),
    ("third_party", |old, new| {
        old.is_third_party = new.is_third_party
    }),
    ("no_device_flow", |old, new| {
        old.has_device_flow = new.has_device_flow
    }),
    ("id_token_algorithm", |old, new| {
        old.id_token_algorithm = new.id_token_algorithm
    }),
    ("require_dpop", |old, new| {
        old.requires_dpop = new.requires_dpop
    }),
];

fn registration(given: pb::Application) -> Result<Registration, Refusal> {
    let uris = |name, uris| field::list(name, uris, URIS, |_, uri| Ok(uri));
    let id_token_algorithm = match given.id_token_algorithm.as_str() {
        "" => Algorithm::Rs256,
        named => Algorithm::among(&ID_TOKEN_ALGORITHMS, named)
            .map_err(|problem| field::invalid("id_token_algorithm", problem))?,
    };
    Ok(Registration {
        title: given.title,
        redirect_uris: uris("redirect_uris", given.redirect_uris)?,
        post_logout_redirect_uris: uris(
            "post_logout_redirect_uris",
            given.post_logout_redirect_uris,
        )?,
        backchannel_logout_uri: given.backchannel_logout_uri,
        audiences: field::list("audiences", given.audiences, field::AUDIENCES, field::id)?,
        scopes: field::list("scopes", given.scopes, SCOPES, field::scope)?,
        is_third_party: given.third_party,
        has_device_flow: !given.no_device_flow,
        id_token_algorithm,
        requires_dpop: given.require_dpop,
    })
}

fn setters(mask: Option<prost_types::FieldMask>) -> Result<Vec<Setter>, Refusal> {
    let wrong = || {
        let names = FIELDS.map(|(name, _)| name).join(", ");
        field::invalid("update_mask", format!("must name some of {names}"))
    };
    let mut setters = Vec::new();
    for path in mask.unwrap_or_default().paths {
        let found = FIELDS.iter().find(|(name, _)| *name == path);
        setters.push(found.ok_or_else(wrong)?.1);
    }
    if setters.is_empty() {
        return Err(wrong());
    }
    Ok(setters)
}

impl Api {
    pub(super) fn accept_for_provider<T>(
        &self,
        request: Request<T>,
    ) -> Result<(&Provider, Caller, T), Refusal> {
        let (caller, request) = self.accept(request)?;
        let provider = self.provider.as_ref();
        Ok((provider.ok_or_else(super::account::off)?, caller, request))
    }

    fn describe_application(&self, application: Application) -> pb::Application {
        let ends = application.secrets.iter().filter_map(|key| key.expires_at);
        let overlap_end = ends.max().filter(|end| self.core.clock.now() < *end);
        let registration = application.registration;
        pb::Application {
            name: application.name,
            title: registration.title,
            redirect_uris: registration.redirect_uris,
            post_logout_redirect_uris: registration.post_logout_redirect_uris,
            backchannel_logout_uri: registration.backchannel_logout_uri,
            audiences: registration.audiences,
            scopes: registration.scopes,
            public: application.is_public,
            outside: application.outside.is_some(),
            third_party: registration.is_third_party,
            no_device_flow: !registration.has_device_flow,
            id_token_algorithm: registration.id_token_algorithm.as_str().into(),
            require_dpop: registration.requires_dpop,
            created_at: Some(application.created_at.into()),
            overlap_ends_at: overlap_end.map(Into::into),
        }
    }
}

#[tonic::async_trait]
impl ApplicationService for Api {
    async fn create_application(
        &self,
        request: Request<pb::CreateApplicationRequest>,
    ) -> Reply<pb::CreateApplicationResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let given = request.application.unwrap_or_default();
        let name = field::name("name", given.name.clone())?;
        let (application, secret) = provider
            .create_application(&caller.client, &name, given.public, registration(given)?)
            .await?;
        Ok(Response::new(pb::CreateApplicationResponse {
            application: Some(self.describe_application(application)),
            client_secret: secret.unwrap_or_default().expose_secret().into(),
        }))
    }

    async fn list_applications(
        &self,
        request: Request<pb::ListApplicationsRequest>,
    ) -> Reply<pb::ListApplicationsResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let size = field::page_size(request.page_size)?;
        let after = field::optional("page_token", request.page_token, field::id)?;
        let (page, next_page_token) = provider
            .list_applications(&caller.client, &after.unwrap_or_default(), size)
            .await?;
        let described = page.into_iter().map(|one| self.describe_application(one));
        Ok(Response::new(pb::ListApplicationsResponse {
            applications: described.collect(),
            next_page_token,
        }))
    }

    async fn update_application(
        &self,
        request: Request<pb::UpdateApplicationRequest>,
    ) -> Reply<pb::UpdateApplicationResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let given = request.application.unwrap_or_default();
        let name = field::name("name", given.name.clone())?;
        let new = registration(given)?;
        let setters = setters(request.update_mask)?;
        let edit = |old: &mut Registration| {
            for set in &setters {
                set(old, new.clone());
            }
        };
        let updated = provider.update_application(&caller.client, &name, edit);
        Ok(Response::new(pb::UpdateApplicationResponse {
            application: Some(self.describe_application(updated.await?)),
        }))
    }

    async fn rotate_application_secret(
        &self,
        request: Request<pb::RotateApplicationSecretRequest>,
    ) -> Reply<pb::RotateApplicationSecretResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let name = field::name("name", request.name)?;
        let overlap = field::overlap(request.overlap)?;
        let (application, secret) = provider
            .rotate_application_secret(&caller.client, &name, overlap)
            .await?;
        Ok(Response::new(pb::RotateApplicationSecretResponse {
            application: Some(self.describe_application(application)),
            client_secret: secret.expose_secret().into(),
        }))
    }

    async fn delete_application(
        &self,
        request: Request<pb::DeleteApplicationRequest>,
    ) -> Reply<pb::DeleteApplicationResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let name = field::id("name", request.name)?;
        let notice = field::notice(request.reason, request.wait)?;
        let revoked = provider.delete_application(&caller.client, &name, &notice);
        Ok(Response::new(message(revoked.await?)))
    }

    async fn allow_application(
        &self,
        request: Request<pb::AllowApplicationRequest>,
    ) -> Reply<pb::AllowApplicationResponse> {
        let (provider, caller, request) = self.accept_for_provider(request)?;
        let name = field::id("name", request.name)?;
        provider.allow_application(&caller.client, &name).await?;
        Ok(Response::new(pb::AllowApplicationResponse {}))
    }
}
