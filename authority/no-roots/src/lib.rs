//! sqlx adds `sslrootcert` to a list of public roots, and has no way to leave those out. Any server
//! with a public certificate would then pass `sslmode=verify-ca`. With this in that list's place,
//! only what we give it is trusted.

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
