//! Why something was refused, and the one mapping from that to the wire.

use std::{borrow::Cow, collections::HashMap, fmt};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

macro_rules! reasons {
    ($($variant:ident $text:literal $code:ident,)*) => {
        /// The machine-readable cause of a refusal.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            pub fn code(self) -> Code {
                match self {
                    $(Self::$variant => Code::$code,)*
                }
            }
        }
    };
}

reasons! {
    InvalidToken "INVALID_TOKEN" Unauthenticated,
    TokenExpired "TOKEN_EXPIRED" Unauthenticated,
    TokenRevoked "TOKEN_REVOKED" Unauthenticated,
    TokenReused "TOKEN_REUSED" Unauthenticated,
    SessionExpired "SESSION_EXPIRED" Unauthenticated,
    DeviceMismatch "DEVICE_MISMATCH" PermissionDenied,
    DeviceOccupied "DEVICE_OCCUPIED" FailedPrecondition,
    SessionLimit "SESSION_LIMIT" FailedPrecondition,
    SubjectDisabled "SUBJECT_DISABLED" PermissionDenied,
    StepUpRequired "STEP_UP_REQUIRED" Unauthenticated,
    InvalidCredentials "INVALID_CREDENTIALS" Unauthenticated,
    EmailNotVerified "EMAIL_NOT_VERIFIED" PermissionDenied,
    UserExists "USER_EXISTS" AlreadyExists,
    WeakPassword "WEAK_PASSWORD" InvalidArgument,
    RateLimited "RATE_LIMITED" ResourceExhausted,
    InsufficientScope "INSUFFICIENT_SCOPE" PermissionDenied,
    Unauthorized "UNAUTHORIZED" Unauthenticated,
    Forbidden "FORBIDDEN" PermissionDenied,
    InvalidArgument "INVALID_ARGUMENT" InvalidArgument,
    NotFound "NOT_FOUND" NotFound,
    AlreadyExists "ALREADY_EXISTS" AlreadyExists,
    FailedPrecondition "FAILED_PRECONDITION" FailedPrecondition,
    Contended "CONTENDED" Aborted,
    Overloaded "OVERLOADED" ResourceExhausted,
    Unavailable "UNAVAILABLE" Unavailable,
    Unimplemented "UNIMPLEMENTED" Unimplemented,
    Internal "INTERNAL" Internal,
    MfaRequired "MFA_REQUIRED" Unauthenticated,
    InsufficientUserAuthentication "INSUFFICIENT_USER_AUTHENTICATION" Unauthenticated,
    InvalidDpopProof "INVALID_DPOP_PROOF" Unauthenticated,
}

impl Reason {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal {
            reason: self,
            detail: detail.into(),
            retry_after: None,
            facts: Facts::default(),
        }
    }

    /// The inverse of [`Self::as_str`].
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|reason| reason.as_str() == name)
    }

    /// The reason that starts a status message of ours.
    pub fn of(status: &Status) -> Option<Self> {
        Self::named(status.message().split_once(": ")?.0)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A reason with a sentence for people. The sentence reaches callers, so it holds no secret or
/// internal error.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
#[non_exhaustive]
pub struct Refusal {
    pub reason: Reason,
    pub detail: Cow<'static, str>,
    /// Seconds until the same call could succeed, if that is known.
    pub retry_after: Option<u32>,
    facts: Facts,
}

/// Named values that the caller needs in order to go on. One may be a secret, so none is printed.
#[derive(Clone, Default, PartialEq, Eq)]
struct Facts(Box<[(&'static str, String)]>);

impl fmt::Debug for Facts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.0.iter().map(|(name, _)| name))
            .finish()
    }
}

impl Refusal {
    /// Adds a value for programs to read. In gRPC it is in the `ErrorInfo`'s metadata.
    #[must_use]
    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.facts.0 = [&self.facts.0[..], &[(name, value.into())]].concat().into();
        self
    }

    pub fn facts(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.facts
            .0
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
    }

    pub fn fact(&self, name: &str) -> Option<&str> {
        self.facts()
            .find_map(|(own, value)| (own == name).then_some(value))
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let facts = refusal
            .facts()
            .map(|(name, value)| (name.into(), value.into()));
        let metadata: HashMap<String, String> = facts.collect();
        let mut details =
            ErrorDetails::with_error_info(refusal.reason.as_str(), "countersign", metadata);
        if let Some(seconds) = refusal.retry_after {
            details.set_retry_info(Some(std::time::Duration::from_secs(seconds.into())));
        }
        Self::with_error_details(refusal.reason.code(), refusal.to_string(), details)
    }
}

/// Gives a reason to a status that the gRPC library made before a handler ran.
pub fn explain_transport_status<B>(response: &mut http::Response<B>) {
    let headers = response.headers_mut();
    if headers.contains_key("grpc-status-details-bin") {
        return;
    }
    let refusal = match headers
        .get("grpc-status")
        .map(|code| Code::from_bytes(code.as_bytes()))
    {
        Some(Code::OutOfRange) => {
            Reason::InvalidArgument.because("the request is larger than 256 KiB")
        }
        Some(Code::Internal) => Reason::InvalidArgument
            .because("the request is not a valid message of its type, or nests too deeply"),
        Some(Code::Unimplemented) => {
            Reason::Unimplemented.because("no such method or compression is served here")
        }
        _ => return,
    };
    // Failing leaves the library's own status in place.
    let _ = Status::from(refusal).add_header(headers);
}
