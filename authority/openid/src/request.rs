//! An authorization request, read and checked. It is never stored.

use crate::parameters::invalid;
use crate::{Application, Denial, Parameters, Provider, Response, ResponseMode};
use crate::{offer::Wish, outside::is_document_url, redirect_uri};
use countersign_core::model::Origin;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{dpop, jws};

/// Of all names and values. It must fit in the URLs of our pages.
const REQUEST_BYTES: usize = 8192;
pub(crate) const STATE_BYTES: usize = 4096;
const NONCE_BYTES: usize = 1024;
/// Our own parameter. It names the sign-in that the browser had when a new one was demanded, so
/// that one is demanded only once. Whoever forges it could as well remove `prompt` and `max_age`:
/// an application that cares checks `auth_time`.
pub(crate) const EARLIER_SIGN_IN: &str = "earlier_sign_in";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Prompt {
    None,
    Login,
    Consent,
    SelectAccount,
    Create,
}

pub struct Request {
    pub application: Application,
    pub parameters: Parameters,
    /// With the parameters that every answer has.
    pub response: Response,
    pub(crate) wish: Wish,
    pub(crate) names_redirect_uri: bool,
    pub(crate) nonce: Option<String>,
    pub(crate) challenge: Option<String>,
    pub(crate) key: Option<String>,
    pub(crate) prompts: Vec<Prompt>,
    pub(crate) max_age: Option<u64>,
    /// The subject of `id_token_hint`.
    pub(crate) hinted_user: Option<String>,
    pub(crate) organization: Option<String>,
}

pub enum Rejected {
    /// Nobody is known who could be told, so the user is.
    Here(Refusal),
    ToApplication(Box<Response>),
}

impl From<Refusal> for Rejected {
    fn from(refusal: Refusal) -> Self {
        Self::Here(refusal)
    }
}

impl Request {
    /// Where its answer goes, for a person to read.
    pub fn destination(&self) -> String {
        redirect_uri::destination(&self.response.uri)
    }
}

impl Provider {
    pub async fn read_request(
        &self,
        parameters: Parameters,
        visitor: &Origin,
    ) -> Result<Request, Rejected> {
        if parameters.clone().with(EARLIER_SIGN_IN, "").bytes() > REQUEST_BYTES {
            return Err(invalid("the request", "is over 8 KiB").into());
        }
        let application = match parameters.text("client_id")? {
            url if is_document_url(url) => Some(self.documented(url, visitor).await?),
            name => self.application(name).await?,
        };
        let application = application
            .ok_or_else(|| invalid("client_id", "is not that of a registered application"))?;
        // Anyone can make one, and so have us send browsers anywhere (RFC 9700, section 4.11.2).
        let may_be_told = application.outside.is_none();
        let mut response = Response {
            uri: registered_uri(&application, &parameters)?,
            mode: ResponseMode::Query,
            parameters: Parameters::default().with("iss", self.issuer()),
        };
        let read = match address(&mut response, &parameters) {
            Ok(()) => self.read_rest(application, parameters, &response).await,
            Err(refusal) => Err(refusal.into()),
        };
        read.map_err(|denial| match denial.refusal.reason {
            Reason::InvalidArgument if may_be_told => {
                Rejected::ToApplication(response.refusing(&denial).into())
            }
            _ => Rejected::Here(denial.refusal),
        })
    }

    async fn read_rest(
        &self,
        application: Application,
        parameters: Parameters,
        response: &Response,
    ) -> Result<Request, Denial> {
        require_code_flow(&parameters)?;
        let prompts = prompts(&parameters)?;
        if application.outside.is_some() && prompts.contains(&Prompt::None) {
            return Err(invalid("prompt", "cannot be none, as the user is always asked").into());
        }
        let owned = |name| Ok::<_, Refusal>(parameters.optional(name)?.map(String::from));
        let max_age = parameters.optional("max_age")?.map(str::parse).transpose();
        let hinted_user = match parameters.optional("id_token_hint")? {
            Some(token) => Some(self.read_hint(token).await?.sub),
            None => None,
        };
        Ok(Request {
            response: response.clone(),
            challenge: challenge(&application, &parameters)?,
            key: key(&parameters)?,
            wish: self.read_wish(&application, &parameters)?,
            names_redirect_uri: parameters.optional("redirect_uri")?.is_some(),
            nonce: parameters.bounded("nonce", NONCE_BYTES)?.map(String::from),
            prompts,
            max_age: max_age.map_err(|_| invalid("max_age", "must be a number of seconds"))?,
            hinted_user,
            organization: owned("organization")?,
            application,
            parameters,
        })
    }
}

fn registered_uri(application: &Application, parameters: &Parameters) -> Result<String, Refusal> {
    let registered = &application.registration.redirect_uris;
    let Some(given) = parameters.optional("redirect_uri")? else {
        // OAuth lets the only one be left out. OpenID does not.
        let is_openid = parameters.words("scope")?.contains(&"openid".to_owned());
        return match &registered[..] {
            [only] if !is_openid => Ok(only.clone()),
            _ => Err(invalid("redirect_uri", "is missing")),
        };
    };
    if !application.has_redirect_uri(given) {
        // It is not shown, or anyone could have our page say what they like.
        tracing::info!(
            application = application.name,
            ?given,
            "a redirect_uri is not registered"
        );
        let problem = "is not exactly one that the application has registered";
        return Err(invalid("redirect_uri", problem));
    }
    Ok(given.into())
}

/// Reads what even an error must be sent with.
fn address(response: &mut Response, parameters: &Parameters) -> Result<(), Refusal> {
    if let Some(state) = parameters.bounded("state", STATE_BYTES)? {
        *response = response.with("state", state);
    }
    response.mode = match parameters.optional("response_mode")? {
        None | Some("query") => ResponseMode::Query,
        Some("fragment") => ResponseMode::Fragment,
        Some("form_post") => ResponseMode::FormPost,
        Some(_) => {
            let problem = "must be query, fragment or form_post";
            return Err(invalid("response_mode", problem));
        }
    };
    Ok(())
}

fn require_code_flow(parameters: &Parameters) -> Result<(), Denial> {
    for (name, code) in [
        ("request", "request_not_supported"),
        ("request_uri", "request_uri_not_supported"),
        ("registration", "registration_not_supported"),
    ] {
        if parameters.optional(name)?.is_some() {
            return Err(Denial::new(code, format!("{name} is not supported")));
        }
    }
    if parameters.text("response_type")? != "code" {
        let problem = "response_type must be code";
        return Err(Denial::new("unsupported_response_type", problem));
    }
    Ok(())
}

fn challenge(
    application: &Application,
    parameters: &Parameters,
) -> Result<Option<String>, Refusal> {
    let method = parameters.optional("code_challenge_method")?;
    let Some(challenge) = parameters.optional("code_challenge")? else {
        if application.is_public || application.outside.is_some() || method.is_some() {
            return Err(invalid("code_challenge", "is missing; use PKCE with S256"));
        }
        return Ok(None);
    };
    if method != Some("S256") {
        return Err(invalid("code_challenge_method", "must be S256"));
    }
    if jws::decode(challenge).is_none_or(|hash| hash.len() != 32) {
        let problem = "must be a SHA-256 hash in base64url, with no padding";
        return Err(invalid("code_challenge", problem));
    }
    Ok(Some(challenge.into()))
}

fn key(parameters: &Parameters) -> Result<Option<String>, Refusal> {
    let thumbprint = parameters.optional("dpop_jkt")?;
    let checked = thumbprint.map_or(Ok(()), dpop::check_thumbprint);
    checked.map_err(|problem| invalid("dpop_jkt", problem))?;
    Ok(thumbprint.map(String::from))
}

fn prompts(parameters: &Parameters) -> Result<Vec<Prompt>, Refusal> {
    let mut prompts = Vec::new();
    for word in parameters.words("prompt")? {
        prompts.push(match word.as_str() {
            "none" => Prompt::None,
            "login" => Prompt::Login,
            "consent" => Prompt::Consent,
            "select_account" => Prompt::SelectAccount,
            "create" => Prompt::Create,
            _ => {
                let problem = "may have only none, login, consent, select_account and create";
                return Err(invalid("prompt", problem));
            }
        });
    }
    if prompts.len() > 1 && prompts.contains(&Prompt::None) {
        return Err(invalid("prompt", "cannot have none beside another value"));
    }
    Ok(prompts)
}
