//! `countersign seal`. The first three commands work with no authority.

use super::{output, remote::Link};
use crate::server::data_dir::create_secret;
use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_core::store::private_file;
use countersign_proto::v1::{
    self as pb, put_sealed_value_request::Value, seal_service_client::SealServiceClient,
};
use countersign_shared::seal::{PublicKey, SecretKey};
use countersign_shared::{jws, text};
use secrecy::ExposeSecret;
use serde_json::json;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::{fs::File, process::ExitCode};
use zeroize::Zeroizing;

/// The largest plaintext for the local commands, whose payload is still a text file that can be
/// read back.
const PLAINTEXT_BYTES: u64 = 512 * 1024;
const PAYLOAD_BYTES: u64 = 4 * 1024 * 1024;

/// The top bit of a key's last byte. X25519 ignores it in a secret key and never sets it in a
/// public one, so `keygen` sets it to tell the two apart.
const SECRET_MARK: u8 = 0x80;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an X25519 key, and print its public half
    Keygen {
        /// A new file for the secret key, mode 0600
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Seal data to a public key
    Encrypt {
        /// In hex or base64, or a file that holds it
        #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
        public_key: String,
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        out: PayloadOut,
    },
    /// Open a payload, whether raw or in base64 or hex
    Decrypt {
        /// The secret key, in hex or base64
        #[arg(long, value_name = "FILE")]
        key_file: PathBuf,
        #[command(flatten)]
        input: Input,
        /// Write here [default: standard output]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Register a subject's public key
    SetKey {
        #[command(flatten)]
        owner: Owner,
        /// In hex or base64, or a file that holds it
        #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
        public_key: String,
    },
    /// Have the authority seal a value and store it
    Put {
        name: String,
        #[command(flatten)]
        owner: Owner,
        #[command(flatten)]
        input: Input,
        /// The input is a payload, sealed already
        #[arg(long)]
        sealed: bool,
    },
    /// List a subject's stored values
    List(Owner),
    /// Fetch a stored payload
    Get {
        name: String,
        #[command(flatten)]
        owner: Owner,
        #[command(flatten)]
        out: PayloadOut,
    },
    /// Delete a stored value
    Delete {
        name: String,
        #[command(flatten)]
        owner: Owner,
    },
}

#[derive(clap::Args)]
pub struct Owner {
    /// Whose key or values
    #[arg(long)]
    subject: String,
    /// Their realm [default: the caller's]
    #[arg(
        long,
        value_name = "NAME",
        default_value = "",
        hide_default_value = true
    )]
    realm: String,
}

#[derive(clap::Args)]
pub struct Input {
    /// Read this [default: standard input]
    #[arg(long = "in", value_name = "FILE")]
    file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct PayloadOut {
    /// Write here [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// How to write the payload
    #[arg(long, default_value = "base64")]
    encoding: Encoding,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Encoding {
    Base64,
    Hex,
    Raw,
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let service = async || anyhow::Ok(SealServiceClient::new(link.connect().await?));
    match command {
        Command::Keygen { out } => {
            let mut bytes = Zeroizing::new(*SecretKey::generate().as_bytes());
            bytes[31] |= SECRET_MARK;
            let key = SecretKey::from_bytes(&*bytes)?;
            let is_new = create_secret(&out, &Zeroizing::new(hex::encode(key.as_bytes())))?;
            ensure!(is_new, "{} exists; name a new file", out.display());
            output::record(
                link,
                &json!({"public_key": hex::encode(key.public_key().as_bytes())}),
            )
        }
        Command::Encrypt {
            public_key,
            input,
            out,
        } => out.write(
            link,
            &read_public_key(&public_key)?.seal(&input.read(PLAINTEXT_BYTES)?)?,
        ),
        Command::Decrypt {
            key_file,
            input,
            out,
        } => {
            let key = decode(text::read_secret(&key_file)?.expose_secret()).map(Zeroizing::new);
            let key = SecretKey::from_bytes(
                &key.with_context(|| format!("{} is not hex or base64", key_file.display()))?,
            )?;
            let plaintext = key.open(&input.payload()?)?;
            match out {
                None if link.json => {
                    output::json(&json!({"plaintext_base64": STANDARD.encode(&plaintext)}))
                }
                out => write(out.as_deref(), &plaintext),
            }
        }
        Command::SetKey {
            owner: Owner { subject, realm },
            public_key,
        } => {
            let public_key = read_public_key(&public_key)?.as_bytes().to_vec();
            let shown = json!({"subject": subject, "public_key": hex::encode(&public_key)});
            service()
                .await?
                .set_public_key(pb::SetPublicKeyRequest {
                    subject,
                    realm,
                    public_key,
                })
                .await?;
            output::record(link, &shown)
        }
        Command::Put {
            name,
            owner: Owner { subject, realm },
            input,
            sealed,
        } => {
            let value = if sealed {
                Value::Payload(input.payload()?)
            } else {
                Value::Plaintext(input.read(64 * 1024)?)
            };
            let request = pb::PutSealedValueRequest {
                subject,
                realm,
                name,
                value: Some(value),
            };
            let reply = service()
                .await?
                .put_sealed_value(request)
                .await?
                .into_inner();
            output::record(link, &describe(reply.value.unwrap_or_default()))
        }
        Command::List(Owner { subject, realm }) => {
            let reply = service()
                .await?
                .list_sealed_values(pb::ListSealedValuesRequest { subject, realm })
                .await?
                .into_inner();
            let values: Vec<_> = reply.values.into_iter().map(describe).collect();
            let shown = json!({"values": values, "public_key": hex::encode(reply.public_key)});
            output::table(
                link,
                &shown,
                "values",
                &["name", "size", "stored_at", "public_key"],
            )
        }
        Command::Get {
            name,
            owner: Owner { subject, realm },
            out,
        } => {
            let reply = service()
                .await?
                .get_sealed_value(pb::GetSealedValueRequest {
                    subject,
                    realm,
                    name,
                })
                .await?;
            out.write(link, &reply.into_inner().payload)
        }
        Command::Delete {
            name,
            owner: Owner { subject, realm },
        } => {
            let shown = json!({"deleted": name});
            service()
                .await?
                .delete_sealed_value(pb::DeleteSealedValueRequest {
                    subject,
                    realm,
                    name,
                })
                .await?;
            output::record(link, &shown)
        }
    }
}

fn describe(value: pb::SealedValue) -> serde_json::Value {
    let stored_at = output::time(value.stored_at);
    let public_key = hex::encode(value.public_key);
    json!({"name": value.name, "size": value.size, "stored_at": stored_at, "public_key": public_key})
}

/// Hex, or base64 in either alphabet, with any white space.
fn decode(text: &str) -> Option<Vec<u8>> {
    let text = Zeroizing::new(text.split_whitespace().collect::<String>());
    hex::decode(&text).ok().or_else(|| jws::decode_any(&text))
}

fn read_public_key(argument: &str) -> anyhow::Result<PublicKey> {
    let text = if Path::new(argument).is_file() {
        text::read(Path::new(argument))?
    } else {
        argument.into()
    };
    // As `keygen` prints it, or alone.
    let key = decode(text.trim().trim_start_matches("public_key")).filter(|key| key.len() == 32);
    let key = key
        .context("--public-key is neither 32 bytes in hex or base64, nor a file that holds them")?;
    ensure!(
        key[31] & SECRET_MARK == 0,
        "--public-key looks like a secret key; give the key that `keygen` printed"
    );
    Ok(PublicKey::from_bytes(&key)?)
}

impl Input {
    fn read(&self, most: u64) -> anyhow::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let (name, read) = match &self.file {
            Some(path) => (
                path.display().to_string(),
                File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes)),
            ),
            None => (
                "standard input".into(),
                std::io::stdin().take(most + 1).read_to_end(&mut bytes),
            ),
        };
        let length = read.with_context(|| format!("cannot read {name}"))?;
        ensure!(
            length as u64 <= most,
            "{name} is larger than {} KiB",
            most / 1024
        );
        Ok(bytes)
    }

    /// A raw payload starts with 64 random bytes, so it is never mistaken for text.
    fn payload(&self) -> anyhow::Result<Vec<u8>> {
        let bytes = self.read(PAYLOAD_BYTES)?;
        let text = text::read_from(&bytes[..]).ok();
        if let Some(payload) = text.as_deref().and_then(decode) {
            return Ok(payload);
        }
        // Random bytes can pass for UTF-16, but not for UTF-16 that is all ASCII.
        let is_text = text.is_some_and(|text| text.is_ascii() || str::from_utf8(&bytes).is_ok());
        ensure!(
            !is_text,
            "the input is text, but not base64 or hex, so it is not a payload"
        );
        Ok(bytes)
    }
}

impl PayloadOut {
    fn write(&self, link: &Link, payload: &[u8]) -> anyhow::Result<ExitCode> {
        let text = match self.encoding {
            Encoding::Base64 => STANDARD.encode(payload),
            Encoding::Hex => hex::encode(payload),
            Encoding::Raw => {
                ensure!(
                    !link.json,
                    "JSON cannot hold a raw payload; drop --json or choose another --encoding"
                );
                return write(self.out.as_deref(), payload);
            }
        };
        let line = if link.json {
            json!({"payload": text}).to_string()
        } else {
            text
        };
        write(self.out.as_deref(), format!("{line}\n").as_bytes())
    }
}

fn write(path: Option<&Path>, bytes: &[u8]) -> anyhow::Result<ExitCode> {
    let Some(path) = path else {
        return output::data(bytes);
    };
    let replace = |mut file: File| {
        if file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        file.write_all(bytes)
    };
    private_file(path)
        .and_then(replace)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(ExitCode::SUCCESS)
}
