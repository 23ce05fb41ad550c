//! Links that are mailed: to reset a password, and to verify an address.
//!
//! A link's token is `csl_` and base64url of 32 random bytes and the user's id. The user's record
//! keeps its hash.

use super::mail::{Kind, Mailer};
use super::{Accounts, User, Visitor, address, user::Link};
use countersign_core::Result;
use countersign_core::charge;
use countersign_core::model::{Digest, EventKind, Origin};
use countersign_core::rate_limit::{self};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{ids, jws};
use std::{sync::Arc, time::Duration};

const PREFIX: &str = "csl_";
const LIFE: Duration = Duration::from_secs(3600);
/// Links of one kind that work at once, so that asking again does not spoil one that is on its way.
const OUTSTANDING: usize = 8;

pub struct Verification {
    pub user: User,
    /// The new address, if the link moves the account.
    pub moving_to: Option<String>,
    pub needs_password: bool,
}

fn bad_link() -> Refusal {
    Reason::InvalidToken
        .because("the link is wrong, has been used, or is over an hour old; ask for another")
}

impl Accounts {
    pub async fn request_reset(self: &Arc<Self>, email: &str, origin: &Origin) -> Result<()> {
        self.mail_link(Kind::Reset, email, origin).await
    }

    pub async fn request_verification(
        self: &Arc<Self>,
        email: &str,
        origin: &Origin,
    ) -> Result<()> {
        self.mail_link(Kind::Verification, email, origin).await
    }

    /// Answers before it looks the address up, so that neither the answer nor its time depends on
    /// that.
    pub(crate) async fn mail_link(
        self: &Arc<Self>,
        kind: Kind,
        email: &str,
        origin: &Origin,
    ) -> Result<()> {
        self.require_mail()?;
        self.limit_mail(kind, email, origin).await?;
        self.queue_link(kind, email)
    }

    pub(crate) fn require_mail(&self) -> Result<&Mailer> {
        self.mailer
            .as_ref()
            .ok_or_else(|| Reason::FailedPrecondition.because("no mail server is configured"))
    }

    pub(crate) async fn limit_mail(&self, kind: Kind, email: &str, origin: &Origin) -> Result<()> {
        let email = address::normal(email)?;
        let by_address = origin
            .ip
            .and_then(|ip| charge!(self.core.limiter, mails_per_address, rate_limit::ip_key(ip)));
        self.core
            .limiter
            .take(&[
                by_address,
                charge!(self.core.limiter, mails_per_account, email, [kind as u8]),
            ])
            .await
    }

    pub(crate) fn queue_link(self: &Arc<Self>, kind: Kind, email: &str) -> Result<()> {
        let accounts = self.clone();
        let email = email.to_owned();
        self.in_background(async move { accounts.send_link(kind, &email).await })
    }

    /// Gives a place in the mail queue to `sending`.
    pub(crate) fn in_background(
        &self,
        sending: impl Future<Output = anyhow::Result<()>> + Send + 'static,
    ) -> Result<()> {
        let place = self.require_mail()?.queue.clone().try_acquire_owned();
        let place = place.map_err(|_| countersign_core::store::Error::Overloaded)?;
        tokio::spawn(async move {
            if let Err(error) = sending.await {
                tracing::error!(cause = ?countersign_shared::logging::chain(&*error), "a mail was not sent");
            }
            drop(place);
        });
        Ok(())
    }

    /// A link's token, and what is stored of it.
    pub(crate) fn new_link(&self, user: &User) -> (String, Link) {
        self.new_token(user, PREFIX, LIFE)
    }

    /// The same, for a token of any kind.
    pub(crate) fn new_token(&self, user: &User, prefix: &str, life: Duration) -> (String, Link) {
        let token = format!(
            "{prefix}{}",
            jws::encode([&ids::random::<32>(), user.id.as_bytes()].concat())
        );
        let link = Link {
            digest: Digest::of(token.as_bytes()),
            expires_at: self.core.clock.now() + life,
        };
        (token, link)
    }

    async fn send_link(&self, kind: Kind, email: &str) -> anyhow::Result<()> {
        let is_due = |user: &User| match kind {
            // An account that a provider has made may be a stranger's, and this is its owner's way in.
            Kind::Reset => {
                let is_providers =
                    user.password_hash.is_empty() && !user.sign_in.identities.is_empty();
                user.email_verified || !self.settings.require_verified_email || is_providers
            }
            _ => !user.email_verified,
        };
        let user = self
            .by_email(email)
            .await?
            .map(|stored| stored.user)
            .filter(is_due);
        let (Some(user), Some(mailer)) = (user, &self.mailer) else {
            return Ok(());
        };
        let (token, link) = self.new_link(&user);
        let email = &user.email;
        self.edit(&user.id, |user, _| {
            if user.email != *email {
                return Err(Reason::NotFound.because("the account has moved to another address"));
            }
            let links = if kind == Kind::Reset {
                &mut user.sign_in.resets
            } else {
                &mut user.sign_in.verifications
            };
            links.push(link.clone());
            links.drain(..links.len().saturating_sub(OUTSTANDING));
            Ok(())
        })
        .await?;
        mailer.send(kind, email, &token).await
    }

    pub(crate) fn check_link(&self, links: &[Link], token: &str) -> Result<()> {
        let works = |link: &Link| link.works(token, self.core.clock.now());
        if links.iter().any(works) {
            Ok(())
        } else {
            Err(bad_link())
        }
    }

    /// The user that a token claims to be for.
    pub(crate) async fn named_in(&self, token: &str, prefix: &str) -> Result<Option<User>> {
        let text = token.strip_prefix(prefix).filter(|text| text.len() <= 512);
        let bytes = text.and_then(jws::decode).unwrap_or_default();
        match bytes.get(32..).and_then(|id| str::from_utf8(id).ok()) {
            Some(id) => self.user(id).await,
            None => Ok(None),
        }
    }

    async fn addressee(&self, token: &str) -> Result<User> {
        self.named_in(token, PREFIX).await?.ok_or_else(bad_link)
    }

    /// Whose password a link would reset. It does not use the link up.
    pub async fn check_reset_link(&self, token: &str) -> Result<User> {
        let user = self.addressee(token).await?;
        self.check_link(&user.sign_in.resets, token)?;
        Ok(user)
    }

    pub async fn reset_password(&self, token: &str, password: &str, origin: &Origin) -> Result<()> {
        // Once now, so that only the holder of a link costs a hash, and again in the write that
        // uses it up.
        let user = self.check_reset_link(token).await?;
        let hash = self.new_password(password, &user.email).await?;
        let reset = self.edit(&user.id, |user, change| {
            self.check_link(&user.sign_in.resets, token)?;
            // Whoever registered an address that was never verified may not be its owner.
            if !std::mem::replace(&mut user.email_verified, true) {
                user.sign_in.known_addresses.clear();
            }
            self.take_back(user, origin, change);
            // So that a stranger's failed logins do not keep the owner out after a reset.
            user.remember(origin.ip.map(rate_limit::ip_key));
            self.set_password(user, &hash, "with a reset link", origin, change);
            Ok(())
        });
        let (_, revision) = reset.await?;
        self.settle("reset a password", revision).await;
        Ok(())
    }

    /// What following a verification link would do. It does not use the link up.
    pub async fn check_verification_link(&self, token: &str) -> Result<Verification> {
        let user = self.addressee(token).await?;
        let moving_to = user
            .sign_in
            .moving_to
            .clone()
            .filter(|(_, link)| self.check_link(std::slice::from_ref(link), token).is_ok())
            .map(|(address, _)| address);
        if moving_to.is_none() {
            self.check_link(&user.sign_in.verifications, token)?;
        }
        Ok(Verification {
            // Otherwise the owner of an address that a stranger had registered would let the
            // stranger's password in.
            needs_password: self.settings.require_verified_email && !user.password_hash.is_empty(),
            user,
            moving_to,
        })
    }

    pub async fn verify_email(
        self: &Arc<Self>,
        token: &str,
        password: &str,
        visitor: &Visitor,
    ) -> Result<()> {
        let origin = &visitor.origin;
        let Verification {
            user,
            moving_to,
            needs_password,
        } = self.check_verification_link(token).await?;
        let id = user.id.clone();
        if needs_password {
            self.check_password(&user.email, Some(user.clone()), password, origin)
                .await?;
        }
        // For the same reason, where a provider has made the account and there is no password.
        let awaited = user
            .sign_in
            .last_browser
            .filter(|_| user.password_hash.is_empty());
        if awaited.is_some() && awaited != visitor.browser {
            return Err(Reason::Forbidden.because(
                "open this link in the browser in which you last signed in. If you never have, reset the password instead",
            ));
        }
        if let Some(to) = moving_to {
            return self.finish_move(&user, &to, token, origin).await;
        }
        let verified = self.edit(&id, |user, change| {
            change
                .events
                .push(self.event(EventKind::EmailVerified, &id).origin(origin));
            self.check_link(&user.sign_in.verifications, token)?;
            user.email_verified = true;
            user.sign_in.verifications = Vec::new();
            Ok(())
        });
        verified.await.map(drop)
    }
}
