//! A user who has proved themselves, by whichever way in, and the last steps of their login.

use crate::{Accounts, Ask, User, notices};
use countersign_core::model::{Digest, EventKind, Origin, Proof};
use countersign_core::{Result, rate_limit};
use countersign_shared::claims::{ONE_FACTOR, TWO_FACTORS};
use countersign_shared::clock::Time;
use countersign_shared::reason::{Reason, Refusal};
use std::sync::Arc;

/// Whoever is signing in.
#[derive(Clone, Default)]
pub struct Visitor {
    pub origin: Origin,
    /// Of a secret that only their browser has. `None` on the account routes.
    pub browser: Option<Digest>,
    pub need: Need,
}

/// What this login must show, beyond what the settings ask.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Need {
    #[default]
    Usual,
    /// The user's second factor, if they have one.
    AllThereIs,
    SecondFactor,
}

impl From<Origin> for Visitor {
    fn from(origin: Origin) -> Self {
        Self {
            origin,
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Method {
    Password,
    Provider,
    Code,
    Passkey,
}

impl Method {
    /// As `amr` has it.
    fn name(self) -> &'static str {
        match self {
            Self::Password => "pwd",
            Self::Provider => "fed",
            Self::Code => "otp",
            Self::Passkey => "pop",
        }
    }

    pub fn alone(self, at: Time) -> Proof {
        Proof {
            auth_time: Some(at.seconds()),
            amr: vec![self.name().into()],
            acr: ONE_FACTOR.into(),
        }
    }

    /// The time stays that of the first factor.
    pub fn after(self, mut proof: Proof) -> Proof {
        for name in [self.name(), "mfa"] {
            if !proof.amr.iter().any(|known| known == name) {
                proof.amr.push(name.into());
            }
        }
        proof.acr = TWO_FACTORS.into();
        proof
    }
}

/// Outside this crate, one has shown every factor that it needs.
pub struct Proven {
    pub user: User,
    /// The log's revision from before the first of them was checked.
    pub(crate) stamp: u64,
    pub(crate) proof: Proof,
    pub(crate) visitor: Visitor,
    /// To replace an outdated one.
    pub(crate) new_hash: Option<String>,
}

impl Proven {
    pub(crate) fn new(user: User, stamp: u64, proof: Proof, visitor: Visitor) -> Self {
        Self {
            user,
            stamp,
            proof,
            visitor,
            new_hash: None,
        }
    }

    fn has_used_password(&self) -> bool {
        self.proof
            .amr
            .iter()
            .any(|name| name == Method::Password.name())
    }

    /// `stored` is about to be written.
    pub(crate) fn renew_hash(&self, stored: &mut User) {
        if stored.password_hash != self.user.password_hash || !self.has_used_password() {
            return;
        }
        if let Some(hash) = &self.new_hash {
            stored.password_hash.clone_from(hash);
        }
        stored.sign_in.has_lookalike_hash = false;
    }
}

impl Accounts {
    pub(crate) fn require_verified(&self, proven: &Proven) -> Result<()> {
        if !self.settings.require_verified_email || proven.user.email_verified {
            return Ok(());
        }
        let refusal = Reason::EmailNotVerified
            .because("the address must be verified first; follow the link in the mail");
        self.note_barred(proven, &refusal);
        match proven.has_used_password() {
            true => Err(refusal),
            // Its user has not typed it.
            false => Err(refusal.with("email", &proven.user.email)),
        }
    }

    /// Someone can prove themselves for an account that may not be used.
    pub(crate) fn note_barred(&self, proven: &Proven, refusal: &Refusal) {
        let failed = self.event(EventKind::LoginFailed, &proven.user.id);
        let failed = failed.origin(&proven.visitor.origin);
        self.core
            .store
            .note(vec![failed.reason(refusal.to_string())]);
    }

    /// `begun` is what came of beginning the session, and is passed on.
    pub(crate) async fn finish_login<T>(
        self: &Arc<Self>,
        proven: &Proven,
        begun: Result<T>,
    ) -> Result<T> {
        if let Err(refusal) = &begun {
            if refusal.reason == Reason::SubjectDisabled {
                self.note_barred(proven, refusal);
            }
            return begun;
        }
        let Proven { user, visitor, .. } = proven;
        let settings = &self.settings;
        if settings.mail_when_unfamiliar && user.sign_in.familiar.is_surprised_by(visitor) {
            self.notify(user, &notices::unfamiliar(visitor.origin.country));
        }
        let keeps_track =
            settings.mail_when_unfamiliar || settings.second_factor.ask == Ask::WhenUnfamiliar;
        let address = visitor.origin.ip.map(rate_limit::ip_key);
        let new_address = address.filter(|it| !user.sign_in.known_addresses.contains(it));
        let has_old_hash = proven.new_hash.is_some() || user.sign_in.has_lookalike_hash;
        if keeps_track || has_old_hash || new_address.is_some() {
            let noted = self.edit(&user.id, |stored, _| {
                // A password that has been changed since must leave no browser trusted.
                if keeps_track && stored.password_hash == user.password_hash {
                    let has_shown_factor = proven.proof.acr == TWO_FACTORS;
                    stored
                        .sign_in
                        .familiar
                        .learn(visitor, has_shown_factor, self.core.clock.now());
                }
                proven.renew_hash(stored);
                stored.remember(new_address.clone());
                Ok(())
            });
            // The next login tries again.
            let _ = noted.await;
        }
        begun
    }
}
