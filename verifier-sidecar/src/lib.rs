//! Verifies Countersign tokens beside a service, with no call per request.
//!
//! A [`Feed`] follows the authority and keeps a [`Verifier`] current. A [`Gate`] adds [`Rules`],
//! and is a tower layer: see `examples/axum.rs`. [`Sidecar`] puts listeners in front of them all.

mod cache;
mod feed;
mod flags;
mod floor;
mod front;
mod gate;
mod identity;
mod live;
mod metrics;
mod mirror;
mod options;
mod readiness;
mod resolver;
mod resource;
mod rules;
mod sidecar;
mod sign_in;
mod state_dir;
mod verifier;

pub use countersign_shared::clock::Clock;
pub use feed::Feed;
pub use flags::Flags;
pub use front::layer::Gated;
pub use gate::Gate;
pub use identity::Identity;
pub use options::Options;
pub use rules::Rules;
pub use sidecar::Sidecar;
pub use verifier::Verifier;
