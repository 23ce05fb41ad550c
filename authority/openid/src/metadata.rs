//! What the provider adds to the authority's discovery document.

use crate::offer::STANDARD_SCOPES;
use crate::{ID_TOKEN_ALGORITHMS, Provider};
use countersign_core::model::Algorithm;
use countersign_shared::claims::{ONE_FACTOR, TWO_FACTORS};
use serde_json::{Value, json};

/// Below the issuer.
pub mod paths {
    pub const AUTHORIZE: &str = "/oauth/authorize";
    pub const DEVICE_AUTHORIZATION: &str = "/oauth/device_authorization";
    pub const JWKS: &str = "/oauth/jwks";
    pub const LOGOUT: &str = "/oauth/logout";
    pub const REGISTER: &str = "/oauth/register";
    pub const USERINFO: &str = "/oauth/userinfo";
    /// The page on which a user types a device's code.
    pub const DEVICE: &str = "/device";
}

impl Provider {
    /// These members replace any of the same name.
    pub fn metadata(&self) -> Value {
        let methods = [
            "client_secret_basic",
            "client_secret_post",
            "private_key_jwt",
            "none",
        ];
        let mut prompts = vec!["none", "login", "consent", "select_account"];
        if self.accounts.settings.open_registration {
            prompts.push("create");
        }
        let outside = &self.accounts.settings.outside_applications;
        let mut scopes = STANDARD_SCOPES.to_vec();
        if outside.are_on() {
            scopes.extend(outside.scopes.iter().map(String::as_str));
        }
        let mut members = json!({
            "jwks_uri": self.url(paths::JWKS),
            "authorization_endpoint": self.url(paths::AUTHORIZE),
            "userinfo_endpoint": self.url(paths::USERINFO),
            "end_session_endpoint": self.url(paths::LOGOUT),
            "device_authorization_endpoint": self.url(paths::DEVICE_AUTHORIZATION),
            "grant_types_supported": [
                "authorization_code",
                "client_credentials",
                "refresh_token",
                "urn:ietf:params:oauth:grant-type:device_code",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ],
            "response_types_supported": ["code"],
            "response_modes_supported": ["query", "fragment", "form_post"],
            "scopes_supported": scopes,
            "claims_supported": [
                "iss", "sub", "aud", "exp", "iat", "auth_time", "amr", "acr", "nonce", "sid",
                "name", "picture", "preferred_username", "email", "email_verified", "organization_id", "role",
            ],
            "acr_values_supported": [ONE_FACTOR, TWO_FACTORS],
            "prompt_values_supported": prompts,
            "code_challenge_methods_supported": ["S256"],
            "id_token_signing_alg_values_supported": ID_TOKEN_ALGORITHMS.map(Algorithm::as_str),
            "token_endpoint_auth_methods_supported": methods,
            "revocation_endpoint_auth_methods_supported": methods,
            "authorization_response_iss_parameter_supported": true,
            "backchannel_logout_supported": true,
            "backchannel_logout_session_supported": true,
            "claims_parameter_supported": false,
            "request_parameter_supported": false,
            "request_uri_parameter_supported": false,
            "client_id_metadata_document_supported": outside.metadata_documents,
        });
        if outside.dynamic_registration {
            members["registration_endpoint"] = self.url(paths::REGISTER).into();
        }
        members
    }
}
