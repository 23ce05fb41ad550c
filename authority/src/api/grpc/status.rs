use super::{Api, Reply, field};
use countersign_proto::v1::{self as pb, status_service_server::StatusService};
use tonic::{Request, Response};

#[tonic::async_trait]
impl StatusService for Api {
    async fn get_status(
        &self,
        request: Request<pb::GetStatusRequest>,
    ) -> Reply<pb::GetStatusResponse> {
        self.accept(request)?;
        let describe = |store: countersign_core::health::StoreHealth| pb::StoreStatus {
            name: store.name.into(),
            holds: store.holds.into(),
            available: store.trouble.is_none(),
        };
        Ok(Response::new(pb::GetStatusResponse {
            version: env!("CARGO_PKG_VERSION").into(),
            issuer: self.core.replica.issuer().into(),
            revision: self.core.replica.snapshot().head.revision,
            troubles: self
                .core
                .health
                .troubles()
                .into_iter()
                .map(|trouble| trouble.detail.into())
                .collect(),
            stores: self
                .core
                .health
                .stores()
                .into_iter()
                .map(describe)
                .collect(),
            unconfirmed_until: self
                .core
                .replica
                .last_head()
                .unconfirmed_until()
                .map(Into::into),
        }))
    }

    async fn lower_floor(
        &self,
        request: Request<pb::LowerFloorRequest>,
    ) -> Reply<pb::LowerFloorResponse> {
        let (caller, request) = self.accept(request)?;
        let (revision, earlier) = self
            .core
            .revocations
            .lower_floor(&caller.client, &field::reason(request.reason)?)
            .await?;
        Ok(Response::new(pb::LowerFloorResponse {
            revision,
            earlier_floor: Some(earlier.into()),
        }))
    }
}
