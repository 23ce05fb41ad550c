//! Who may have a session, on which device, and what ends one.

mod access;
mod anomalies;
mod cli;
mod devices;
mod limits;
mod management;
mod races;
mod subjects;

use crate::prelude::*;

const PROFILES: &str = "
[profiles]
single = { max_sessions = 1, on_limit = 'reject' }
three = { max_sessions = 3, on_limit = 'reject' }
newest = { max_sessions = 1 }
pair = { max_sessions = 2 }
kiosk = { exclusive_device = true }
till = { exclusive_device = true, max_sessions = 1 }
careful = { on_anomaly = 'step_up', trusted_networks = ['10.0.0.0/8', 'fd00::/8', '203.0.113.7'] }
strict = { on_anomaly = 'revoke', trusted_networks = ['10.0.0.0/8'] }
";

fn on(profile: &str, subject: &str, device: &str) -> pb::IssueRequest {
    pb::IssueRequest {
        profile: profile.into(),
        device_id: device.into(),
        ..login(subject)
    }
}

/// An authority that has [`PROFILES`], and a sidecar.
struct Site {
    api: Api,
    sidecar: Sidecar,
    authority: Authority,
}

impl Site {
    async fn start() -> Self {
        let authority = Authority::builder().config(PROFILES).start().await;
        Self {
            api: authority.admin(),
            sidecar: Sidecar::start(&authority).await,
            authority,
        }
    }

    async fn sign_in(&self, profile: &str, subject: &str, device: &str) -> pb::TokenPair {
        self.api.issue(on(profile, subject, device)).await.unwrap()
    }

    /// Whether each session stands. The sidecar and the authority, on both of its tokens, must
    /// agree.
    async fn standing(&self, pairs: impl IntoIterator<Item = &pb::TokenPair>) -> Vec<bool> {
        self.api.settle().await;
        let mut standing = Vec::new();
        for pair in pairs {
            let verdict = self.sidecar.verdict(&pair.access_token).await;
            assert!(
                matches!(verdict, Ok(()) | Err(Reason::TokenRevoked)),
                "{verdict:?}"
            );
            assert_eq!(self.api.verdict(&pair.access_token).await, verdict);
            assert_eq!(
                self.api.verdict(&pair.refresh_token).await.is_ok(),
                verdict.is_ok()
            );
            standing.push(verdict.is_ok());
        }
        standing
    }

    /// Makes a login that must be refused, and must leave the log and the subject's sessions as
    /// they were.
    async fn refused(&self, request: pb::IssueRequest) -> Reason {
        let subject = request.subject.clone();
        let state = async || {
            (
                self.api.settle().await,
                self.api.sessions_of(&subject).await.unwrap(),
            )
        };
        let before = state().await;
        let reason = refusal(self.api.issue(request).await);
        assert_eq!(state().await, before);
        reason
    }
}
