//! Checking what a user types: an app's code, or a recovery code.

use super::{Factors, Kind};
use crate::{Accounts, User, notices};
use countersign_core::model::{Digest, EventKind, Origin};
use countersign_core::{Result, config::Rate, store::Change};
use countersign_shared::{clock::Time, ids, reason::Reason};
use std::sync::Arc;
use unicode_normalization::UnicodeNormalization;

const RECOVERY_CODES: usize = 10;
/// Crockford's, which has no letters that look like digits.
const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const TYPED_CHARACTERS: usize = 256;

/// Without what people and their keyboards add.
fn tidy(typed: &str) -> String {
    let kept = typed
        .nfkc()
        .take(TYPED_CHARACTERS)
        .filter(char::is_ascii_alphanumeric);
    let unconfused = kept.map(|c| match c.to_ascii_lowercase() {
        'o' => '0',
        'i' | 'l' => '1',
        other => other,
    });
    unconfused.collect()
}

fn new_recovery_code() -> String {
    let letters = ids::random::<12>().map(|byte| ALPHABET[usize::from(byte % 32)]);
    let groups: Vec<_> = letters.chunks(4).map(String::from_utf8_lossy).collect();
    groups.join("-")
}

impl Factors {
    /// What `guesses_paid_at` becomes if one more is wrong.
    fn after_a_wrong_guess(&self, rate: Rate, now: Time) -> Result<Time> {
        let Some(cost) = rate.period.checked_div(rate.count) else {
            return Ok(self.guesses_paid_at);
        };
        let paid_at = self.guesses_paid_at.max(now) + cost;
        let excess = paid_at.since(now + rate.period);
        if excess.is_zero() {
            return Ok(paid_at);
        }
        let seconds = u32::try_from(excess.as_secs() + 1).unwrap_or(u32::MAX);
        let mut refusal = Reason::RateLimited.because(format!(
            "over the limit failed_codes_per_account; try again in {seconds} s"
        ));
        refusal.retry_after = Some(seconds);
        Err(refusal)
    }
}

impl Accounts {
    fn recovery_digest(&self, user: &User, code: &str) -> Digest {
        let parts = ["recovery code", &user.id, code];
        self.key.mac(&parts.map(str::as_bytes))
    }

    /// Replaces the user's, and returns them. They are shown only now.
    pub(super) fn make_recovery_codes(&self, user: &mut User) -> Vec<String> {
        let codes: Vec<_> = (0..RECOVERY_CODES).map(|_| new_recovery_code()).collect();
        let digests = codes
            .iter()
            .map(|code| self.recovery_digest(user, &tidy(code)));
        user.sign_in.factors.recovery_codes = digests.collect();
        codes
    }

    /// Gives `accept` a code under the account's limit. It answers `None` if the code is wrong.
    pub(super) async fn guess<T>(
        &self,
        id: &str,
        typed: &str,
        origin: &Origin,
        accept: impl Fn(&mut User, &mut Change, &str) -> Result<Option<T>>,
    ) -> Result<(User, T)> {
        let code = tidy(typed);
        if code.is_empty() {
            return Err(Reason::InvalidArgument.because("code is missing"));
        }
        let rate = self.core.limiter.rates.failed_codes_per_account;
        let edited = self.edit_with(id, |user, change| {
            let paid_at = user
                .factors()
                .after_a_wrong_guess(rate, self.core.clock.now())?;
            let accepted = accept(user, change, &code)?;
            if accepted.is_none() {
                user.sign_in.factors.guesses_paid_at = paid_at;
                let failed = self.event(EventKind::LoginFailed, id).origin(origin);
                change.events.push(failed.reason("a wrong code"));
            }
            Ok(accepted)
        });
        let (user, _, accepted) = edited.await?;
        let wrong = || Reason::InvalidCredentials.because("the code is wrong, or has been used");
        Ok((user, accepted.ok_or_else(wrong)?))
    }

    /// Uses up a code of either kind, together with whatever `then` does.
    pub(super) async fn spend_code(
        self: &Arc<Self>,
        id: &str,
        typed: &str,
        origin: &Origin,
        then: impl Fn(&mut User) -> Result<()>,
    ) -> Result<User> {
        let guessed = self.guess(id, typed, origin, |user, change, code| {
            let is_recovery = self.spend_recovery_code(user, code);
            if is_recovery {
                let event = self.event(EventKind::FactorChanged, id).origin(origin);
                change.events.push(event.reason("a recovery code was used"));
            } else if !self.spend_app_code(user, code)? {
                return Ok(None);
            }
            then(user)?;
            Ok(Some(is_recovery))
        });
        let (user, is_recovery) = guessed.await?;
        if is_recovery {
            self.notify(&user, notices::RECOVERY_CODE_USED);
        }
        Ok(user)
    }

    fn spend_recovery_code(&self, user: &mut User, code: &str) -> bool {
        let digest = self.recovery_digest(user, code);
        let codes = &mut user.sign_in.factors.recovery_codes;
        let found = codes.iter().position(|known| *known == digest);
        found.map(|at| codes.remove(at)).is_some()
    }

    fn spend_app_code(&self, user: &mut User, code: &str) -> Result<bool> {
        let now = self.core.clock.now();
        let mut is_right = false;
        // Each of them, in case two have one secret.
        for factor in &mut user.sign_in.factors.all {
            if let Kind::Totp(app) = &mut factor.kind
                && app.spend(code, &self.key, &user.id, now)?
            {
                factor.used_at = Some(now);
                is_right = true;
            }
        }
        Ok(is_right)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};
    use std::time::Duration;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_timing_of_guesses_beats_the_rate(pauses in prop::collection::vec(0..30_u64, 1..200)) {
            let rate = Rate { count: 5, period: Duration::from_secs(100) };
            let start = Time::from_seconds(1_800_000_000);
            let (mut factors, mut now, mut made) = (Factors::default(), start, 0);
            for pause in &pauses {
                now = now + Duration::from_secs(*pause);
                if let Ok(paid_at) = factors.after_a_wrong_guess(rate, now) {
                    factors.guesses_paid_at = paid_at;
                    made += 1;
                }
            }
            prop_assert!(made <= 5 + now.since(start).as_secs() / 20);
            prop_assert!(made >= pauses.len().min(5) as u64);
        }
    }
}
