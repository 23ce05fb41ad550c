//! How many sets of keys a realm may have, and when an unused one goes.

use crate::model::{Demand, Keyring, Purpose, Succession};
use countersign_shared::clock::Time;
use countersign_shared::reason::{Reason, Refusal};
use std::time::Duration;

/// All keys are one record, which every replica loads whole.
const MOST_SETS: usize = 2048;
/// How long a set is kept after its last token has expired, unless its place is needed.
pub const KEPT_UNUSED: Duration = Duration::from_secs(7 * 86_400);

/// A realm may add a set while it has fewer than are free. One alone can have half, and some are
/// always left.
pub fn has_room(ring: &Keyring, owner: &str) -> bool {
    let secret = || {
        ring.sets
            .iter()
            .filter(|set| set.purpose.algorithm.is_secret())
    };
    secret().filter(|set| set.owner == owner).count() < MOST_SETS.saturating_sub(secret().count())
}

/// The set for a purpose. If there is none it is added, out of the share of the realm `owner`, or
/// of the admins.
pub fn ensure<'a>(
    ring: &'a mut Keyring,
    purpose: &Purpose,
    owner: &str,
) -> Result<&'a mut Succession, Refusal> {
    let at = ring
        .sets
        .iter()
        .position(|set| set.purpose == *purpose)
        .unwrap_or(ring.sets.len());
    if at == ring.sets.len() {
        if purpose.algorithm.is_secret() && !has_room(ring, owner) {
            let whose = if owner.is_empty() {
                "the admins have".into()
            } else {
                format!("the realm `{owner}` has")
            };
            let problem = format!(
                "{whose} a full share of the {MOST_SETS} sets of keys, and their tokens are still live"
            );
            return Err(Reason::FailedPrecondition.because(problem));
        }
        // The first is made with the application that needs it, so nobody has cached its absence.
        let demand = if purpose.is_for_id_tokens {
            Demand::Now
        } else {
            Demand::Soon
        };
        ring.sets.push(Succession {
            owner: owner.into(),
            ..Succession::new(purpose.clone(), demand)
        });
    }
    Ok(&mut ring.sets[at])
}

/// Since when no token has needed the set, given the latest expiry on record for it. `None` if it
/// must be kept anyway.
pub fn unused_since(set: &Succession, last_expiry: Option<Time>) -> Option<Time> {
    let can_be_made_again =
        set.purpose.algorithm.is_secret() && set.keys().all(|key| key.is_generated);
    let activated_at = set.active.as_ref()?.activated_at?;
    can_be_made_again.then_some(last_expiry.unwrap_or(activated_at))
}

/// Schema 3 did not say which keys were imported. A next key that no rotation was asked for was
/// not, and is unused.
pub fn mark_generated(ring: &mut Keyring) {
    let undemanded = ring
        .sets
        .iter_mut()
        .filter(|set| set.demand == Demand::OnSchedule);
    for next in undemanded.filter_map(|set| set.next.as_mut()) {
        next.is_generated = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Algorithm;

    #[test]
    fn a_realm_that_takes_all_it_can_leaves_as_many_to_the_rest() {
        let mut ring = Keyring::default();
        let mut fill = |realm: &str| {
            let purpose =
                |audience: usize| Purpose::new(Algorithm::Hs256, &audience.to_string(), realm);
            (0..)
                .take_while(|audience| ensure(&mut ring, &purpose(*audience), realm).is_ok())
                .count()
        };
        assert_eq!(["a", "b", "c"].map(&mut fill), [1024, 512, 256]);
    }
}
