//! `[accounts.providers.NAME]`.

use countersign_core::config::require;
use countersign_shared::{dial, ids};
use serde::Deserialize;
use std::{collections::BTreeMap, path::PathBuf};

const MOST_PROVIDERS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    Google,
    Microsoft,
    Github,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProviderSettings {
    pub(super) preset: Option<Preset>,
    issuer: Option<String>,
    title: Option<String>,
    pub(super) client_id: String,
    pub(super) client_secret_file: PathBuf,
    #[serde(default)]
    pub(super) client_secret_post: bool,
    pub(super) ca_file: Option<PathBuf>,
    #[serde(default)]
    pub(super) domains: Vec<String>,
    #[serde(default)]
    pub(super) tenants: Vec<String>,
    /// By default, as `open_registration`.
    pub(super) create_accounts: Option<bool>,
}

/// Whether it is `https`, or on loopback.
pub(super) fn is_safe(url: &str) -> bool {
    let url = url.parse::<http::Uri>().unwrap_or_default();
    url.scheme_str() == Some("https")
        || (url.scheme_str() == Some("http") && dial::is_loopback(&url))
}

impl ProviderSettings {
    pub(super) fn issuer(&self) -> &str {
        let usual = match self.preset {
            Some(Preset::Google) => "https://accounts.google.com",
            Some(Preset::Microsoft) => "https://login.microsoftonline.com/common/v2.0",
            Some(Preset::Github) => "https://github.com",
            None => "",
        };
        self.issuer
            .as_deref()
            .unwrap_or(usual)
            .trim_end_matches('/')
    }

    pub(super) fn title(&self, name: &str) -> String {
        let usual = match self.preset {
            Some(Preset::Google) => "Google",
            Some(Preset::Microsoft) => "Microsoft",
            Some(Preset::Github) => "GitHub",
            None => name,
        };
        self.title.as_deref().unwrap_or(usual).into()
    }

    fn check(&self) -> Result<(), (&'static str, String)> {
        let issuer = self.issuer();
        require(
            is_safe(issuer) && !issuer.contains(['?', '#']) && !issuer.contains("/.well-known/"),
            "issuer",
            "must be like \"https://login.example.com\", with no /.well-known/ part; or set `preset`",
        )?;
        require(!self.client_id.trim().is_empty(), "client_id", "is empty")?;
        let is_title = |title: &String| (1..=60).contains(&title.trim().chars().count());
        require(
            self.title.as_ref().is_none_or(is_title),
            "title",
            "must have 1 to 60 characters",
        )?;
        let is_microsoft = self.preset == Some(Preset::Microsoft);
        require(
            self.domains.is_empty() || !is_microsoft,
            "domains",
            "cannot limit Microsoft, whose addresses prove nothing; use `tenants`",
        )?;
        let is_domain = |name: &String| idna::domain_to_ascii_strict(name).is_ok();
        require(
            self.domains.iter().all(is_domain),
            "domains",
            "must be like [\"example.com\"], with no @ or wildcard",
        )?;
        let is_tenant = |id: &String| is_microsoft && id.parse::<uuid::Uuid>().is_ok();
        require(
            self.tenants.iter().all(is_tenant),
            "tenants",
            "needs `preset = \"microsoft\"`, and tenants' ids, which are GUIDs",
        )
    }
}

/// The error is a key of `[accounts]`, and what is wrong with it.
pub fn check(all: &BTreeMap<String, ProviderSettings>) -> Result<(), (String, String)> {
    if all.len() > MOST_PROVIDERS {
        return Err(("providers".into(), "may have at most 32 entries".into()));
    }
    for (name, provider) in all {
        ids::check_name(name).map_err(|problem| (format!("providers.{name}"), problem))?;
        provider
            .check()
            .map_err(|(key, problem)| (format!("providers.{name}.{key}"), problem))?;
    }
    Ok(())
}
