//! What `countersign serve` is told: its flags, and the other keys of its configuration file.

use super::flags::ServeFlags;
use clap::{CommandFactory, FromArgMatches};
use countersign_core::config::Config;
use countersign_shared::settings::{self, File};
use std::{collections::HashMap, ffi::OsString};

/// Everything that an [`Authority`](crate::Authority) needs to start.
#[derive(Clone)]
pub struct Settings {
    pub(crate) flags: ServeFlags,
    pub(crate) file: FileSettings,
}

impl Settings {
    /// Reads the arguments that would follow `countersign serve`, with `environment` and `--config`
    /// beneath them.
    pub fn from_args(
        args: impl IntoIterator<Item: Into<OsString>>,
        environment: &HashMap<String, String>,
    ) -> anyhow::Result<Self> {
        let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
        let (command, file) = settings::layer(
            ServeFlags::command().no_binary_name(true),
            &args,
            environment,
        )?;
        let file = FileSettings::read(&file)?;
        let flags = ServeFlags::from_arg_matches(&command.try_get_matches_from(args)?)?;
        Ok(Self { flags, file })
    }
}

/// The keys that are not flags, by the layer that reads them.
#[derive(Clone)]
pub struct FileSettings {
    pub core: Config,
    pub accounts: countersign_accounts::Settings,
}

impl FileSettings {
    pub fn read(file: &File) -> Result<Self, settings::Error> {
        let core = Config::from_file(file)?;
        let accounts = countersign_accounts::Settings::from_file(file, &core)?;
        Ok(Self { core, accounts })
    }

    /// Settings that work, but probably not as their author thinks.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.accounts.is_filled_in_but_off() {
            warnings
                .push("[accounts] is filled in but not enabled; set `enabled = true` there".into());
        }
        let audiences = self
            .core
            .issuers
            .iter()
            .flat_map(|issuer| &issuer.audiences)
            .chain(&self.accounts.audience);
        for joined in audiences.filter(|audience| audience.contains(',')) {
            let advice = "list each in quotes of its own";
            warnings.push(format!(
                "{joined:?} is one audience, which no sidecar can name; {advice}"
            ));
        }
        warnings
    }
}
