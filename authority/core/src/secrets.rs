//! Keys and tokens as bytes: how they are made, wrapped, written and read.

pub mod api_key;
pub mod client_keys;
pub mod data_key;
pub mod foreign;
pub mod id_keys;
pub mod import;
pub mod keyring;
pub mod keys;
pub mod master;
pub mod private_key;
pub mod refresh_token;
mod signer;
