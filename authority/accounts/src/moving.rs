//! Moving an account to another email address.

use super::{Accounts, SignedIn, User, address, address_taken, mail::Kind};
use countersign_core::Result;
use countersign_core::model::{Client, EventKind, Origin};
use countersign_core::store::Change;
use countersign_shared::reason::Reason;
use std::sync::Arc;

impl Accounts {
    /// Mails a link to the new address, and a warning to the old. The answer is the same if the new
    /// one is taken.
    pub async fn request_move(
        self: &Arc<Self>,
        me: &SignedIn,
        to: &str,
        password: &str,
        origin: &Origin,
    ) -> Result<()> {
        let to = address::normal(to)?;
        if to == address::normal(&me.user.email)? {
            return Err(Reason::InvalidArgument.because("the account has this address already"));
        }
        self.require_mail()?;
        me.require_all_factors()?;
        // Any service that the user calls has seen the access token.
        self.check_password(&me.user.email, Some(me.user.clone()), password, origin)
            .await?;
        self.limit_mail(Kind::AddressChanging, &me.user.email, origin)
            .await?;
        self.limit_mail(Kind::NewAddress, &to, &Origin::default())
            .await?;
        let (token, link) = self.new_link(&me.user);
        self.edit(&me.user.id, |user, change| {
            if user.password_hash != me.user.password_hash {
                return Err(
                    Reason::InvalidCredentials.because("the password was changed meanwhile")
                );
            }
            user.sign_in.moving_to = Some((to.clone(), link.clone()));
            change.events.push(
                self.event(EventKind::EmailChangeRequested, &user.id)
                    .origin(origin),
            );
            Ok(())
        })
        .await?;
        self.tell(Kind::AddressChanging, &me.user.email);
        let accounts = self.clone();
        self.in_background(async move {
            match (accounts.by_email(&to).await?, &accounts.mailer) {
                (None, Some(mailer)) => mailer.send(Kind::NewAddress, &to, &token).await,
                _ => Ok(()),
            }
        })
    }

    /// Follows the link that was sent to the new address.
    pub(crate) async fn finish_move(
        self: &Arc<Self>,
        user: &User,
        to: &str,
        token: &str,
        origin: &Origin,
    ) -> Result<()> {
        self.core
            .bans
            .require_enabled(self.target(&user.id))
            .await?;
        self.require_free(user, to).await?;
        let moved = self.edit(&user.id, |user, change| {
            let sent = user
                .sign_in
                .moving_to
                .iter()
                .filter(|(address, _)| address == to)
                .map(|(_, link)| link.clone());
            self.check_link(&Vec::from_iter(sent), token)?;
            self.set_address(user, to, "by the user", origin, change);
            user.email_verified = true;
            Ok(())
        });
        let (_, revision) = moved.await?;
        self.tell(Kind::AddressChanged, &user.email);
        if self.settings.email_in_token {
            self.settle("changed an address", revision).await;
        }
        Ok(())
    }

    /// A move frees the old address to register again, so moving a disabled account takes what
    /// lifting its ban does.
    pub async fn require_may_move(&self, caller: &Client, user: &User) -> Result<()> {
        self.core
            .bans
            .enabling(caller, self.target(&user.id))
            .await
            .map(drop)
    }

    pub(crate) async fn require_free(&self, user: &User, address: &str) -> Result<()> {
        for spelling in address::spellings(address)? {
            if self
                .by_email(&spelling)
                .await?
                .is_some_and(|holder| holder.user.id != user.id)
            {
                return Err(address_taken());
            }
        }
        Ok(())
    }

    /// `to` is normal. Links that went to the old address stop working, and the new one is not
    /// verified.
    pub(crate) fn set_address(
        &self,
        user: &mut User,
        to: &str,
        how: &str,
        origin: &Origin,
        change: &mut Change,
    ) {
        user.email = to.into();
        user.sign_in.resets = Vec::new();
        user.sign_in.verifications = Vec::new();
        user.sign_in.moving_to = None;
        user.email_verified = false;
        change.events.push(
            self.event(EventKind::EmailChanged, &user.id)
                .reason(how)
                .origin(origin),
        );
        // Its sessions would go on naming an address that someone else may now register.
        if self.settings.email_in_token {
            self.sign_out(user, change);
        }
    }

    /// Tells both addresses of an admin's change.
    pub(crate) fn announce_move(self: &Arc<Self>, old: &str, user: &User) {
        self.tell(Kind::AddressChanged, old);
        if user.email_verified {
            self.tell(Kind::AddressGiven, &user.email);
        } else {
            // The change stands even if the mail cannot be queued; the user can ask for another.
            let _ = self.queue_link(Kind::Verification, &user.email);
        }
    }

    /// Sends a mail with no link, if there is a mail server.
    fn tell(self: &Arc<Self>, kind: Kind, to: &str) {
        let accounts = self.clone();
        let to = to.to_owned();
        self.tell_by(async move { accounts.require_mail()?.send(kind, &to, "").await });
    }

    pub(crate) fn tell_by(
        &self,
        sending: impl Future<Output = anyhow::Result<()>> + Send + 'static,
    ) {
        let queued = self.in_background(sending);
        if queued.is_err() && self.mailer.is_some() {
            tracing::error!("a mail was not sent, as too many are waiting");
        }
    }
}
