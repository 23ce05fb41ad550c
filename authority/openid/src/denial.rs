//! A refusal, with OAuth's name for it where its reason does not settle that.

use countersign_shared::reason::{Reason, Refusal};
use std::borrow::Cow;

#[derive(Debug)]
pub struct Denial {
    pub code: Option<&'static str>,
    pub refusal: Refusal,
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        Self {
            code: None,
            refusal,
        }
    }
}

impl Denial {
    pub(crate) fn new(code: &'static str, detail: impl Into<Cow<'static, str>>) -> Self {
        let reason = match code {
            "invalid_grant" => Reason::InvalidToken,
            "expired_token" => Reason::TokenExpired,
            "access_denied" | "unauthorized_client" => Reason::Forbidden,
            "authorization_pending" | "slow_down" => Reason::FailedPrecondition,
            _ => Reason::InvalidArgument,
        };
        Self {
            code: Some(code),
            refusal: reason.because(detail),
        }
    }
}
