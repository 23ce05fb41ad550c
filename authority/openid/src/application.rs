//! An application as it is stored, and the checks of its fields.

use crate::outside::{Outside, Source};
use crate::{parameters::invalid, redirect_uri};
use countersign_core::Result;
use countersign_core::model::{Algorithm, Client, ClientKey, Role, Session};
use countersign_shared::{clock::Time, ids::Tag, reason::Reason};
use serde::{Deserialize, Serialize};

pub const ID_TOKEN_ALGORITHMS: [Algorithm; 3] =
    [Algorithm::Rs256, Algorithm::Es256, Algorithm::EdDsa];
/// Starts the owner of its sessions. No service client's name has a bracket.
const OWNER: &str = "(application ";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Application {
    /// The `client_id`.
    pub name: String,
    /// Tells it from an earlier one of the same name.
    pub(crate) id: Tag,
    pub created_at: Time,
    /// It cannot keep a secret, and so has none.
    pub is_public: bool,
    pub secrets: Vec<ClientKey>,
    pub registration: Registration,
    /// Set if no admin has registered it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outside: Option<Outside>,
}

/// What an admin may change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    /// What users see. Empty stands for the name.
    pub title: String,
    pub redirect_uris: Vec<String>,
    /// With none, the redirect URIs serve.
    pub post_logout_redirect_uris: Vec<String>,
    pub backchannel_logout_uri: String,
    pub audiences: Vec<String>,
    pub scopes: Vec<String>,
    /// Users are asked for their consent.
    pub is_third_party: bool,
    pub has_device_flow: bool,
    pub id_token_algorithm: Algorithm,
    #[serde(default)]
    pub requires_dpop: bool,
}

impl Default for Registration {
    fn default() -> Self {
        Self {
            title: String::new(),
            redirect_uris: Vec::new(),
            post_logout_redirect_uris: Vec::new(),
            backchannel_logout_uri: String::new(),
            audiences: Vec::new(),
            scopes: Vec::new(),
            is_third_party: false,
            has_device_flow: true,
            id_token_algorithm: Algorithm::Rs256,
            requires_dpop: false,
        }
    }
}

impl Registration {
    pub(crate) fn check(&self, issuer: &str) -> Result<()> {
        if self.title.chars().count() > 100 || self.title.contains(char::is_control) {
            return Err(invalid("title", "must be one line of up to 100 characters"));
        }
        let lists = [
            ("redirect_uris", &self.redirect_uris),
            ("post_logout_redirect_uris", &self.post_logout_redirect_uris),
        ];
        for (name, uris) in lists {
            for uri in uris {
                redirect_uri::check(uri, issuer.starts_with("http:"))
                    .map_err(|problem| invalid(name, format!("has {uri:?}, which {problem}")))?;
            }
        }
        if !self.backchannel_logout_uri.is_empty() {
            let name = "backchannel_logout_uri";
            let url = redirect_uri::parse(&self.backchannel_logout_uri)
                .map_err(|problem| invalid(name, problem))?;
            if !matches!(url.scheme(), "http" | "https") {
                return Err(invalid(name, "must be an http or https URL"));
            }
        }
        if self.audiences.iter().any(|audience| audience == "*") {
            return Err(invalid("audiences", "must name each service, and not `*`"));
        }
        Ok(())
    }
}

impl Application {
    pub fn title(&self) -> &str {
        match self.registration.title.trim() {
            "" => &self.name,
            title => title,
        }
    }

    /// The host of its document, which is all that is known of who is behind it.
    pub fn publisher(&self) -> Option<String> {
        let has_document = self.outside?.source == Source::Document;
        has_document.then(|| redirect_uri::destination(&self.name))
    }

    /// The origin of its first redirect URI on the web, if an admin has registered it.
    pub fn home(&self) -> Option<String> {
        let uris = self.registration.redirect_uris.iter();
        let mut origins = uris.filter_map(|uri| Some(url::Url::parse(uri).ok()?.origin()));
        let first = origins.find(url::Origin::is_tuple)?;
        self.outside.is_none().then(|| first.ascii_serialization())
    }

    /// Fails if it must bring a DPoP proof, and `key` shows none.
    pub(crate) fn require_key(&self, key: Option<&str>) -> Result<()> {
        if key.is_some() || !self.registration.requires_dpop {
            return Ok(());
        }
        Err(Reason::InvalidDpopProof.because("the application gets no token without a DPoP proof"))
    }

    pub(crate) fn has_secret(&self, secret: &str, now: Time) -> bool {
        let mut current = self.secrets.iter().filter(|key| key.works_at(now));
        current.any(|key| key.digest.matches(secret.as_bytes()))
    }

    pub(crate) fn has_redirect_uri(&self, given: &str) -> bool {
        self.registration.redirect_uris.iter().any(|uri| {
            // It registers the port that it has today, and listens on another tomorrow.
            let portless = self
                .outside
                .and_then(|_| redirect_uri::without_loopback_port(uri));
            redirect_uri::matches(portless.as_ref().unwrap_or(uri), given)
        })
    }

    /// The core's client that owns its sessions.
    pub(crate) fn as_client(&self, realm: &str) -> Client {
        Client {
            name: self.owner(),
            roles: [Role::Issuer].into(),
            realm: realm.into(),
            audiences: self.registration.audiences.iter().cloned().collect(),
            created_at: self.created_at,
            ..Client::default()
        }
    }

    fn owner(&self) -> String {
        format!("{OWNER}{} {})", self.name, self.id)
    }

    pub(crate) fn owns(&self, session: &Session) -> bool {
        session.owner == self.owner()
    }
}

/// Whether it is any application's. Its `client_id` is then that one's name.
pub(crate) fn is_grant(session: &Session) -> bool {
    session.owner.starts_with(OWNER)
}
