//! Whether this replica can serve.

use crate::replica::Replica;
use crate::store::{SessionStore, Store};
use countersign_shared::reason::Refusal;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

pub struct StoreHealth {
    pub name: &'static str,
    pub holds: &'static str,
    pub trouble: Option<Refusal>,
}

pub struct Health {
    store: Arc<dyn Store>,
    session_store: Arc<dyn SessionStore>,
    replica: Arc<Replica>,
    /// Cancelled at the signal to stop, while calls are still served.
    pub unready: CancellationToken,
}

impl Health {
    pub(crate) fn new(
        store: &Arc<dyn Store>,
        session_store: &Arc<dyn SessionStore>,
        replica: &Arc<Replica>,
    ) -> Self {
        Self {
            store: store.clone(),
            session_store: session_store.clone(),
            replica: replica.clone(),
            unready: CancellationToken::new(),
        }
    }

    pub fn stores(&self) -> Vec<StoreHealth> {
        let trouble = self
            .replica
            .trouble()
            .or_else(|| self.store.write_failure().map(Into::into));
        let sql = StoreHealth {
            name: self.store.name(),
            holds: "everything",
            trouble,
        };
        if !self.replica.keeps_sessions_in_redis() {
            return vec![sql];
        }
        let trouble = self.session_store.outage().map(Into::into);
        vec![
            StoreHealth {
                holds: "all but sessions",
                ..sql
            },
            StoreHealth {
                name: "Redis",
                holds: "sessions and rate limits",
                trouble,
            },
        ]
    }

    /// Why this replica is not ready, if it is not.
    pub fn troubles(&self) -> Vec<Refusal> {
        let mut troubles: Vec<_> = self
            .stores()
            .into_iter()
            .filter_map(|store| store.trouble)
            .collect();
        troubles.extend(self.replica.require_sessions().err());
        let head = self.replica.last_head();
        let time = head
            .require_clocks_to_agree()
            .and_then(|()| head.require_floor_in_the_past());
        troubles.extend(time.err());
        troubles
    }
}
