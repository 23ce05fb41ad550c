//! Logins that wait for a second factor. A ticket stands for one, and is good for nothing else.

use super::Ask;
use crate::proven::{Method, Need, Proven, Visitor};
use crate::{Accounts, User, user::Link};
use countersign_core::Result;
use countersign_core::model::{Digest, Proof};
use countersign_shared::claims::TWO_FACTORS;
use countersign_shared::reason::{Reason, Refusal};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

const PREFIX: &str = "csm_";
/// Long enough to install an app.
const LIFE: Duration = Duration::from_secs(900);
const OUTSTANDING: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Ticket {
    link: Link,
    stamp: u64,
    proof: Proof,
    /// It works only in the browser that got it. `None` is the account routes.
    browser: Option<Digest>,
    device_id: String,
}

/// The holder of a good ticket.
pub struct HalfSignedIn {
    pub user: User,
    ticket: Ticket,
}

fn over() -> Refusal {
    Reason::InvalidToken.because("this sign-in has expired or is finished; sign in again")
}

impl HalfSignedIn {
    pub(super) fn mark(&self) -> Digest {
        self.ticket.link.digest
    }

    /// `user` is about to be written.
    pub(super) fn spend(&self, user: &mut User) -> Result<()> {
        let tickets = &mut user.sign_in.factors.tickets;
        let found = tickets.iter().position(|it| it.link.digest == self.mark());
        tickets.remove(found.ok_or_else(over)?);
        Ok(())
    }

    /// Call it once the ticket is spent.
    pub(super) fn finished(&self, user: User, second: Method, mut visitor: Visitor) -> Proven {
        if visitor.origin.device_id.is_empty() {
            visitor.origin.device_id.clone_from(&self.ticket.device_id);
        }
        let proof = second.after(self.ticket.proof.clone());
        Proven::new(user, self.ticket.stamp, proof, visitor)
    }
}

impl Accounts {
    fn needs_second_factor(&self, Proven { user, visitor, .. }: &Proven) -> bool {
        let settings = &self.settings.second_factor;
        if settings.is_required_of(user) || visitor.need == Need::SecondFactor {
            return true;
        }
        let is_spared = settings.ask == Ask::WhenUnfamiliar
            && visitor.need == Need::Usual
            && user.sign_in.familiar.trusts(visitor, self.core.clock.now());
        user.factors().exist() && !is_spared
    }

    /// Every login with one factor passes here. The refusal has the ticket with which it goes on.
    pub(crate) async fn unless_it_needs_more(&self, proven: Proven) -> Result<Proven> {
        if !self.needs_second_factor(&proven) {
            return Ok(proven);
        }
        let enabled = self.core.bans.require_enabled(self.target(&proven.user.id));
        enabled
            .await
            .inspect_err(|refusal| self.note_barred(&proven, refusal))?;
        let (token, link) = self.new_token(&proven.user, PREFIX, LIFE);
        let ticket = Ticket {
            link,
            stamp: proven.stamp,
            proof: proven.proof.clone(),
            browser: proven.visitor.browser,
            device_id: proven.visitor.origin.device_id.clone(),
        };
        let stored = self.edit(&proven.user.id, |user, _| {
            proven.renew_hash(user);
            let tickets = &mut user.sign_in.factors.tickets;
            tickets.retain(|old| self.core.clock.now() < old.link.expires_at);
            tickets.push(ticket.clone());
            tickets.drain(..tickets.len().saturating_sub(OUTSTANDING));
            Ok(())
        });
        let (step, problem) = match stored.await?.0.factors().exist() {
            true => (
                "code",
                "this account needs its second factor; send a code with the ticket",
            ),
            false => (
                "enrol",
                "this account must have a second factor; set one up with the ticket",
            ),
        };
        Err(Reason::MfaRequired
            .because(problem)
            .with("ticket", token)
            .with("step", step))
    }

    pub async fn half_signed_in(&self, token: &str, visitor: &Visitor) -> Result<HalfSignedIn> {
        let user = self.named_in(token, PREFIX).await?.ok_or_else(over)?;
        let is_it = |ticket: &&Ticket| {
            ticket.link.works(token, self.core.clock.now()) && ticket.browser == visitor.browser
        };
        let ticket = user
            .factors()
            .tickets
            .iter()
            .find(is_it)
            .ok_or_else(over)?
            .clone();
        let subject = self.target(&user.id);
        let marks = self.core.store.marks(&[subject]).await?;
        if marks
            .get(&subject)
            .is_some_and(|mark| ticket.stamp < mark.revision)
        {
            return Err(over());
        }
        Ok(HalfSignedIn { user, ticket })
    }

    pub async fn prove_by_code(
        self: &Arc<Self>,
        half: &HalfSignedIn,
        code: &str,
        visitor: Visitor,
    ) -> Result<Proven> {
        let spent = self.spend_code(&half.user.id, code, &visitor.origin, |user| {
            half.spend(user)
        });
        let user = spent.await?;
        Ok(half.finished(user, Method::Code, visitor))
    }

    /// For a session that is under way. Its user may have come to need a factor since it began.
    pub fn require_enough(&self, user: &User, proof: &Proof) -> Result<()> {
        if proof.acr == TWO_FACTORS || !self.settings.second_factor.is_required_of(user) {
            return Ok(());
        }
        Err(Reason::MfaRequired.because("this account now needs a second factor; sign in again"))
    }
}
