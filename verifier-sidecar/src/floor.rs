//! The expiry up to which tokens are refused whatever the time, because their revocations may have
//! been dropped.

use arc_swap::ArcSwapOption;
use countersign_shared::{clock::Time, era::Era, verify::Standing};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

const NONE: Time = Time(i64::MIN);

/// There must be one writer at a time.
pub struct Floor {
    general: AtomicI64,
    /// The latest era, and the floor of its tokens, which is no higher.
    era: ArcSwapOption<(Era, Time)>,
}

impl Default for Floor {
    fn default() -> Self {
        Self {
            general: AtomicI64::new(NONE.0),
            era: ArcSwapOption::empty(),
        }
    }
}

impl Floor {
    pub fn general(&self) -> Time {
        Time(self.general.load(SeqCst))
    }

    /// The lower floor that holds for this token, if it is of the latest era.
    pub fn of_era(&self, token: &Standing) -> Option<Time> {
        let (era, floor) = **self.era.load().as_ref()?;
        token.is_of(&era).then_some(floor)
    }

    /// Call it before applying any revocation that came with the era, as those may be of its
    /// tokens.
    pub fn begin(&self, era: Era) {
        if self
            .era
            .load()
            .as_deref()
            .is_none_or(|(known, _)| known.revision < era.revision)
        {
            self.era.store(Some(Arc::new((era, NONE))));
        }
    }

    /// For revocations that this process is about to drop.
    pub fn raise(&self, time: Time) {
        let latest = self.era.load().as_deref().map(|(era, _)| (*era, time));
        self.raise_as_told(time, latest);
    }

    /// For those that a snapshot lacks. One from before the latest era lacks none of that era's.
    pub fn raise_as_told(&self, general: Time, of_era: Option<(Era, Time)>) {
        self.general.fetch_max(general.0, SeqCst);
        if let (Some((known, floor)), Some((era, time))) = (self.era.load().as_deref(), of_era)
            && *known == era
        {
            self.era.store(Some(Arc::new((era, time.max(*floor)))));
        }
    }
}
