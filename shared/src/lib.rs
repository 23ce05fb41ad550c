//! Token verification, and the types that Countersign's authority and sidecar share.

pub mod bearer;
pub mod browser;
pub mod claims;
pub mod clock;
pub mod dial;
mod foreign;
pub mod ids;
pub mod introspection;
pub mod jwe;
pub mod jws;
pub mod keyset;
pub mod limits;
pub mod listen;
pub mod logging;
pub mod metrics;
pub mod opaque;
pub mod process;
pub mod reason;
pub mod revocation;
pub mod seal;
pub mod settings;
pub mod text;
pub mod tls;
pub mod traces;
pub mod verify;
pub mod wire;
