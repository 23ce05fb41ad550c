//! Verifies Countersign tokens beside a service, with no call per request.
//!
//! A [`Feed`] follows the authority and keeps a [`Verifier`] current. [`Sidecar`] puts listeners in front of both.

mod cache;
mod feed;
mod flags;
mod front;
mod identity;
mod knowledge;
mod resolver;
mod sidecar;
mod verifier;

pub use feed::Feed;
pub use flags::{Flags, Options};
pub use identity::Identity;
pub use sidecar::Sidecar;
pub use verifier::Verifier;
