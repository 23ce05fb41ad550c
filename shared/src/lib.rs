//! Token verification, and the types that Countersign's authority and sidecar share.
//!
//! The source is in three folders: `token`, `serving` and `telemetry`. Their modules are all named
//! from the root.

pub mod clock;
mod serving;
mod telemetry;
mod token;

pub use serving::{
    browser, connect, dial, introspection, limits, listen, pool, process, reason, settings, text,
    tls,
};
pub use telemetry::{logging, metrics, traces};
pub use token::{
    bearer, claims, dpop, era, foreign_uses, ids, jwe, jws, keyset, opaque, revocation, seal, ties,
    verify, wire,
};
