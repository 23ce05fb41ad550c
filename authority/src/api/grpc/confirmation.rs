//! The replies of the calls that revoke. They have the same fields.

use super::Describes;
use countersign_core::sidecars::Revoked;
use countersign_proto::v1 as pb;

macro_rules! replies {
    ($($reply:ident $({ $more:ident })?,)*) => {
        $(impl Describes<Revoked> for pb::$reply {
            fn describing(Revoked { revision, confirmed, pending, certain_at }: Revoked) -> Self {
                let certain_at = certain_at.map(Into::into);
                Self { revision, confirmed, pending_verifiers: pending, certain_at, $($more: Default::default())? }
            }
        })*
    };
}

replies! {
    RevokeResponse,
    ReinstateResponse,
    BackChannelLogoutResponse,
    RevokeKeyResponse,
    RevokeOtherSessionsResponse { ended },
    DisableSubjectResponse,
    SetUserDisabledResponse,
    DeleteUserResponse,
    ResetFactorsResponse,
    DeleteOrganizationResponse,
    SetMemberResponse,
    RemoveMemberResponse,
    DeleteApplicationResponse,
}
