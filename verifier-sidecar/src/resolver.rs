//! Asks the authority what an opaque token stands for: once, however many requests bring it.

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

    /// `admit` is given the token's claims as JSON. An acceptance is remembered only if `remember`
    /// is set.
    pub async fn resolve(
        &self,
        token: &str,
        admit: impl FnOnce(Vec<u8>) -> Verdict,
        remember: bool,
    ) -> Verdict {
        let answer = self.answers.get_with_by_ref(token, Arc::default);
        // A failure to ask is no verdict, and is not kept.
        let asked = answer.get_or_try_init(|| async {
            self.ask(token)
                .await
                .map(|claims| claims.and_then(admit))
                .ok_or(())
        });
        let Ok(Ok(verdict)) = tokio::time::timeout(TIMEOUT, asked).await else {
            return Err(Reason::Unavailable
                .because("the authority cannot be asked about this opaque token"));
        };
        if verdict.is_ok() && !remember {
            self.answers.invalidate(token);
        }
        verdict.clone()
    }

    async fn ask(&self, token: &str) -> Option<Result<Vec<u8>, Refusal>> {
        let _turn = self.calls.acquire().await.ok()?;
        let mut client = TokenServiceClient::new(Authorized::clone(&*self.channel.load_full()?));
        let reply = client
            .introspect(pb::IntrospectRequest {
                token: token.into(),
            })
            .await
            .ok()?
            .into_inner();
        if !reply.active {
            return Some(Err(Reason::named(&reply.reason)
                .unwrap_or(Reason::InvalidToken)
                .because(reply.detail)));
        }
        serde_json::to_vec(&wire::to_object(reply.claims?).ok()?)
            .ok()
            .map(Ok)
    }
}
