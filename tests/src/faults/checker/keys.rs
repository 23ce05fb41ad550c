//! Rotation refuses no token. Only `RevokeKey` may.

use super::facts::Facts;
use crate::faults::history::{Key, Record, Revocation};

/// Whether the token's own key can have been revoked by the end of `read`.
pub fn may_be_revoked(facts: &Facts, token: usize, read: &Record) -> bool {
    let mut revokes = facts
        .keys
        .get(&token)
        .into_iter()
        .flat_map(|key| facts.revokes.get(Revocation::Key(*key)));
    revokes.any(|revoke| revoke.start <= read.end)
}

/// Whether the token's key can have taken a revoked one's place, which it does without waiting for
/// the sidecars.
pub fn may_be_hurried(facts: &Facts, token: usize) -> bool {
    let Some(key) = facts.keys.get(&token) else {
        return false;
    };
    let set = || {
        facts
            .first_uses
            .iter()
            .filter(|(other, _)| other.algorithm == key.algorithm)
    };
    let first_use = facts.first_uses[key];
    let may_be_followed = |revoked: Key, revoke: &Record| {
        let comes_between = |(other, used): (&Key, &&Record)| {
            *other != revoked && revoke.end < used.start && used.end < first_use.start
        };
        revoke.start <= first_use.end && !set().any(comes_between)
    };
    set().any(|(other, _)| {
        facts
            .revokes
            .get(Revocation::Key(*other))
            .any(|revoke| may_be_followed(*other, revoke))
    })
}
