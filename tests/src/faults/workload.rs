//! What the clients do.

use super::client::Client;
use super::cluster::SIZE;
use super::history::{Answer, Revocation};
use crate::{PATIENCE, eventually, until};
use countersign_shared::reason::Reason;
use fastrand::Rng;
use futures_util::{StreamExt, future::join_all, stream};
use std::cell::{Cell, RefCell};
use std::time::Duration;
use tokio::time::sleep;

/// Clients of the authority. Each sidecar also has one of its own.
const USERS: usize = 9;
/// Steps under one subject. A call with an unknown outcome excuses much, but only for its own
/// subject.
const STEPS: usize = 12;
/// No wait, one that often runs out, and one that outlasts a lease.
const WAITS: [Option<Duration>; 4] = [
    None,
    Some(Duration::from_millis(50)),
    Some(Duration::from_millis(300)),
    Some(Duration::from_secs(5)),
];
/// Keeps a client that is refused at once from filling the history.
const BACKOFF: Duration = Duration::from_millis(50);

pub struct Workload<'a> {
    client: &'a Client,
    subjects: Cell<usize>,
    /// Access tokens that a revocation was meant for, the latest last.
    doomed: RefCell<Vec<usize>>,
    is_stopped: Cell<bool>,
}

/// One of `0..count`: mostly a recent one, sometimes one from several faults ago, rarely any.
fn recent(rng: &mut Rng, count: usize) -> usize {
    let span = [4, 4, 32, 32, 256, count][rng.usize(..6)];
    count - 1 - rng.usize(..span.min(count))
}

fn is_verdict(answer: Answer<()>) -> bool {
    !matches!(
        answer,
        Answer::Unknown | Answer::Refused(Reason::Unavailable)
    )
}

impl<'a> Workload<'a> {
    pub fn new(client: &'a Client) -> Self {
        Self {
            client,
            subjects: Cell::new(0),
            doomed: RefCell::default(),
            is_stopped: Cell::new(false),
        }
    }

    pub async fn run(&self, seed: u64) {
        let mut rng = Rng::with_seed(!seed);
        let users = join_all((0..USERS).map(|user| self.user(user % SIZE, rng.fork())));
        let verifiers = join_all((0..SIZE).map(|sidecar| self.verifier(sidecar, rng.fork())));
        tokio::join!(users, verifiers);
    }

    pub fn stop(&self) {
        self.is_stopped.set(true);
    }

    fn new_subject(&self) -> usize {
        self.subjects.replace(self.subjects.get() + 1)
    }

    /// Keeps to one replica until that fails, so that a frozen one does not hold up every user.
    async fn user(&self, mut replica: usize, mut rng: Rng) {
        while !self.is_stopped.get() {
            let (subject, mut own) = (self.new_subject(), None);
            for _ in 0..STEPS {
                let answer = match own {
                    // Other users' sessions bring races, and tokens from before the last faults.
                    Some(_) if rng.u8(..4) == 0 => {
                        self.step(replica, recent(&mut rng, self.client.sessions()), &mut rng)
                            .await
                    }
                    Some(session) if rng.u8(..10) > 0 => {
                        self.step(replica, session, &mut rng).await
                    }
                    _ => self
                        .sign_in(replica, subject, &mut rng)
                        .await
                        .map(|session| own = Some(session)),
                };
                match answer {
                    Answer::Done(()) => {}
                    Answer::Refused(_) => own = None,
                    Answer::Unknown => {
                        replica = rng.usize(..SIZE);
                        sleep(BACKOFF).await;
                    }
                }
            }
            replica = if rng.u8(..4) == 0 {
                rng.usize(..SIZE)
            } else {
                replica
            };
        }
    }

    /// With two devices to a subject, most logins after the first displace a session.
    async fn sign_in(&self, replica: usize, subject: usize, rng: &mut Rng) -> Answer<usize> {
        if super::formats::of(subject).is_stateless {
            // No login can displace it, so it gets a device of its own.
            return self
                .client
                .issue(replica, subject, rng.usize(..))
                .await
                .map(|login| login.session);
        }
        let (device, racers) = (rng.usize(..2), if rng.u8(..6) == 0 { 2 } else { 1 });
        let logins =
            (0..racers).map(|racer| self.client.issue((replica + racer) % SIZE, subject, device));
        join_all(logins).await[0].map(|login| login.session)
    }

    async fn step(&self, replica: usize, session: usize, rng: &mut Rng) -> Answer<()> {
        let (client, other) = (self.client, (replica + rng.usize(1..SIZE)) % SIZE);
        let (newest, token) = (
            client.generation(session),
            client.access_token(session, rng.usize(..2)),
        );
        let refresh = async |replica, generation| {
            client.refresh(replica, session, generation).await.map(drop)
        };
        match rng.u8(..20) {
            0..7 => match refresh(replica, newest).await {
                Answer::Unknown => refresh(other, newest).await,
                answer => answer,
            },
            7..9 => tokio::join!(refresh(replica, newest), refresh(other, newest)).0,
            // A retry or a reuse, as the time since the rotation decides.
            9..11 => refresh(replica, newest.saturating_sub(1)).await,
            // Two generations behind is reuse however soon it comes.
            11 => {
                for _ in newest..2 {
                    refresh(replica, client.generation(session)).await;
                }
                refresh(
                    other,
                    rng.usize(..=client.generation(session).saturating_sub(2)),
                )
                .await
            }
            12..16 => client.introspect(replica, token).await,
            16..18 => {
                self.revoke(replica, Revocation::Token(token), token, rng)
                    .await
            }
            18 => {
                tokio::join!(
                    self.revoke(replica, Revocation::Session(session), token, rng),
                    refresh(other, newest)
                )
                .0
            }
            _ => {
                self.revoke(
                    replica,
                    Revocation::Subject(client.subject(session)),
                    token,
                    rng,
                )
                .await
            }
        }
    }

    /// Tries the token everywhere at the first moment at which it must be refused.
    async fn revoke(
        &self,
        replica: usize,
        target: Revocation,
        token: usize,
        rng: &mut Rng,
    ) -> Answer<()> {
        self.doomed.borrow_mut().push(token);
        let answer = self
            .client
            .revoke(replica, target, WAITS[rng.usize(..WAITS.len())])
            .await;
        if answer.done().is_some_and(|receipt| receipt.confirmed) {
            join_all((0..SIZE).map(|sidecar| self.client.verify(sidecar, token))).await;
        }
        answer.map(drop)
    }

    async fn verifier(&self, sidecar: usize, mut rng: Rng) {
        eventually("a token to verify", async || self.client.sessions() > 0).await;
        while !self.is_stopped.get() {
            let doomed = self.doomed.borrow().len();
            let token = if doomed > 0 && rng.u8(..3) == 0 {
                self.doomed.borrow()[recent(&mut rng, doomed)]
            } else {
                self.client
                    .access_token(recent(&mut rng, self.client.sessions()), rng.usize(..3))
            };
            let is_serving = is_verdict(self.client.verify(sidecar, token).await);
            sleep(if is_serving {
                Duration::from_millis(5)
            } else {
                BACKOFF
            })
            .await;
        }
    }

    /// Shows that every process works again, then asks for a clear answer about every session.
    pub async fn final_reads(&self) {
        let client = self.client;
        for replica in 0..SIZE {
            let login = until("a login", async || {
                client.issue(replica, self.new_subject(), 0).await.done()
            })
            .await;
            for sidecar in 0..SIZE {
                eventually("a verdict", async || {
                    is_verdict(client.verify(sidecar, login.access).await)
                })
                .await;
            }
            // From here on, no sidecar may lack any earlier entry.
            let revoke = async || {
                client
                    .revoke(
                        replica,
                        Revocation::Session(login.session),
                        Some(PATIENCE / 4),
                    )
                    .await
            };
            eventually("a confirmation", async || {
                revoke()
                    .await
                    .done()
                    .is_some_and(|receipt| receipt.confirmed)
            })
            .await;
        }
        let read = async |session: usize| {
            let (place, token) = (session % SIZE, client.access_token(session, 0));
            eventually("a verdict", async || {
                is_verdict(client.verify(place, token).await)
            })
            .await;
            eventually("an introspection", async || {
                is_verdict(client.introspect(place, token).await)
            })
            .await;
            let refresh = async || {
                client
                    .refresh(place, session, client.generation(session))
                    .await
                    != Answer::Unknown
            };
            eventually("a refresh", refresh).await;
        };
        stream::iter(0..client.sessions())
            .for_each_concurrent(USERS, &read)
            .await;
    }
}
