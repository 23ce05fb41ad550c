//! What a token is, and how it is verified.

pub mod bearer;
pub mod claims;
pub mod dpop;
pub mod era;
mod foreign;
mod foreign_keys;
pub mod foreign_uses;
pub mod ids;
pub mod jwe;
pub mod jws;
pub mod keyset;
pub mod opaque;
pub mod revocation;
pub mod seal;
pub mod ties;
mod verified;
pub mod verify;
pub mod wire;
