use super::{Api, Describes, Reply, field, message};
use countersign_accounts::{Accounts, Factor, Holder, Permit, SignedIn, Visitor};
use countersign_core::model::Origin;
use countersign_proto::v1::{self as pb, factor_service_server::FactorService};
use countersign_shared::reason::Refusal;
use std::sync::Arc;
use tonic::{Request, Response};

impl Describes<&Factor> for pb::Factor {
    fn describing(factor: &Factor) -> Self {
        Self {
            id: factor.id.to_string(),
            kind: factor.kind().into(),
            name: factor.name.clone(),
            created_at: Some(factor.created_at.into()),
            used_at: factor.used_at.map(Into::into),
        }
    }
}

/// A signed-in user, with what they have sent to prove themselves again.
struct Claimant<'a> {
    accounts: &'a Arc<Accounts>,
    me: SignedIn,
    proof: pb::UserProof,
}

impl<'a> Claimant<'a> {
    async fn of(
        accounts: &'a Arc<Accounts>,
        proof: Option<pb::UserProof>,
    ) -> Result<Self, Refusal> {
        let proof = proof.ok_or_else(|| field::invalid("proof", "must be set"))?;
        let me = accounts.signed_in(&proof.access_token).await?;
        Ok(Self {
            accounts,
            me,
            proof,
        })
    }

    async fn permit(&self, origin: &Origin) -> Result<Permit<'_>, Refusal> {
        let pb::UserProof { password, code, .. } = &self.proof;
        self.accounts
            .permit_by_password(&self.me, password, code, origin)
            .await
    }
}

fn no_holder() -> Refusal {
    field::invalid("holder", "must be set")
}

#[tonic::async_trait]
impl FactorService for Api {
    async fn login_with_code(
        &self,
        request: Request<pb::LoginWithCodeRequest>,
    ) -> Reply<pb::LoginWithCodeResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let visitor = Visitor::from(self.origin(request.origin)?);
        let half = accounts.half_signed_in(&request.ticket, &visitor).await?;
        let proven = accounts
            .prove_by_code(&half, &request.code, visitor)
            .await?;
        Ok(Response::new(pb::LoginWithCodeResponse {
            tokens: Some(message(accounts.log_in(&proven).await?)),
            user: Some(message(proven.user)),
        }))
    }

    async fn begin_totp(
        &self,
        request: Request<pb::BeginTotpRequest>,
    ) -> Reply<pb::BeginTotpResponse> {
        use pb::begin_totp_request::Holder as Given;
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let visitor = Visitor::from(self.origin(request.origin)?);
        let (half, claimant);
        let permit = match request.holder.ok_or_else(no_holder)? {
            Given::Ticket(ticket) => {
                half = accounts.half_signed_in(&ticket, &visitor).await?;
                accounts.permit(Holder::Ticket(&half), &visitor.origin)?
            }
            Given::Proof(proof) => {
                claimant = Claimant::of(accounts, Some(proof)).await?;
                claimant.permit(&visitor.origin).await?
            }
        };
        let enrolment = accounts.begin_totp(&permit).await?;
        Ok(Response::new(pb::BeginTotpResponse {
            secret: enrolment.secret,
            uri: enrolment.uri,
        }))
    }

    async fn confirm_totp(
        &self,
        request: Request<pb::ConfirmTotpRequest>,
    ) -> Reply<pb::ConfirmTotpResponse> {
        use pb::confirm_totp_request::Holder as Given;
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let visitor = Visitor::from(self.origin(request.origin)?);
        let (half, me);
        let holder = match request.holder.ok_or_else(no_holder)? {
            Given::Ticket(ticket) => {
                half = accounts.half_signed_in(&ticket, &visitor).await?;
                Holder::Ticket(&half)
            }
            Given::AccessToken(token) => {
                me = accounts.signed_in(&token).await?;
                Holder::Session(&me)
            }
        };
        let added = accounts
            .confirm_totp(holder, &request.code, &request.name, visitor)
            .await?;
        let mut reply = pb::ConfirmTotpResponse {
            recovery_codes: added.recovery_codes,
            ..Default::default()
        };
        if let Holder::Ticket(_) = holder {
            reply.tokens = Some(message(accounts.log_in(&added.proven).await?));
            reply.user = Some(message(added.proven.user));
        }
        Ok(Response::new(reply))
    }

    async fn list_my_factors(
        &self,
        request: Request<pb::ListMyFactorsRequest>,
    ) -> Reply<pb::ListMyFactorsResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let me = accounts.signed_in(&request.access_token).await?;
        let factors = me.user.factors();
        Ok(Response::new(pb::ListMyFactorsResponse {
            factors: factors.all.iter().map(message).collect(),
            recovery_codes_left: factors.recovery_codes_left() as u32,
        }))
    }

    async fn rename_my_factor(
        &self,
        request: Request<pb::RenameMyFactorRequest>,
    ) -> Reply<pb::RenameMyFactorResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let claimant = Claimant::of(accounts, request.proof).await?;
        let permit = claimant.permit(&self.origin(request.origin)?).await?;
        accounts
            .rename_factor(&permit, &request.id, &request.name)
            .await?;
        Ok(Response::new(pb::RenameMyFactorResponse {}))
    }

    async fn remove_my_factor(
        &self,
        request: Request<pb::RemoveMyFactorRequest>,
    ) -> Reply<pb::RemoveMyFactorResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let claimant = Claimant::of(accounts, request.proof).await?;
        let permit = claimant.permit(&self.origin(request.origin)?).await?;
        accounts.remove_factor(&permit, &request.id).await?;
        Ok(Response::new(pb::RemoveMyFactorResponse {}))
    }

    async fn renew_recovery_codes(
        &self,
        request: Request<pb::RenewRecoveryCodesRequest>,
    ) -> Reply<pb::RenewRecoveryCodesResponse> {
        let (accounts, _, request) = self.accept_for_accounts(request)?;
        let claimant = Claimant::of(accounts, request.proof).await?;
        let permit = claimant.permit(&self.origin(request.origin)?).await?;
        let recovery_codes = accounts.renew_recovery_codes(&permit).await?;
        Ok(Response::new(pb::RenewRecoveryCodesResponse {
            recovery_codes,
        }))
    }
}
