//! Every kind of token that a profile can ask for.

mod each;
mod opaque;
mod secrets;
mod stateless;

pub const ECDH: &str = "ECDH-ES+A256KW";

/// A profile for each format whose keys are quick to make. No rotation waits for a cached JWKS.
pub const PROFILES: &str = "
keys.jwks_max_age = '0s'
[profiles]
eddsa = { algorithm = 'EdDSA' }
hs256 = { algorithm = 'HS256' }
jwe = { format = 'jwe' }
jwe-eddsa = { format = 'jwe', algorithm = 'EdDSA' }
jwe-hs256 = { format = 'jwe', algorithm = 'HS256' }
opaque = { format = 'opaque' }
stateless = { stateless = true }
stateless-jwe = { stateless = true, format = 'jwe' }
stateless-opaque = { stateless = true, format = 'opaque' }
";

/// The names of those profiles.
pub const QUICK: &[&str] = &[
    "default",
    "eddsa",
    "hs256",
    "jwe",
    "jwe-eddsa",
    "jwe-hs256",
    "opaque",
    "stateless",
    "stateless-jwe",
    "stateless-opaque",
];

pub use each::check_kinds_stay_apart;
