//! Tells the tokens that were issued after the floor was lowered from those before.
//!
//! A clock that was ahead leaves the floor, `forgotten_until`, in the future. The revocations of
//! tokens that expire by then may be gone, so it must hold for them for good. Their dates cannot
//! set them apart, as the wrong clock may have written those. Later tokens therefore carry a mark,
//! at the start of their id, and have a floor of their own.

use crate::{clock::Time, ids::TokenId};
use countersign_proto::v1 as pb;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Era {
    /// Of the log, when it began.
    pub revision: u64,
    pub mark: u32,
    pub began_at: Time,
}

impl Era {
    /// A random id that has the mark.
    pub fn token_id(&self) -> TokenId {
        let mut id = TokenId::random();
        id.0[..4].copy_from_slice(&self.mark.to_be_bytes());
        id
    }

    /// The part of a `jti` that would be the mark.
    pub(crate) fn mark_in(token_id: &str) -> Option<u32> {
        u32::from_str_radix(token_id.get(..8)?, 16).ok()
    }
}

impl From<Era> for pb::Era {
    fn from(era: Era) -> Self {
        Self {
            revision: era.revision,
            mark: era.mark,
            began_at: Some(era.began_at.into()),
        }
    }
}

impl From<pb::Era> for Era {
    fn from(era: pb::Era) -> Self {
        Self {
            revision: era.revision,
            mark: era.mark,
            began_at: era.began_at.map_or(Time::MAX, Time::from),
        }
    }
}
