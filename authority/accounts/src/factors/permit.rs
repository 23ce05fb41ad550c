//! Who may change how a user signs in: someone who has just proved all that the user can.

use super::HalfSignedIn;
use crate::{Accounts, SignedIn, User};
use countersign_core::Result;
use countersign_core::model::{Digest, Origin};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{claims::TWO_FACTORS, clock::Time};
use std::{sync::Arc, time::Duration};

/// How long after a sign-in on the pages.
const RECENT: Duration = Duration::from_secs(900);

#[derive(Clone, Copy)]
pub enum Holder<'a> {
    Session(&'a SignedIn),
    /// Of a user who must add a first factor in order to sign in.
    Ticket(&'a HalfSignedIn),
}

pub struct Permit<'a> {
    pub holder: Holder<'a>,
    pub(crate) origin: Origin,
    has_shown_factor: bool,
}

fn prove_again() -> Refusal {
    Reason::InsufficientUserAuthentication
        .because("to change this, sign in again, with your second factor if you have one")
}

impl<'a> Holder<'a> {
    pub fn user(self) -> &'a User {
        match self {
            Self::Session(me) => &me.user,
            Self::Ticket(half) => &half.user,
        }
    }

    /// Tells it from the user's other sessions and tickets.
    pub(super) fn mark(self) -> Digest {
        match self {
            Self::Session(me) => Digest::of(&me.session.id.0),
            Self::Ticket(half) => half.mark(),
        }
    }
}

impl Permit<'_> {
    /// `user` is as it is stored now.
    pub(crate) fn check(&self, user: &User) -> Result<()> {
        let lacks_factor = user.factors().exist() && !self.has_shown_factor;
        if lacks_factor || user.password_hash != self.holder.user().password_hash {
            return Err(prove_again());
        }
        Ok(())
    }
}

impl SignedIn {
    /// For a change that could take the account from its owner. The session may be older than the factor.
    pub(crate) fn require_all_factors(&self) -> Result<()> {
        if self.user.factors().exist() && self.session.proof.acr != TWO_FACTORS {
            return Err(prove_again());
        }
        Ok(())
    }
}

impl Accounts {
    /// For the pages. Anyone else is sent to sign in again.
    pub fn permit<'a>(&self, holder: Holder<'a>, origin: &Origin) -> Result<Permit<'a>> {
        let mut has_shown_factor = false;
        if let Holder::Session(me) = holder {
            if self.core.clock.now() > Time::from_seconds(me.auth_time()) + RECENT {
                return Err(prove_again());
            }
            has_shown_factor = me.session.proof.acr == TWO_FACTORS;
        }
        let permit = Permit {
            holder,
            origin: origin.clone(),
            has_shown_factor,
        };
        permit.check(holder.user())?;
        Ok(permit)
    }

    /// For an access token, which any service that the user calls has seen.
    pub async fn permit_by_password<'a>(
        self: &Arc<Self>,
        me: &'a SignedIn,
        password: &str,
        code: &str,
        origin: &Origin,
    ) -> Result<Permit<'a>> {
        let user = &me.user;
        self.check_password(&user.email, Some(user.clone()), password, origin)
            .await?;
        let has_shown_factor = user.factors().exist();
        if has_shown_factor && code.is_empty() {
            return Err(
                Reason::MfaRequired.because("this account has a second factor; send its code too")
            );
        }
        if has_shown_factor {
            self.spend_code(&user.id, code, origin, |_| Ok(())).await?;
        }
        Ok(Permit {
            holder: Holder::Session(me),
            origin: origin.clone(),
            has_shown_factor,
        })
    }
}
