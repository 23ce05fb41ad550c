//! An account as it is stored, and the checks of its fields.

use crate::domain::Result;
use crate::model::Digest;
use countersign_shared::{clock::Time, reason::Reason};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use unicode_normalization::UnicodeNormalization;

pub const USERS: &str = "user/";
const KNOWN_ADDRESSES: usize = 8;

#[derive(Clone, Default, Serialize, Deserialize)]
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
    /// Links that have been mailed and not used, the newest last.
    pub resets: Vec<Link>,
    pub verifications: Vec<Link>,
    /// Addresses that it has signed in from, the newest last. Strangers' failures do not lock these out.
    pub known_addresses: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Link {
    pub digest: Digest,
    pub expires_at: Time,
}

impl User {
    pub fn remember(&mut self, address: Option<String>) {
        let new = address.filter(|address| !self.known_addresses.contains(address));
        self.known_addresses.extend(new);
        self.known_addresses.drain(..self.known_addresses.len().saturating_sub(KNOWN_ADDRESSES));
    }
}

pub fn key(id: &str) -> String {
    format!("{USERS}{id}")
}

pub fn email_key(email: &str) -> String {
    format!("email/{email}")
}

pub fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

/// The one spelling of an address under which its account is kept.
pub fn email(text: &str) -> Result<String> {
    let normal = |text: &str| text.nfkc().collect::<String>().trim().to_lowercase().nfkc().collect::<String>();
    let email = Some(text).filter(|text| text.len() <= 1024).map(normal);
    // What cannot be seen would let two addresses look like one.
    let is_hidden = |c: char| {
        c.is_control()
            || c.is_whitespace()
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    let email = email
        .filter(|email| email.len() <= 254 && !email.contains(is_hidden) && email.parse::<lettre::Address>().is_ok());
    email.ok_or_else(|| {
        Reason::InvalidArgument.because("email is not an address like name@example.com, of at most 254 bytes")
    })
}

pub fn name(text: &str) -> Result<String> {
    let name = Some(text.trim()).filter(|name| name.len() <= 256 && !name.contains('\0'));
    name.map(Into::into).ok_or_else(|| Reason::InvalidArgument.because("name must be at most 256 bytes, with no NUL"))
}

/// Only a web URL, since pages will put it in a link or an image.
pub fn image(text: &str) -> Result<String> {
    let is_url =
        |url: &str| (url.starts_with("https://") || url.starts_with("http://")) && !url.contains(char::is_control);
    let image = Some(text.trim()).filter(|url| url.is_empty() || (url.len() <= 2048 && is_url(url)));
    image
        .map(Into::into)
        .ok_or_else(|| Reason::InvalidArgument.because("image must be an http or https URL of at most 2,048 bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn an_address_has_one_spelling(text in "[a-zéčñ]{1,8}(\\+[a-z])?@[a-zü]{1,8}\\.com", around in "[ \t\u{a0}]{0,2}") {
            let shouted: String = text.to_uppercase().nfd().collect();
            prop_assert_eq!(email(&format!("{around}{shouted}{around}")).unwrap(), text);
        }
    }
}
