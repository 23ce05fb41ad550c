//! A request that goes no further.

use bytes::Bytes;
use countersign_shared::metrics;
use countersign_shared::reason::{Reason, Refusal};
use http::Response;

pub(crate) enum Stop {
    /// With the scopes that its routes need, separated by spaces, if the rules want them named.
    Refused(Refusal, String),
    /// A refusal for a person: a page, or the way to sign in.
    ForBrowser(Reason, Box<Response<Bytes>>),
    /// It is for a route of the sidecar's own.
    Answered(Box<Response<Bytes>>),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal, String::new())
    }
}

/// How the metrics name a decision.
pub(crate) fn outcome<T>(decision: &Result<T, Stop>) -> &'static str {
    match decision {
        Ok(_) | Err(Stop::Answered(_)) => metrics::OK,
        Err(Stop::ForBrowser(reason, _)) => reason.as_str(),
        Err(Stop::Refused(refusal, _)) => refusal.reason.as_str(),
    }
}
