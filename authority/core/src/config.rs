//! The keys of the configuration file that are not flags.

mod issuer;
mod rates;

pub use issuer::{Issuer, KeySource, PUBLIC_ALGORITHMS};
pub use rates::{Rate, RateLimits};

use crate::model::{Algorithm, Purpose};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::settings::{self, File, duration};
use countersign_shared::{ids, text};
use ipnet::IpNet;
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer};
use std::collections::{BTreeMap, BTreeSet};
use std::{path::PathBuf, time::Duration};

pub const DEFAULT_PROFILE: &str = "default";
/// The highest `max_sessions`: each login reads that many.
pub const MOST_SESSIONS: usize = 1000;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "duration")]
    pub clock_leeway: Duration,
    #[serde(deserialize_with = "duration")]
    pub max_verifier_staleness: Duration,
    #[serde(deserialize_with = "duration")]
    pub sweep_every: Duration,
    pub keys: KeySettings,
    pub audit: AuditSettings,
    pub profiles: BTreeMap<String, Profile>,
    pub issuers: Vec<Issuer>,
    #[serde(deserialize_with = "networks")]
    pub trusted_proxies: Vec<IpNet>,
    pub rate_limits: RateLimits,
    pub country_database: Option<PathBuf>,
    /// Read by the layer of that name.
    #[serde(rename = "accounts")]
    _accounts: IgnoredAny,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeySettings {
    #[serde(deserialize_with = "duration")]
    pub rotate_every: Duration,
    #[serde(deserialize_with = "duration")]
    pub jwks_max_age: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuditSettings {
    #[serde(deserialize_with = "duration")]
    pub retention: Duration,
    /// Of `issue`, `refresh` and `exchange` events. With zero, none is stored.
    #[serde(deserialize_with = "duration")]
    pub routine_retention: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Profile {
    pub format: Format,
    #[serde(deserialize_with = "signing")]
    pub algorithm: Algorithm,
    #[serde(deserialize_with = "encrypting")]
    pub encryption: Algorithm,
    #[serde(deserialize_with = "duration")]
    pub access_ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub refresh_ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub max_lifetime: Duration,
    #[serde(deserialize_with = "duration")]
    pub refresh_grace: Duration,
    pub max_sessions: usize,
    pub on_limit: OnLimit,
    pub exclusive_device: bool,
    pub on_anomaly: OnAnomaly,
    #[serde(deserialize_with = "networks")]
    pub trusted_networks: Vec<IpNet>,
    pub stateless: bool,
    pub require_dpop: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Jws,
    Jwe,
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnLimit {
    EvictOldest,
    Reject,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnAnomaly {
    Log,
    StepUp,
    Revoke,
}

fn signing<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Algorithm, D::Error> {
    Algorithm::among(&Algorithm::SIGNING, &String::deserialize(deserializer)?)
        .map_err(D::Error::custom)
}

fn encrypting<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Algorithm, D::Error> {
    Algorithm::among(&Algorithm::ENCRYPTING, &String::deserialize(deserializer)?)
        .map_err(D::Error::custom)
}

fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    Vec::<String>::deserialize(deserializer)?
        .iter()
        .map(|text| settings::parse_network(text).map_err(D::Error::custom))
        .collect()
}

impl Profile {
    /// The keys that its access tokens for this audience need: one that signs, then perhaps one
    /// that encrypts.
    pub fn purposes(&self, audience: &str, realm: &str) -> impl Iterator<Item = Purpose> {
        let count = match self.format {
            Format::Opaque => 0,
            Format::Jws => 1,
            Format::Jwe => 2,
        };
        [self.algorithm, self.encryption]
            .into_iter()
            .take(count)
            .map(move |algorithm| Purpose::new(algorithm, audience, realm))
    }

    /// A key that is set to no effect, and why it has none.
    fn contradiction(&self) -> Option<(&'static str, &'static str)> {
        const NEEDS_ROWS: &str = "needs stored sessions; remove it, or set `stateless = false`";
        let default = Self::default();
        [
            (
                self.stateless && self.max_sessions > 0,
                "max_sessions",
                NEEDS_ROWS,
            ),
            (
                self.stateless && self.exclusive_device,
                "exclusive_device",
                NEEDS_ROWS,
            ),
            (
                self.format != Format::Jwe && self.encryption != default.encryption,
                "encryption",
                "needs `format = \"jwe\"`",
            ),
            (
                self.format == Format::Opaque && self.algorithm != default.algorithm,
                "algorithm",
                "has no use with opaque tokens; remove it",
            ),
        ]
        .into_iter()
        .find_map(|(found, key, problem)| found.then_some((key, problem)))
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            clock_leeway: 30 * SECOND,
            max_verifier_staleness: 15 * MINUTE,
            sweep_every: MINUTE,
            keys: KeySettings::default(),
            audit: AuditSettings::default(),
            profiles: BTreeMap::new(),
            issuers: Vec::new(),
            trusted_proxies: Vec::new(),
            rate_limits: RateLimits::default(),
            country_database: None,
            _accounts: IgnoredAny,
        }
    }
}

impl Default for KeySettings {
    fn default() -> Self {
        Self {
            rotate_every: 30 * DAY,
            jwks_max_age: 5 * MINUTE,
        }
    }
}

impl Default for AuditSettings {
    fn default() -> Self {
        Self {
            retention: 90 * DAY,
            routine_retention: 7 * DAY,
        }
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            format: Format::Jws,
            algorithm: Algorithm::Es256,
            encryption: Algorithm::EcdhEs,
            access_ttl: 15 * MINUTE,
            refresh_ttl: 7 * DAY,
            max_lifetime: 30 * DAY,
            refresh_grace: 10 * SECOND,
            max_sessions: 0,
            on_limit: OnLimit::EvictOldest,
            exclusive_device: false,
            on_anomaly: OnAnomaly::Log,
            trusted_networks: Vec::new(),
            stateless: false,
            require_dpop: false,
        }
    }
}

impl Config {
    pub fn from_file(file: &File) -> Result<Self, settings::Error> {
        let mut config: Self = file.deserialize()?;
        config.profiles.entry(DEFAULT_PROFILE.into()).or_default();

        let within = |key: &str, value: Duration, least: Duration, most: Duration| {
            if (least..=most).contains(&value) {
                return Ok(());
            }
            Err(file.error(
                key,
                format!("must be from {} to {}", spell(least), spell(most)),
            ))
        };
        within("clock_leeway", config.clock_leeway, Duration::ZERO, HOUR)?;
        within(
            "max_verifier_staleness",
            config.max_verifier_staleness,
            SECOND,
            7 * DAY,
        )?;
        within(
            "sweep_every",
            config.sweep_every,
            Duration::from_millis(10),
            DAY,
        )?;
        within(
            "audit.retention",
            config.audit.retention,
            SECOND,
            36_600 * DAY,
        )?;
        within(
            "audit.routine_retention",
            config.audit.routine_retention,
            Duration::ZERO,
            36_600 * DAY,
        )?;
        within(
            "keys.jwks_max_age",
            config.keys.jwks_max_age,
            Duration::ZERO,
            7 * DAY,
        )?;
        if !config.keys.rotate_every.is_zero() {
            within(
                "keys.rotate_every",
                config.keys.rotate_every,
                SECOND,
                3660 * DAY,
            )?;
        }
        for (name, profile) in &config.profiles {
            let key = |key: &str| format!("profiles.{name}.{key}");
            ids::check_name(name)
                .map_err(|problem| file.error(&format!("profiles.{name}"), problem))?;
            within(&key("access_ttl"), profile.access_ttl, SECOND, 366 * DAY)?;
            within(&key("refresh_ttl"), profile.refresh_ttl, SECOND, 3660 * DAY)?;
            within(
                &key("max_lifetime"),
                profile.max_lifetime,
                SECOND,
                3660 * DAY,
            )?;
            within(
                &key("refresh_grace"),
                profile.refresh_grace,
                Duration::ZERO,
                HOUR,
            )?;
            if profile.max_sessions > MOST_SESSIONS {
                return Err(file.error(
                    &key("max_sessions"),
                    format!("must be at most {MOST_SESSIONS}, or 0 for no limit"),
                ));
            }
            if let Some((name, problem)) = profile.contradiction() {
                return Err(file.error(&key(name), problem));
            }
        }
        issuer::check(&config.issuers).map_err(|(key, problem)| file.error(&key, problem))?;
        Ok(config)
    }

    /// Refuses what makes sense only for tokens and sessions of our own.
    pub fn require_own_realm(&self, realm: &str) -> Result<(), Refusal> {
        if self.issuer(realm).is_none() {
            return Ok(());
        }
        Err(Reason::FailedPrecondition.because(format!(
            "the realm `{realm}` belongs to a foreign issuer; its tokens can only be revoked, by token, id or subject"
        )))
    }

    /// The foreign issuer whose realm this is.
    pub fn issuer(&self, realm: &str) -> Option<&Issuer> {
        self.issuers.iter().find(|issuer| issuer.realm == realm)
    }

    /// The foreign issuer that has this `iss`.
    pub fn issuer_named(&self, iss: &str) -> Option<&Issuer> {
        let has_it = |issuer: &&Issuer| issuer.iss.iter().any(|known| known == iss);
        self.issuers.iter().find(has_it)
    }

    /// The sets of keys that belong in the JWKS. The others are made when an audience first needs
    /// them.
    pub fn public_purposes(&self) -> BTreeSet<Purpose> {
        let all = self
            .profiles
            .values()
            .flat_map(|profile| profile.purposes("", ""));
        all.filter(|purpose| !purpose.algorithm.is_secret())
            .collect()
    }

    pub fn profile(&self, name: &str) -> Result<&Profile, Refusal> {
        self.profiles.get(name).ok_or_else(|| {
            Reason::InvalidArgument.because(format!(
                "the configuration has no profile `{}`",
                text::printable(name)
            ))
        })
    }
}

/// The error is a key, and what is wrong with it.
pub fn require(
    holds: bool,
    key: &'static str,
    problem: &str,
) -> Result<(), (&'static str, String)> {
    if holds {
        Ok(())
    } else {
        Err((key, problem.to_owned()))
    }
}

fn spell(duration: Duration) -> String {
    match duration.as_secs() / DAY.as_secs() {
        0 => humantime::format_duration(duration).to_string(),
        days => format!("{days}d"),
    }
}
