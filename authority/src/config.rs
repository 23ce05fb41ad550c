//! The keys of the configuration file that are not flags.

use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::settings::{self, File, duration};
use countersign_shared::{ids, text};
use serde::Deserialize;
use std::{collections::BTreeMap, time::Duration};

pub const DEFAULT_PROFILE: &str = "default";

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
    pub keys: Keys,
    pub profiles: BTreeMap<String, Profile>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    #[serde(deserialize_with = "duration")]
    pub jwks_max_age: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Profile {
    #[serde(deserialize_with = "duration")]
    pub access_ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub refresh_ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub max_lifetime: Duration,
    #[serde(deserialize_with = "duration")]
    pub refresh_grace: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            clock_leeway: 30 * SECOND,
            max_verifier_staleness: 15 * MINUTE,
            sweep_every: MINUTE,
            keys: Keys::default(),
            profiles: BTreeMap::new(),
        }
    }
}

impl Default for Keys {
    fn default() -> Self {
        Self { jwks_max_age: 5 * MINUTE }
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self { access_ttl: 15 * MINUTE, refresh_ttl: 7 * DAY, max_lifetime: 30 * DAY, refresh_grace: 10 * SECOND }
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
            Err(file.error(key, format!("must be from {} to {}", spell(least), spell(most))))
        };
        within("clock_leeway", config.clock_leeway, Duration::ZERO, HOUR)?;
        within("max_verifier_staleness", config.max_verifier_staleness, SECOND, 7 * DAY)?;
        within("sweep_every", config.sweep_every, Duration::from_millis(10), DAY)?;
        within("keys.jwks_max_age", config.keys.jwks_max_age, Duration::ZERO, 7 * DAY)?;
        for (name, profile) in &config.profiles {
            let key = |key: &str| format!("profiles.{name}.{key}");
            ids::check_name(name).map_err(|problem| file.error(&format!("profiles.{name}"), problem))?;
            within(&key("access_ttl"), profile.access_ttl, SECOND, 366 * DAY)?;
            within(&key("refresh_ttl"), profile.refresh_ttl, SECOND, 3660 * DAY)?;
            within(&key("max_lifetime"), profile.max_lifetime, SECOND, 3660 * DAY)?;
            within(&key("refresh_grace"), profile.refresh_grace, Duration::ZERO, HOUR)?;
        }
        Ok(config)
    }

    pub fn profile(&self, name: &str) -> Result<&Profile, Refusal> {
        self.profiles.get(name).ok_or_else(|| {
            Reason::InvalidArgument.because(format!("the configuration has no profile `{}`", text::printable(name)))
        })
    }
}

fn spell(duration: Duration) -> String {
    match duration.as_secs() / DAY.as_secs() {
        0 => humantime::format_duration(duration).to_string(),
        days => format!("{days}d"),
    }
}
