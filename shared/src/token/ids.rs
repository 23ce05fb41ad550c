//! Ids and names, checked once at the edge.

use crate::limits;
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// The realm of clients and sidecars that name none.
pub const DEFAULT_REALM: &str = "default";

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    if aws_lc_rs::rand::fill(&mut bytes).is_err() {
        // Carrying on would hand out predictable secrets.
        eprintln!("the system's random number generator failed");
        std::process::abort();
    }
    bytes
}

/// Defines a 128-bit id, written as 32 hexadecimal digits.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(#[serde(with = "hex::serde")] pub [u8; 16]);

        impl $name {
            pub fn random() -> Self {
                Self(random())
            }

            pub fn from_slice(bytes: &[u8]) -> Option<Self> {
                bytes.try_into().ok().map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}", u128::from_be_bytes(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                hex::FromHex::from_hex(text).map(Self).map_err(|_| "must be 32 hexadecimal digits")
            }
        }
    };
}

id!(
    /// Names a session; the `sid` claim.
    SessionId
);
id!(
    /// Names an access token; the `jti` claim.
    TokenId
);
id!(
    /// Names one run of a sidecar.
    ProcessId
);
id!(
    /// Tells a log entry from one with the same revision in another store.
    Tag
);

/// Checks a subject, device id or audience. The error completes a sentence that starts with the
/// field's name.
pub fn check_id(id: &str) -> Result<(), String> {
    match id.len() {
        0 => Err("must not be empty".into()),
        length if length > limits::ID_BYTES => Err(format!(
            "is {length} bytes; the limit is {}",
            limits::ID_BYTES
        )),
        _ if id.contains('\0') => Err("must not contain a NUL character".into()),
        _ => Ok(()),
    }
}

/// Checks the name of a realm, client or profile, with an error like that of [`check_id`].
pub fn check_name(name: &str) -> Result<(), String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if (1..=limits::NAME_BYTES).contains(&name.len()) && name.bytes().all(allowed) {
        return Ok(());
    }
    Err(format!(
        "must be 1 to {} letters, digits, '.', '_' or '-'",
        limits::NAME_BYTES
    ))
}

/// Checks one scope against RFC 6749, section 3.3, with an error like that of [`check_id`].
pub fn check_scope(scope: &str) -> Result<(), String> {
    check_id(scope)?;
    if scope
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\')
    {
        return Ok(());
    }
    Err("must be printable ASCII with no space, quote or backslash".into())
}
