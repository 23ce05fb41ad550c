//! Asks the authority what an opaque token or a cookie stands for: once, however many requests bring it.

use crate::Identity;
use arc_swap::ArcSwapOption;
use countersign_proto::v1::{self as pb, token_service_client::TokenServiceClient};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{dial::Authorized, wire};
use std::{sync::Arc, time::Duration};
use tokio::sync::{OnceCell, Semaphore};

/// How long a request waits for its answer, its turn included.
const TIMEOUT: Duration = Duration::from_secs(3);
/// Calls in flight.
const CALLS: usize = 128;
/// How many answers are remembered, and for how long. A refusal is asked about again no sooner.
const ANSWERS: u64 = 16 * 1024;
const ANSWER_LIFE: Duration = Duration::from_secs(10);

type Verdict = Result<Arc<Identity>, Refusal>;

pub struct Resolver {
    channel: ArcSwapOption<Authorized>,
    calls: Semaphore,
    complaint: ArcSwapOption<String>,
    answers: moka::sync::Cache<String, Arc<OnceCell<Verdict>>>,
}

impl Default for Resolver {
    fn default() -> Self {
        let answers = moka::sync::Cache::builder()
            .max_capacity(ANSWERS)
            .time_to_live(ANSWER_LIFE);
        let answers = answers
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .build();
        Self {
            channel: ArcSwapOption::empty(),
            calls: Semaphore::new(CALLS),
            complaint: ArcSwapOption::empty(),
            answers,
        }
    }
}

impl Resolver {
    pub fn use_channel(&self, channel: Authorized) {
        self.channel.store(Some(Arc::new(channel)));
    }

    pub fn forget(&self) {
        self.answers.invalidate_all();
    }

    pub fn channel(&self) -> Option<Authorized> {
        Some(Authorized::clone(&*self.channel.load_full()?))
    }

    /// `ask` gives `None` if it got no verdict. An acceptance is remembered only if `remember` is
    /// set. `what` is what `key` is.
    pub async fn resolve<F: Future<Output = Option<Verdict>>>(
        &self,
        key: &str,
        what: &str,
        ask: impl FnOnce(Authorized) -> F,
        remember: bool,
    ) -> Verdict {
        let answer = self.answers.get_with_by_ref(key, Arc::default);
        // A failure to ask is no verdict, and is not kept.
        let asked = answer.get_or_try_init(|| async {
            let _turn = self.calls.acquire().await.map_err(drop)?;
            ask(self.channel().ok_or(())?).await.ok_or(())
        });
        let Ok(Ok(verdict)) = tokio::time::timeout(TIMEOUT, asked).await else {
            let problem = format!("the authority cannot be asked about this {what}");
            return Err(Reason::Unavailable.because(problem));
        };
        if verdict.is_ok() && !remember {
            self.answers.invalidate(key);
        }
        verdict.clone()
    }

    /// Logs why a call failed, unless the last one failed for the same cause.
    pub fn complain(&self, status: &tonic::Status) {
        let cause = Arc::new(status.message().to_owned());
        if self.complaint.swap(Some(cause.clone())).as_ref() != Some(&cause) {
            tracing::warn!(?cause, "the authority did not say whose a cookie is");
        }
    }
}

/// An opaque token's claims as JSON, or why it is refused. `None` if there is no verdict.
pub async fn introspect(channel: Authorized, token: &str) -> Option<Result<Vec<u8>, Refusal>> {
    let request = pb::IntrospectRequest {
        token: token.into(),
    };
    let reply = TokenServiceClient::new(channel).introspect(request).await;
    let reply = reply.ok()?.into_inner();
    if !reply.active {
        let reason = Reason::named(&reply.reason).unwrap_or(Reason::InvalidToken);
        return Some(Err(reason.because(reply.detail)));
    }
    let claims = wire::to_object(reply.claims?).ok()?;
    serde_json::to_vec(&claims).ok().map(Ok)
}
