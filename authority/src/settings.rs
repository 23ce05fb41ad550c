//! What `countersign serve` is told: its flags, the environment and the configuration file.

use crate::config::Config;
use clap::{CommandFactory, FromArgMatches};
use countersign_shared::{ids, listen::Address, logging::LogFlags, settings};
use std::{collections::HashMap, ffi::OsString, path::PathBuf};

/// Runs the authority.
///
/// Every flag is also COUNTERSIGN_<FLAG> in the environment, and a key in the file of --config.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "serve")]
pub struct ServeFlags {
    /// Holds the SQLite database, and the key files that the first start writes
    #[arg(long, value_name = "DIR")]
    pub data_dir: PathBuf,
    /// The `iss` claim of every token: the URL at which others reach this authority
    #[arg(long, value_name = "URL", value_parser = issuer)]
    pub issuer: String,
    /// Where to serve gRPC: IP:PORT or unix:PATH
    #[arg(long, default_value = "127.0.0.1:7400", value_name = "ADDR")]
    pub grpc_listen: Address,
    /// Where to serve the JWKS, /healthz and /readyz: IP:PORT or unix:PATH
    #[arg(long, default_value = "127.0.0.1:7401", value_name = "ADDR")]
    pub http_listen: Address,
    /// The key that encrypts private keys: 32 bytes in base64 or hex [default: master.key in the data directory]
    #[arg(long, value_name = "FILE")]
    pub master_key_file: Option<PathBuf>,
    /// A second master key, while changing it. Keys found under this one are encrypted again under the first
    #[arg(long, value_name = "FILE")]
    pub fallback_master_key_file: Option<PathBuf>,
    /// A TOML file of these flags, profiles and key settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub log: LogFlags,
}

fn issuer(text: &str) -> Result<String, String> {
    ids::check_id(text)?;
    match text.parse::<http::Uri>() {
        Ok(url) if matches!(url.scheme_str(), Some("http" | "https")) && !text.contains(['?', '#']) => Ok(text.into()),
        _ => Err("must be a URL with no query, like https://auth.example.com".into()),
    }
}

/// Everything that an [`Authority`](crate::Authority) needs to start.
#[derive(Clone)]
pub struct Settings {
    pub(crate) flags: ServeFlags,
    pub(crate) config: Config,
}

impl Settings {
    /// Reads the arguments that would follow `countersign serve`, with `environment` and `--config` beneath them.
    pub fn from_args(
        args: impl IntoIterator<Item: Into<OsString>>,
        environment: &HashMap<String, String>,
    ) -> anyhow::Result<Self> {
        let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
        let (command, file) = settings::layer(ServeFlags::command().no_binary_name(true), &args, environment)?;
        let config = Config::from_file(&file)?;
        Ok(Self { flags: ServeFlags::from_arg_matches(&command.try_get_matches_from(args)?)?, config })
    }
}
