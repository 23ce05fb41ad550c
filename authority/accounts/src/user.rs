//! An account as it is stored, and the checks of its fields.

use crate::{Identity, factors::Factors, familiar::Familiar};
use countersign_core::Result;
use countersign_core::model::Digest;
use countersign_shared::{clock::Time, reason::Reason};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const KNOWN_ADDRESSES: usize = 8;

#[derive(Clone, Default)]
pub struct User {
    pub id: String,
    pub email: String,
    pub name: String,
    pub image: String,
    pub email_verified: bool,
    pub created_at: Time,
    /// Empty if it has no password.
    pub password_hash: String,
    /// By the organization's id.
    pub roles: BTreeMap<String, String>,
    pub sign_in: SignInState,
}

/// What is stored as JSON, since nothing looks it up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SignInState {
    /// Links that have been mailed and not used, the newest last.
    pub resets: Vec<Link>,
    pub verifications: Vec<Link>,
    /// IP addresses that it has signed in from, the newest last. Strangers' failures do not lock
    /// these out.
    pub known_addresses: Vec<String>,
    /// The email address that it has asked to move to, and the link that was sent there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moving_to: Option<(String, Link)>,
    /// Its hash is imported and has not been used, though it looks like one of ours.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_lookalike_hash: bool,
    #[serde(default, skip_serializing_if = "Factors::is_untouched")]
    pub factors: Factors,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identities: Vec<Identity>,
    #[serde(default, skip_serializing_if = "Familiar::is_empty")]
    pub familiar: Familiar,
    /// Until its address is verified, where a provider last signed it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_browser: Option<Digest>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub digest: Digest,
    pub expires_at: Time,
}

impl Link {
    pub fn works(&self, token: &str, now: Time) -> bool {
        self.digest.matches(token.as_bytes()) && now < self.expires_at
    }
}

impl User {
    pub fn factors(&self) -> &Factors {
        &self.sign_in.factors
    }

    /// Whether its password has been used or set here. Either leaves a hash of our own.
    pub fn has_own_password(&self) -> bool {
        super::hashing::is_current(&self.password_hash) && !self.sign_in.has_lookalike_hash
    }

    pub fn role_in(&self, organization: &str) -> Result<&str> {
        let outsider =
            || Reason::Forbidden.because("the user is not a member of that organization");
        Ok(self.roles.get(organization).ok_or_else(outsider)?)
    }

    pub fn remember(&mut self, ip: Option<String>) {
        let known = &mut self.sign_in.known_addresses;
        if let Some(ip) = ip.filter(|ip| !known.contains(ip)) {
            known.push(ip);
        }
        known.drain(..known.len().saturating_sub(KNOWN_ADDRESSES));
    }
}

pub fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn name(text: &str) -> Result<String> {
    let name = Some(text.trim()).filter(|name| name.len() <= 256 && !name.contains('\0'));
    name.map(Into::into).ok_or_else(|| {
        Reason::InvalidArgument.because("name must be at most 256 bytes, with no NUL")
    })
}

/// Only a web URL, since pages will put it in a link or an image.
pub fn image(text: &str) -> Result<String> {
    let is_url = |url: &str| {
        (url.starts_with("https://") || url.starts_with("http://"))
            && !url.contains(char::is_control)
    };
    let image =
        Some(text.trim()).filter(|url| url.is_empty() || (url.len() <= 2048 && is_url(url)));
    image.map(Into::into).ok_or_else(|| {
        Reason::InvalidArgument.because("image must be an http or https URL of at most 2,048 bytes")
    })
}

#[derive(Clone)]
pub struct Organization {
    pub id: String,
    pub name: String,
    pub created_at: Time,
}

impl Organization {
    /// What its members know it as.
    pub fn label(&self) -> &str {
        if self.name.is_empty() {
            &self.id
        } else {
            &self.name
        }
    }
}
