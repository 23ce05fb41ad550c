//! Whether this sidecar should be sent requests.

use crate::{Verifier, front::proxy::Proxy};
use http::{HeaderMap, header::USER_AGENT};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokio_util::sync::CancellationToken;

pub struct Readiness {
    verifier: Verifier,
    proxy: Option<Arc<Proxy>>,
    /// Cancelled at the signal to stop.
    unready: CancellationToken,
    has_started: AtomicBool,
}

impl Readiness {
    pub fn new(verifier: Verifier, proxy: Option<Arc<Proxy>>, unready: CancellationToken) -> Self {
        Self {
            verifier,
            proxy,
            unready,
            has_started: AtomicBool::new(false),
        }
    }

    /// `/startupz`, which leaves the service out: Kubernetes starts that only once this has passed.
    pub fn started(&self) -> Result<(), String> {
        self.verifier.readiness()?;
        self.has_started.store(true, Relaxed);
        Ok(())
    }

    /// `/readyz`.
    pub async fn ready(&self, headers: &HeaderMap) -> Result<(), String> {
        if self.unready.is_cancelled() {
            return Err("the sidecar is stopping".into());
        }
        // A pod that has /readyz as its startup probe would wait for ever for a service that waits
        // for the probe.
        let is_kubelet = headers
            .get(USER_AGENT)
            .is_some_and(|agent| agent.as_bytes().starts_with(b"kube-probe/"));
        if is_kubelet && !self.has_started.load(Relaxed) {
            return self.started();
        }
        self.verifier.readiness()?;
        match &self.proxy {
            Some(proxy) => proxy.check_service().await,
            None => Ok(()),
        }
    }
}
