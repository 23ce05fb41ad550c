//! Makes calls, keeps the tokens that they return, and records each one.

use super::formats::{self, ALGORITHMS, NEVER_REVOKED};
use super::history::{Answer, Event, History, Key, Login, Receipt, Record, Revocation, Successor};
use super::{Tally, cluster::Cluster, cluster::SIZE};
use crate::{Api, channel, jwt, login, until};
use countersign_proto::v1::{
    self as pb, revoke_request::Target, verifier_service_client::VerifierServiceClient,
};
use countersign_shared::{reason::Reason, wire};
use std::cell::{Ref, RefCell};
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};
use tonic::{Status, transport::Channel};

/// Hanging up also interrupts the replica at whatever step it has reached.
const TIMEOUT: Duration = Duration::from_secs(3);
const KEY_WAIT: Duration = Duration::from_secs(15);

struct Session {
    id: String,
    subject: usize,
    /// By generation.
    refresh_tokens: Vec<String>,
    access_tokens: Vec<usize>,
}

pub struct Client {
    replicas: Vec<Api>,
    sidecars: Vec<VerifierServiceClient<Channel>>,
    epoch: Instant,
    hasher: RandomState,
    sessions: RefCell<Vec<Session>>,
    access_tokens: RefCell<Vec<String>>,
    /// The keys that tokens have named, with their ids, in the order of their first sight.
    keys: RefCell<Vec<(Key, String)>>,
    history: RefCell<History>,
    tally: RefCell<Tally>,
}

/// `vague` are the reasons that leave open what the call did.
async fn answer<T>(
    wait: Duration,
    vague: &[Reason],
    call: impl Future<Output = Result<T, Status>>,
) -> Answer<T> {
    let answer = match tokio::time::timeout(TIMEOUT + wait, call).await {
        Ok(Ok(value)) => return Answer::Done(value),
        Ok(Err(status)) => Reason::of(&status).filter(|reason| !vague.contains(reason)),
        Err(_) => None,
    };
    answer.map_or(Answer::Unknown, Answer::Refused)
}

const AT_AUTHORITY: &[Reason] = &[Reason::Unavailable, Reason::Overloaded, Reason::Contended];

fn verdict(answer: Answer<(bool, String)>) -> Answer<()> {
    match answer {
        Answer::Done((false, reason)) => Answer::Refused(crate::api::reason_named(&reason)),
        answer => answer.map(drop),
    }
}

/// The claims of a token that is neither opaque nor encrypted.
fn readable(token: &str) -> Option<serde_json::Value> {
    (token.split('.').count() == 3).then(|| jwt::payload(token))
}

fn subject_name(subject: usize) -> String {
    format!("user-{subject}")
}

impl Client {
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            replicas: cluster
                .replicas
                .iter()
                .map(|replica| replica.authority.api(&cluster.admin_key))
                .collect(),
            sidecars: cluster
                .sidecars
                .iter()
                .map(|sidecar| VerifierServiceClient::new(channel(&sidecar.url())))
                .collect(),
            epoch: Instant::now(),
            hasher: RandomState::new(),
            sessions: RefCell::default(),
            access_tokens: RefCell::default(),
            keys: RefCell::default(),
            history: RefCell::default(),
            tally: RefCell::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    /// Records what began at `start` and ends now.
    pub fn record(&self, start: Duration, event: Event) {
        self.history.borrow_mut().push(Record {
            start,
            end: self.now(),
            event,
        });
        self.tally.borrow_mut().add(event);
    }

    pub fn tally(&self) -> Ref<'_, Tally> {
        self.tally.borrow()
    }

    pub fn into_history(self) -> History {
        self.history.into_inner()
    }

    /// How many have been issued. They are numbered from 0.
    pub fn sessions(&self) -> usize {
        self.sessions.borrow().len()
    }

    pub fn subject(&self, session: usize) -> usize {
        self.sessions.borrow()[session].subject
    }

    /// Of the session's newest known refresh token.
    pub fn generation(&self, session: usize) -> usize {
        self.sessions.borrow()[session].refresh_tokens.len() - 1
    }

    /// The one that is `age` before the session's newest, or else its first.
    pub fn access_token(&self, session: usize, age: usize) -> usize {
        let tokens = &self.sessions.borrow()[session].access_tokens;
        tokens[(tokens.len() - 1).saturating_sub(age)]
    }

    fn text(&self, token: usize) -> String {
        self.access_tokens.borrow()[token].clone()
    }

    fn key_of(&self, token: &str) -> Option<Key> {
        let header = token.contains('.').then(|| jwt::header(token))?;
        let (mut keys, kid) = (self.keys.borrow_mut(), header["kid"].as_str().unwrap());
        if let Some((key, _)) = keys.iter().find(|(_, known)| known == kid) {
            return Some(*key);
        }
        let key = Key {
            algorithm: ALGORITHMS
                .iter()
                .position(|name| header["alg"] == *name)
                .unwrap(),
            number: keys.len(),
        };
        keys.push((key, kid.into()));
        Some(key)
    }

    /// Keeps what a call that began at `start` has returned. Returns the access token's number.
    fn keep(
        &self,
        start: Duration,
        session: usize,
        generation: usize,
        pair: pb::TokenPair,
    ) -> usize {
        if let Some(key) = self.key_of(&pair.access_token) {
            self.record(
                start,
                Event::Under {
                    token: self.access_tokens.borrow().len(),
                    key,
                },
            );
        }
        let (mut sessions, mut tokens) =
            (self.sessions.borrow_mut(), self.access_tokens.borrow_mut());
        let session = &mut sessions[session];
        if session.refresh_tokens.len() == generation {
            session.refresh_tokens.push(pair.refresh_token);
        }
        session.access_tokens.push(tokens.len());
        tokens.push(pair.access_token);
        tokens.len() - 1
    }

    pub async fn issue(&self, replica: usize, subject: usize, device: usize) -> Answer<Login> {
        let (device_id, format) = (format!("{subject}-{device}"), formats::of(subject));
        let request = pb::IssueRequest {
            device_id,
            profile: format.profile.into(),
            ..login(&subject_name(subject))
        };
        let start = self.now();
        let answer = answer(
            Duration::ZERO,
            AT_AUTHORITY,
            self.replicas[replica].issue(request),
        )
        .await
        .map(|pair| {
            let (session, id) = (self.sessions(), pair.session_id.clone());
            let stamp = readable(&pair.access_token).map(|claims| claims["rev"].as_u64().unwrap());
            self.sessions.borrow_mut().push(Session {
                id,
                subject,
                refresh_tokens: vec![],
                access_tokens: vec![],
            });
            Login {
                session,
                stamp,
                is_stateless: format.is_stateless,
                access: self.keep(start, session, 0, pair),
            }
        });
        self.record(
            start,
            Event::Issue {
                subject,
                device,
                answer,
            },
        );
        answer
    }

    pub async fn refresh(
        &self,
        replica: usize,
        session: usize,
        generation: usize,
    ) -> Answer<Successor> {
        let (token, start) = (
            self.sessions.borrow()[session].refresh_tokens[generation].clone(),
            self.now(),
        );
        let answer = answer(
            Duration::ZERO,
            AT_AUTHORITY,
            self.replicas[replica].refresh(&token),
        )
        .await
        .map(|pair| {
            let refresh = self.hasher.hash_one(&pair.refresh_token);
            Successor {
                refresh,
                access: self.keep(start, session, generation + 1, pair),
            }
        });
        self.record(
            start,
            Event::Refresh {
                session,
                generation,
                answer,
            },
        );
        answer
    }

    pub async fn revoke(
        &self,
        replica: usize,
        target: Revocation,
        wait: Option<Duration>,
    ) -> Answer<Receipt> {
        let named = match target {
            Revocation::Token(token) if token % 2 == 0 || readable(&self.text(token)).is_none() => {
                Target::Token(self.text(token))
            }
            Revocation::Token(token) => Target::TokenId(jwt::id(&self.text(token))),
            Revocation::Session(session) => {
                Target::SessionId(self.sessions.borrow()[session].id.clone())
            }
            Revocation::Subject(subject) => Target::Subject(subject_name(subject)),
            Revocation::Key(_) => panic!("a key has a call of its own"),
        };
        let request = pb::RevokeRequest {
            target: Some(named),
            wait: wait.map(wire::from_duration),
            ..Default::default()
        };
        let start = self.now();
        let answer = answer(
            wait.unwrap_or_default(),
            AT_AUTHORITY,
            self.replicas[replica].tokens().revoke(request),
        )
        .await
        .map(|reply| Receipt {
            revision: reply.get_ref().revision,
            confirmed: reply.get_ref().confirmed,
        });
        self.record(start, Event::Revoke { target, answer });
        answer
    }

    /// Asks one replica after another until one has taken the request.
    pub async fn rotate_key(&self, mut replica: usize, algorithm: usize) {
        until("a rotation to be asked for", async || {
            replica = (replica + 1) % SIZE;
            let asking = self.replicas[replica].rotate(ALGORITHMS[algorithm], "");
            // The reply waits for the next key to be made.
            answer(KEY_WAIT, AT_AUTHORITY, asking).await.done()
        })
        .await;
    }

    /// Revokes the latest key that a token has named, and tries until that is done. All the tries
    /// count as one call.
    pub async fn revoke_key(&self, mut replica: usize, algorithm: usize) {
        let algorithm = if ALGORITHMS[algorithm] == NEVER_REVOKED {
            0
        } else {
            algorithm
        };
        let latest = self
            .keys
            .borrow()
            .iter()
            .rfind(|(key, _)| key.algorithm == algorithm)
            .cloned();
        let ((key, kid), start) = (latest.expect("a login in every format"), self.now());
        let request = pb::RevokeKeyRequest {
            kid,
            wait: Some(wire::from_duration(KEY_WAIT)),
            ..Default::default()
        };
        let reply = until("a key to be revoked", async || {
            replica = (replica + 1) % SIZE;
            answer(
                KEY_WAIT,
                AT_AUTHORITY,
                self.replicas[replica].keys().revoke_key(request.clone()),
            )
            .await
            .done()
        })
        .await;
        let receipt = Receipt {
            revision: reply.get_ref().revision,
            confirmed: reply.get_ref().confirmed,
        };
        self.record(
            start,
            Event::Revoke {
                target: Revocation::Key(key),
                answer: Answer::Done(receipt),
            },
        );
    }

    pub async fn introspect(&self, replica: usize, token: usize) -> Answer<()> {
        let (text, start) = (self.text(token), self.now());
        let reply = answer(
            Duration::ZERO,
            AT_AUTHORITY,
            self.replicas[replica].introspect(&text),
        )
        .await;
        let answer = verdict(reply.map(|reply| (reply.active, reply.reason)));
        self.record(start, Event::Introspect { token, answer });
        answer
    }

    pub async fn verify(&self, sidecar: usize, token: usize) -> Answer<()> {
        let (request, start) = (
            pb::VerifyRequest {
                token: self.text(token),
                ..Default::default()
            },
            self.now(),
        );
        let reply = answer(
            Duration::ZERO,
            &[],
            self.sidecars[sidecar].clone().verify(request),
        )
        .await;
        let answer = verdict(
            reply
                .map(tonic::Response::into_inner)
                .map(|reply| (reply.valid, reply.reason)),
        );
        self.record(
            start,
            Event::Verify {
                sidecar,
                token,
                answer,
            },
        );
        answer
    }
}
