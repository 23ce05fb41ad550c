//! The formats of the tokens. Each subject has one.

pub struct Format {
    pub profile: &'static str,
    settings: &'static str,
    pub is_stateless: bool,
}

const fn stored(profile: &'static str, settings: &'static str) -> Format {
    Format {
        profile,
        settings,
        is_stateless: false,
    }
}

/// A client cannot see the key inside a JWE. Those are signed with [`NEVER_REVOKED`], so that it
/// need not.
pub const FORMATS: &[Format] = &[
    stored("es256", "algorithm = 'ES256'"),
    stored("eddsa", "algorithm = 'EdDSA'"),
    stored("rs256", "algorithm = 'RS256'"),
    stored("hs256", "algorithm = 'HS256'"),
    stored("jwe-ecdh", "format = 'jwe', algorithm = 'EdDSA'"),
    stored(
        "jwe-rsa",
        "format = 'jwe', algorithm = 'EdDSA', encryption = 'RSA-OAEP-256'",
    ),
    stored("opaque", "format = 'opaque'"),
    Format {
        profile: "stateless",
        settings: "stateless = true",
        is_stateless: true,
    },
];

pub const ALGORITHMS: [&str; 6] = [
    "ES256",
    "EdDSA",
    "RS256",
    "HS256",
    "ECDH-ES+A256KW",
    "RSA-OAEP-256",
];
pub const NEVER_REVOKED: &str = "EdDSA";

pub fn of(subject: usize) -> &'static Format {
    &FORMATS[subject % FORMATS.len()]
}

/// The `profiles` of a configuration file. No token expires within a run.
pub fn profiles() -> String {
    let grace = super::LIMITS.refresh_grace.as_millis();
    let line = |Format {
                    profile, settings, ..
                }: &Format| {
        format!(
            "profiles.{profile} = {{ {settings}, access_ttl = '24h', refresh_grace = '{grace}ms' }}\n"
        )
    };
    FORMATS.iter().map(line).collect()
}
