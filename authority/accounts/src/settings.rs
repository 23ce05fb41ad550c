//! `[accounts]`.

use crate::{Look, OutsideApplications, RESET_PAGE, VERIFY_PAGE, role_scopes::RoleScopes};
use crate::{factors::SecondFactor, providers, providers::ProviderSettings};
use countersign_core::config::{Config, DEFAULT_PROFILE, OnAnomaly, require};
use countersign_core::model::CLIENTS_REALM;
use countersign_shared::browser;
use countersign_shared::settings::{self, File};
use countersign_shared::{ids, settings::duration};
use serde::Deserialize;
use std::{collections::BTreeMap, path::PathBuf, time::Duration};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub enabled: bool,
    pub realm: String,
    pub audience: Vec<String>,
    pub profile: String,
    pub open_registration: bool,
    pub require_verified_email: bool,
    pub email_in_token: bool,
    switch_needs_refresh_token: Option<bool>,
    /// The lowest first.
    pub roles: Vec<String>,
    #[serde(deserialize_with = "duration")]
    pub failure_delay: Duration,
    pub cookies: bool,
    pub cookie_domain: Option<String>,
    pub allowed_origins: Vec<String>,
    pub passwords: Passwords,
    pub mail: Option<Mail>,
    pub pages: Look,
    pub role_scopes: RoleScopes,
    pub outside_applications: OutsideApplications,
    pub second_factor: SecondFactor,
    pub mail_when_unfamiliar: bool,
    pub providers: BTreeMap<String, ProviderSettings>,
    /// The file has other keys than those that the example file has ready.
    #[serde(skip)]
    is_filled_in: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Passwords {
    pub min_length: usize,
    pub require_upper: bool,
    pub require_lower: bool,
    pub require_digit: bool,
    pub require_symbol: bool,
    pub deny_list_file: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mail {
    /// Empty only under `dev`, which prints mail.
    pub smtp_url: String,
    pub username: Option<String>,
    pub password_file: Option<PathBuf>,
    pub from: String,
    /// Empty stands for our own page, here and below.
    #[serde(default)]
    pub reset_url: String,
    #[serde(default)]
    pub verify_url: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: false,
            realm: ids::DEFAULT_REALM.into(),
            audience: vec!["api".into()],
            profile: DEFAULT_PROFILE.into(),
            open_registration: true,
            require_verified_email: false,
            email_in_token: false,
            switch_needs_refresh_token: None,
            roles: ["member", "admin", "owner"].map(String::from).into(),
            failure_delay: Duration::from_millis(500),
            cookies: false,
            cookie_domain: None,
            allowed_origins: Vec::new(),
            passwords: Passwords::default(),
            mail: None,
            pages: Look::default(),
            role_scopes: RoleScopes::default(),
            outside_applications: OutsideApplications::default(),
            second_factor: SecondFactor::default(),
            mail_when_unfamiliar: false,
            providers: BTreeMap::new(),
            is_filled_in: false,
        }
    }
}

impl Default for Passwords {
    fn default() -> Self {
        Self {
            min_length: 8,
            require_upper: false,
            require_lower: false,
            require_digit: false,
            require_symbol: false,
            deny_list_file: None,
        }
    }
}

impl Settings {
    pub fn from_file(file: &File, config: &Config) -> Result<Self, settings::Error> {
        #[derive(Deserialize)]
        struct Whole {
            #[serde(default)]
            accounts: Settings,
        }
        let Whole { mut accounts } = file.deserialize()?;
        accounts
            .check(config)
            .map_err(|(key, problem)| file.error(&format!("accounts.{key}"), problem))?;
        providers::check(&accounts.providers)
            .map_err(|(key, problem)| file.error(&format!("accounts.{key}"), problem))?;
        let is_idle = |key: &str| ["enabled", "switch_needs_refresh_token"].contains(&key);
        accounts.is_filled_in = !file.keys_of("accounts").all(is_idle);
        Ok(accounts)
    }

    pub fn is_filled_in_but_off(&self) -> bool {
        self.is_filled_in && !self.enabled
    }

    pub fn switch_needs_refresh_token(&self) -> bool {
        self.switch_needs_refresh_token == Some(true)
    }

    /// For `dev`. Unless a server is configured, mail is printed.
    pub fn turn_on_for_trying(&mut self) {
        self.enabled = true;
        self.switch_needs_refresh_token.get_or_insert(true);
        self.mail.get_or_insert_default();
    }

    pub(crate) fn link_mail_to_pages(&mut self, issuer: &str) {
        let Some(mail) = &mut self.mail else {
            return;
        };
        let base = issuer.trim_end_matches('/');
        for (url, page) in [
            (&mut mail.reset_url, RESET_PAGE),
            (&mut mail.verify_url, VERIFY_PAGE),
        ] {
            if url.is_empty() {
                *url = format!("{base}{page}?token={{token}}");
            }
        }
    }

    /// The error is a key of the table, and what is wrong with it.
    fn check(&self, config: &Config) -> Result<(), (&'static str, String)> {
        ids::check_name(&self.realm).map_err(|problem| ("realm", problem))?;
        require(
            (1..=32).contains(&self.audience.len()),
            "audience",
            "must name 1 to 32 services",
        )?;
        self.audience
            .iter()
            .try_for_each(|name| ids::check_id(name))
            .map_err(|problem| ("audience", problem))?;
        require(!self.roles.is_empty(), "roles", "must name at least one")?;
        self.roles
            .iter()
            .try_for_each(|name| ids::check_name(name))
            .map_err(|problem| ("roles", problem))?;
        self.role_scopes
            .check(&self.roles)
            .map_err(|problem| ("role_scopes", problem))?;
        self.pages.check()?;
        self.second_factor.check(&self.roles)?;
        self.outside_applications.check()?;
        require(
            self.failure_delay <= Duration::from_secs(10),
            "failure_delay",
            "must be at most 10s",
        )?;
        require(
            (8..=256).contains(&self.passwords.min_length),
            "passwords.min_length",
            "must be from 8 to 256",
        )?;
        require(
            self.allowed_origins
                .iter()
                .all(|origin| browser::is_origin(origin)),
            "allowed_origins",
            "must be like [\"https://app.example.com\"], with no path or wildcard",
        )?;
        let is_domain = |text: &String| {
            self.cookies
                && text
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
        };
        require(
            self.cookie_domain.as_ref().is_none_or(is_domain),
            "cookie_domain",
            "needs `cookies = true`, and a name like \"example.com\"",
        )?;
        if let Some(mail) = &self.mail {
            let is_link = |url: &str| {
                (url.starts_with("https://") || url.starts_with("http://"))
                    && url.contains("{token}")
            };
            require(
                mail.smtp_url.starts_with("smtp"),
                "mail.smtp_url",
                "must be like smtps://HOST or smtp://HOST:587?tls=required",
            )?;
            require(
                mail.username.is_some() == mail.password_file.is_some(),
                "mail.username",
                "and `password_file` go together",
            )?;
            require(
                mail.from.parse::<lettre::message::Mailbox>().is_ok(),
                "mail.from",
                "must be like \"Example <accounts@example.com>\"",
            )?;
            require(
                mail.reset_url.is_empty() || is_link(&mail.reset_url),
                "mail.reset_url",
                "must be like \"https://app.example.com/reset#token={token}\"",
            )?;
            require(
                mail.verify_url.is_empty() || is_link(&mail.verify_url),
                "mail.verify_url",
                "must be like \"https://app.example.com/verify#token={token}\"",
            )?;
        }
        if !self.enabled {
            return Ok(());
        }
        require(
            !self.require_verified_email || self.mail.is_some(),
            "require_verified_email",
            "needs `[accounts.mail]`",
        )?;
        require(
            !self.mail_when_unfamiliar || self.mail.is_some(),
            "mail_when_unfamiliar",
            "needs `[accounts.mail]`",
        )?;
        require(
            config.issuer(&self.realm).is_none() && self.realm != CLIENTS_REALM,
            "realm",
            "belongs to a foreign issuer or to service clients; choose another",
        )?;
        let profile = config
            .profile(&self.profile)
            .map_err(|refusal| ("profile", refusal.detail.into_owned()))?;
        require(
            !profile.stateless,
            "profile",
            "must name a profile that is not stateless",
        )?;
        require(
            !profile.require_dpop,
            "profile",
            "has `require_dpop`, which no page or account route can meet; set it on applications",
        )?;
        require(
            profile.on_anomaly != OnAnomaly::StepUp,
            "profile",
            "has `on_anomaly = \"step_up\"`, which no account route can answer; use \"revoke\"",
        )?;
        let has_one_audience = profile
            .purposes("", "")
            .any(|purpose| purpose.algorithm.is_secret());
        require(
            !has_one_audience || self.audience.len() == 1,
            "audience",
            "must name just one service, as the profile uses JWE or HS256",
        )
    }
}
