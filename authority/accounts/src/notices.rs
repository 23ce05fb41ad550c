//! Mails that tell a user of something that guards their account.

use crate::{Accounts, User};
use countersign_core::{charge, model::Country};
use std::sync::Arc;

/// A subject, which is also the first sentence.
pub type Text<'a> = &'a str;

pub const FACTOR_ADDED: Text = "A second factor was added to your account";
pub const FACTOR_RENAMED: Text = "A second factor of your account was renamed";
pub const FACTOR_REMOVED: Text = "A second factor was removed from your account";
pub const FACTORS_RESET: Text = "An administrator has removed your second factors";
pub const RECOVERY_CODES_MADE: Text = "Your recovery codes were replaced";
pub const RECOVERY_CODE_USED: Text = "One of your recovery codes was used";
pub const LINKED: Text = "Another provider can now sign in to your account";
pub const UNLINKED: Text = "Another provider can no longer sign in to your account";

pub fn unfamiliar(country: Option<Country>) -> String {
    let place = country.map(|country| format!(" ({country})"));
    let place = place.unwrap_or_default();
    format!("Your account was signed in to from a new device or country{place}")
}

impl Accounts {
    /// Does nothing if there is no mail server.
    pub(crate) fn notify(self: &Arc<Self>, user: &User, subject: Text) {
        let issuer = self.core.replica.issuer().trim_end_matches('/');
        let body = format!(
            "{subject}.\n\nIf you did not expect that, change your password and look over your account:\n\n\
             {issuer}/account\n"
        );
        let (accounts, to, subject) = (self.clone(), user.email.clone(), subject.to_owned());
        self.tell_by(async move {
            let limiter = &accounts.core.limiter;
            // Anyone can register an address, and must not be able to flood it.
            let charge = charge!(limiter, mails_per_account, to, subject);
            if limiter.take(&[charge]).await.is_err() {
                return Ok(());
            }
            accounts
                .require_mail()?
                .send_text(&to, &subject, body)
                .await
        });
    }
}
