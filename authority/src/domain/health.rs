//! Whether this replica can serve.

use super::{Core, clocks};
use countersign_shared::reason::Refusal;
use std::sync::atomic::Ordering;

pub struct StoreHealth {
    pub name: &'static str,
    pub holds: &'static str,
    pub trouble: Option<Refusal>,
}

impl Core {
    pub fn stores(&self) -> Vec<StoreHealth> {
        let trouble = self.replica.trouble().or_else(|| self.store.write_failure().map(Into::into));
        let sql = StoreHealth { name: self.store.name(), holds: "everything", trouble };
        if self.namespace.is_none() {
            return vec![sql];
        }
        let trouble = self.sessions.outage().map(Into::into);
        vec![
            StoreHealth { holds: "all but sessions", ..sql },
            StoreHealth { name: "Redis", holds: "sessions and rate limits", trouble },
        ]
    }

    /// Why this replica is not ready, if it is not.
    pub fn troubles(&self) -> Vec<Refusal> {
        let moved = self.is_outdated.load(Ordering::Relaxed).then(super::outdated);
        let head = self.replica.last_head();
        let time = clocks::require_agreement(&head).and_then(|()| clocks::require_floor_in_the_past(&head));
        self.stores().into_iter().filter_map(|store| store.trouble).chain(moved).chain(time.err()).collect()
    }
}
