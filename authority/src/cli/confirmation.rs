//! Prints the reply of a call that revokes.

use super::{output, remote::Link};
use countersign_proto::v1 as pb;
use countersign_shared::clock::Time;
use serde_json::{Value, json};
use std::{process::ExitCode, time::Duration};

pub struct Confirmation {
    confirmed: bool,
    shown: Value,
}

impl Confirmation {
    fn new(
        revision: u64,
        confirmed: bool,
        pending: Vec<String>,
        certain_at: Option<prost_types::Timestamp>,
    ) -> Self {
        let mut shown =
            json!({"revision": revision, "confirmed": confirmed, "pending_verifiers": pending});
        if let Some(time) = certain_at {
            // Only whole seconds are shown, and it must not be early.
            shown["certain_at"] = (Time::from(time) + Duration::from_millis(999))
                .to_string()
                .into();
        }
        Self { confirmed, shown }
    }

    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.shown[name] = value.into();
        self
    }

    /// This one, unless only the other is unconfirmed.
    pub fn and(self, other: Self) -> Self {
        if self.confirmed && !other.confirmed {
            other
        } else {
            self
        }
    }

    /// The exit status is 1 if a wait ran out.
    pub fn report(mut self, link: &Link, wait: Option<Duration>) -> anyhow::Result<ExitCode> {
        if wait.is_none() && !link.json {
            // `confirmed false` would read as a failure, when nobody was asked.
            self.shown["confirmed"] = Value::Null;
            self.shown["status"] =
                "done; add --wait 10s to wait until every sidecar has confirmed".into();
        }
        output::verdict(
            self.confirmed || wait.is_none(),
            output::record(link, &self.shown),
        )
    }
}

macro_rules! replies {
    ($($reply:ident,)*) => {
        $(impl From<pb::$reply> for Confirmation {
            fn from(reply: pb::$reply) -> Self {
                Self::new(reply.revision, reply.confirmed, reply.pending_verifiers, reply.certain_at)
            }
        })*
    };
}

replies! {
    RevokeResponse,
    ReinstateResponse,
    RevokeKeyResponse,
    RevokeOtherSessionsResponse,
    DisableSubjectResponse,
    SetUserDisabledResponse,
    DeleteUserResponse,
    ResetFactorsResponse,
    DeleteOrganizationResponse,
    SetMemberResponse,
    RemoveMemberResponse,
    DeleteApplicationResponse,
}
