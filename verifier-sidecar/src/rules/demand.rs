//! How well, and how lately, a route's user must have proved themselves (RFC 9470).

use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{claims, claims::Object, clock::Time};
use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Demand {
    /// Any will do. Empty asks for none.
    pub acr: Vec<String>,
    pub max_age: Option<Duration>,
}

/// What a token says of that.
#[derive(Debug)]
pub struct Shown {
    acr: String,
    auth_time: Option<i64>,
}

impl Shown {
    pub fn of(all: &Object) -> Self {
        let acr = all.get("acr").and_then(claims::scalar);
        let auth_time = all.get("auth_time").and_then(|time| time.as_f64());
        Self {
            acr: acr.unwrap_or_default().into(),
            auth_time: auth_time.map(|seconds| seconds as i64),
        }
    }
}

impl Demand {
    pub fn is_none(&self) -> bool {
        self.acr.is_empty() && self.max_age.is_none()
    }

    /// `leeway` is how far `auth_time` may be ahead.
    pub fn check(&self, shown: &Shown, now: Time, leeway: Duration) -> Result<(), Refusal> {
        let will_do = |wanted: &String| {
            *wanted == shown.acr
                || (wanted == claims::ONE_FACTOR && shown.acr == claims::TWO_FACTORS)
        };
        let is_recent = |most: Duration| {
            let window = now.seconds() - most.as_secs() as i64..=(now + leeway).seconds();
            shown.auth_time.is_some_and(|time| window.contains(&time))
        };
        let problem = if !self.acr.is_empty() && !self.acr.iter().any(will_do) {
            "the user must sign in in a stronger way"
        } else if !self.max_age.is_none_or(is_recent) {
            "the user must have signed in more recently"
        } else {
            return Ok(());
        };
        let mut refusal = Reason::InsufficientUserAuthentication.because(problem);
        if !self.acr.is_empty() {
            refusal = refusal.with("acr_values", self.acr.join(" "));
        }
        if let Some(most) = self.max_age {
            refusal = refusal.with("max_age", most.as_secs().to_string());
        }
        Err(refusal)
    }
}
