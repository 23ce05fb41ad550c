//! What `firebase auth:export` leaves out: the names of its CSV's columns, and the parameters of
//! its hashes.

use anyhow::{Context, ensure};
use countersign_shared::{jws, text};
use std::path::Path;

/// A row reaches at least to the phone number.
const LEAST_CELLS: usize = 26;
/// In base64.
const SIGNER_KEY_LENGTH: usize = 88;
/// What Firebase gives in place of a hash to an account that may not read them.
const REDACTED: &str = "UkVEQUNURUQ=";

pub fn is_row(row: &csv::StringRecord) -> bool {
    let is_flag = |text: &str| text.is_empty() || super::cell::boolean(text).is_some();
    row.len() >= LEAST_CELLS
        && !row[0].is_empty()
        && (row[1].is_empty() || row[1].contains('@'))
        && is_flag(&row[2])
}

/// Whether its last cells are in their places. Only the custom attributes, which are JSON, may
/// spill into further ones.
pub fn is_aligned(row: &csv::StringRecord) -> bool {
    const CUSTOM_ATTRIBUTES: usize = 27;
    let first_text = row
        .iter()
        .skip(CUSTOM_ATTRIBUTES)
        .position(|cell| !cell.trim().is_empty());
    let is_json = first_text == Some(0) && row[CUSTOM_ATTRIBUTES].contains('{');
    row.len() >= LEAST_CELLS && (first_text.is_none() || is_json)
}

/// As its JSON has them. The 16 in the middle are other providers' accounts.
pub fn names() -> Vec<String> {
    let first = [
        "localId",
        "email",
        "emailVerified",
        "passwordHash",
        "salt",
        "displayName",
        "photoUrl",
    ];
    let last = [
        "createdAt",
        "lastSignedInAt",
        "phoneNumber",
        "disabled",
        "customAttributes",
    ];
    first
        .into_iter()
        .chain(["providerUserInfo"; 16])
        .chain(last)
        .map(String::from)
        .collect()
}

/// A project's password hash parameters.
pub struct HashConfig(String);

impl HashConfig {
    /// Reads them as JSON, or as the console shows them.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let text = zeroize::Zeroizing::new(text::read(path)?);
        Self::parse(&text).with_context(|| {
            format!(
                "{} does not hold Firebase's hash parameters",
                path.display()
            )
        })
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let words: Vec<_> = text
            .split(|c: char| c.is_whitespace() || "{},:\"'".contains(c))
            .filter(|word| !word.is_empty())
            .collect();
        let value = |names: [&str; 2]| {
            let found = words.windows(2).find(|pair| names.contains(&pair[0]));
            found
                .map(|pair| pair[1])
                .with_context(|| format!("it has no {}", names[0]))
        };
        let bytes = |names: [&'static str; 2]| {
            let decoded = jws::decode_any(value(names)?)
                .with_context(|| format!("its {} is not base64", names[0]))?;
            anyhow::Ok(standard(&decoded))
        };
        let number = |names: [&str; 2]| {
            value(names)?
                .parse::<u8>()
                .with_context(|| format!("its {} is not a number", names[0]))
        };
        ensure!(
            value(["algorithm"; 2]).map_or(true, |name| name == "SCRYPT"),
            "its algorithm is not SCRYPT"
        );
        let key = bytes(["base64_signer_key", "signerKey"])?;
        let separator = bytes(["base64_salt_separator", "saltSeparator"])?;
        ensure!(
            key.len() == SIGNER_KEY_LENGTH,
            "its signer key is not 64 bytes; it must be on one line"
        );
        let cost = number(["mem_cost", "memoryCost"])?;
        let rounds = number(["rounds"; 2])?;
        Ok(Self(format!(
            "$fbscrypt$v=1,n={cost},r={rounds},p=1,ss={separator},sk={key}"
        )))
    }
}

fn standard(bytes: &[u8]) -> String {
    base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes)
}

/// One text with all that it takes to verify a user's hash. An error is the whole file's.
pub fn whole_hash(config: Option<&HashConfig>, salt: &str, hash: &str) -> anyhow::Result<String> {
    ensure!(
        hash != REDACTED,
        "its hashes are redacted; export it with an account that may read the hash parameters"
    );
    let HashConfig(start) = config.context(
        "it is a Firebase export, whose hashes need the project's parameters. Copy them from the console \
         (Authentication, Users, Password hash parameters) into a file, and name it with --firebase-hash-config",
    )?;
    Ok(format!("{start}${salt}${hash}"))
}
