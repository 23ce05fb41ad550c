//! Chooses each call, makes it on both sides, and compares.

use super::rules::{Model, PROFILES};
use crate::prelude::*;
use countersign_shared::clock::Clock;
use std::collections::HashSet;
use tonic::Status;

/// What the authority handed out for one of the model's sessions.
struct Held {
    id: String,
    /// By generation.
    refresh_tokens: Vec<String>,
}

pub struct Driver {
    pub refusals: HashSet<Reason>,
    api: Api,
    clock: Clock,
    rng: fastrand::Rng,
    model: Model,
    subjects: [String; 3],
    devices: [String; 4],
    sessions: Vec<Held>,
    access_tokens: Vec<String>,
    /// Printed if the test fails.
    history: Vec<String>,
}

impl Driver {
    /// Each seed has subjects and devices of its own, so that histories can share an authority.
    pub fn new(seed: u64, api: Api, clock: &Clock) -> Self {
        let named = |name: &str| {
            if name.is_empty() {
                String::new()
            } else {
                format!("{name}-{seed}")
            }
        };
        Self {
            refusals: HashSet::new(),
            api,
            clock: clock.clone(),
            rng: fastrand::Rng::with_seed(seed),
            model: Model::default(),
            subjects: ["ann", "bob", "cid"].map(named),
            devices: ["", "phone", "tablet", "desk"].map(named),
            sessions: Vec::new(),
            access_tokens: Vec::new(),
            history: vec![format!("seed {seed}")],
        }
    }

    pub async fn step(&mut self) {
        let subject = self.rng.choice(&self.subjects).unwrap().clone();
        let device = self.rng.choice(&self.devices).unwrap().clone();
        // Mostly a live session, since little can happen to the others.
        let live = self
            .rng
            .choice(self.model.live(|_| true))
            .filter(|_| self.rng.u8(..5) > 0);
        let session = live.or(self.rng.choice(0..self.sessions.len()));
        match (self.rng.u8(..100), session) {
            (0..30, _) | (_, None) => self.login(&subject, &device).await,
            (30..68, Some(at)) => self.refresh(at, device).await,
            (68..71, Some(at)) => self.revoke_session(at).await,
            (71..73, Some(at)) => self.revoke_others(at).await,
            (73..80, _) => self.revoke_or_reinstate_token().await,
            (80..85, _) => self.change_subject(subject).await,
            _ => self.wait(),
        }
        self.compare_sessions().await;
    }

    async fn login(&mut self, subject: &str, device: &str) {
        let (profile, replace_existing) =
            (self.rng.choice(PROFILES).unwrap(), self.rng.u8(..4) == 0);
        self.history.push(format!(
            "login {subject} on {device:?}, {}, replace: {replace_existing}",
            profile.name
        ));
        let (name, device_id) = (profile.name.into(), device.into());
        let request = pb::IssueRequest {
            profile: name,
            device_id,
            replace_existing,
            ..login(subject)
        };
        let expected = self.model.login(subject, device, profile, replace_existing);
        let outcome = self.api.issue(request).await;
        if let Some(pair) = self.compare(outcome, expected) {
            self.sessions.push(Held {
                id: pair.session_id,
                refresh_tokens: vec![pair.refresh_token],
            });
        }
    }

    async fn refresh(&mut self, at: usize, any_device: String) {
        let session = &self.model.sessions[at];
        let generation = session
            .generation
            .saturating_sub(self.rng.choice([0, 0, 0, 0, 0, 1, 1, 2]).unwrap());
        let device = if self.rng.u8(..6) == 0 {
            any_device
        } else {
            session.device.clone()
        };
        self.history.push(format!(
            "refresh session {at}, generation {generation}, on {device:?}"
        ));
        let details = pb::RefreshRequest {
            device_id: device.clone(),
            ..Default::default()
        };
        let outcome = self
            .api
            .refresh_with(&self.sessions[at].refresh_tokens[generation], details)
            .await;

        if !self.model.is_live(at) {
            // Which of these it is depends on whether the session's row is still there.
            let reason = refusal(outcome);
            let is_disabled =
                reason == Reason::SubjectDisabled && self.model.disabled.contains(&session.subject);
            assert!(
                is_disabled || matches!(reason, Reason::TokenRevoked | Reason::SessionExpired),
                "{reason}"
            );
            self.refusals.insert(reason);
            return;
        }
        let expected = self.model.refresh(at, generation, &device);
        if let Some(pair) = self.compare(outcome, expected) {
            let known = &mut self.sessions[at].refresh_tokens;
            match known.get(generation + 1) {
                Some(successor) => assert_eq!(&pair.refresh_token, successor),
                None => known.push(pair.refresh_token),
            }
        }
    }

    async fn revoke_session(&mut self, at: usize) {
        self.history.push(format!("revoke session {at}"));
        let Held { id, refresh_tokens } = &self.sessions[at];
        let targets = [
            Target::SessionId(id.clone()),
            Target::Token(refresh_tokens[0].clone()),
        ];
        self.api
            .revoke(self.rng.choice(targets).unwrap())
            .await
            .unwrap();
        self.model.end([at]);
    }

    async fn revoke_others(&mut self, at: usize) {
        self.history.push(format!("revoke all but session {at}"));
        let outcome = self.api.revoke_others(&self.sessions[at].id).await;
        if !self.model.is_live(at) {
            return assert_eq!(refusal(outcome), Reason::NotFound);
        }
        let mut others = self
            .model
            .live(|other| other.subject == self.model.sessions[at].subject);
        others.retain(|&other| other != at);
        assert_eq!(outcome.unwrap().ended, others.len() as u64);
        self.model.end(others);
    }

    async fn revoke_or_reinstate_token(&mut self) {
        let count = self.access_tokens.len();
        let at = self.rng.usize(count.saturating_sub(4)..count);
        let (id, token) = (jwt::id(&self.access_tokens[at]), &mut self.model.tokens[at]);
        token.revoked = !token.revoked;
        self.history
            .push(format!("token {at} revoked: {}", token.revoked));
        if token.revoked {
            self.api.revoke(Target::TokenId(id)).await.unwrap();
        } else {
            self.api.reinstate(&id).await.unwrap();
        }
    }

    async fn change_subject(&mut self, subject: String) {
        if let Some(disabled) = self.model.disabled.drain().next() {
            self.history.push(format!("enable {disabled}"));
            return self.api.enable(&disabled).await.unwrap();
        }
        self.model
            .end(self.model.live(|session| session.subject == subject));
        if self.rng.bool() {
            self.history.push(format!("disable {subject}"));
            self.api.disable(&subject).await.unwrap();
            self.model.disabled.insert(subject);
        } else {
            self.history.push(format!("revoke {subject}"));
            self.api.revoke(Target::Subject(subject)).await.unwrap();
        }
    }

    fn wait(&mut self) {
        // Round numbers, so that the clock often stops exactly on a deadline.
        let seconds = self.rng.choice([5, 5, 10, 50, 100, 100, 200]).unwrap();
        self.history.push(format!("wait {seconds} s"));
        self.model.now += seconds;
        self.clock.advance(Duration::from_secs(seconds));
    }

    fn compare(
        &mut self,
        outcome: Result<pb::TokenPair, Status>,
        expected: Verdict,
    ) -> Option<pb::TokenPair> {
        if let Err(reason) = expected {
            assert_eq!(refusal(outcome), reason);
            self.refusals.insert(reason);
            return None;
        }
        let pair = outcome.unwrap();
        self.access_tokens.push(pair.access_token.clone());
        Some(pair)
    }

    async fn compare_sessions(&self) {
        let compare = async |subject: &String| {
            let listed = self.api.sessions_of(subject).await.unwrap();
            let place = |listed: &pb::Session| {
                self.sessions
                    .iter()
                    .position(|held| held.id == listed.session_id)
            };
            let listed: Option<Vec<_>> = listed.iter().map(place).collect();
            assert_eq!(
                listed,
                Some(self.model.live(|session| session.subject == *subject)),
                "{subject}'s sessions"
            );
        };
        join_all(self.subjects.iter().map(compare)).await;
    }

    /// Asks the authority and the sidecar about the latest access tokens.
    pub async fn compare_tokens(&self, sidecar: &Sidecar) {
        self.api.settle().await;
        let mut connection = sidecar.connect().await;
        for (at, token) in self.access_tokens.iter().enumerate().rev().take(30) {
            let verdicts = [
                self.api.verdict(token).await,
                connection.auth(token).await.verdict(),
            ];
            assert_eq!(
                verdicts.map(|verdict| verdict.is_ok()),
                [self.model.accepts(at); 2],
                "token {at}: {verdicts:?}"
            );
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- history ----\n{}", self.history.join("\n"));
        }
    }
}
