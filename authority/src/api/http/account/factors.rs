//! The routes of second factors.

use super::call::{Call, Reply};
use super::{ok, with_user};
use countersign_accounts::{Factor, Holder, Permit, SignedIn, Visitor};
use countersign_shared::reason::Refusal;
use serde_json::{Value, json};

impl Call {
    fn visitor(&self) -> Result<Visitor, Refusal> {
        Ok(self.origin()?.into())
    }

    async fn permit<'a>(&self, me: &'a SignedIn) -> Result<Permit<'a>, Refusal> {
        let password = self.text("password")?;
        let code = self.optional("code")?.unwrap_or_default();
        self.accounts
            .permit_by_password(me, password, code, &self.origin()?)
            .await
    }
}

pub async fn login(call: Call) -> Reply {
    let (accounts, visitor) = (&call.accounts, call.visitor()?);
    let (ticket, code) = (call.text("ticket")?, call.text("code")?);
    let half = accounts.half_signed_in(ticket, &visitor).await?;
    let proven = accounts.prove_by_code(&half, code, visitor).await?;
    call.grant(with_user(&proven.user), &accounts.log_in(&proven).await?)
}

pub async fn begin_totp(call: Call) -> Reply {
    let (accounts, visitor) = (&call.accounts, call.visitor()?);
    let (half, me);
    let permit = if let Some(ticket) = call.optional("ticket")? {
        half = accounts.half_signed_in(ticket, &visitor).await?;
        accounts.permit(Holder::Ticket(&half), &visitor.origin)?
    } else {
        me = call.signed_in().await?;
        call.permit(&me).await?
    };
    let enrolment = accounts.begin_totp(&permit).await?;
    ok(json!({"secret": enrolment.secret, "uri": enrolment.uri}))
}

pub async fn confirm_totp(call: Call) -> Reply {
    let (accounts, visitor) = (&call.accounts, call.visitor()?);
    let (half, me);
    let holder = if let Some(ticket) = call.optional("ticket")? {
        half = accounts.half_signed_in(ticket, &visitor).await?;
        Holder::Ticket(&half)
    } else {
        me = call.signed_in().await?;
        Holder::Session(&me)
    };
    let name = call.optional("name")?.unwrap_or_default();
    let added = accounts
        .confirm_totp(holder, call.text("code")?, name, visitor)
        .await?;
    if let Holder::Session(_) = holder {
        return ok(json!({"recoveryCodes": added.recovery_codes}));
    }
    let mut body = with_user(&added.proven.user);
    body["recoveryCodes"] = added.recovery_codes.into();
    call.grant(body, &accounts.log_in(&added.proven).await?)
}

pub async fn list(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let describe = |factor: &Factor| {
        json!({
            "id": factor.id,
            "kind": factor.kind(),
            "name": factor.name,
            "createdAt": factor.created_at.to_string(),
            "usedAt": factor.used_at.map(|time| time.to_string()),
        })
    };
    let factors = me.user.factors();
    let all = Value::from_iter(factors.all.iter().map(describe));
    ok(json!({"factors": all, "recoveryCodesLeft": factors.recovery_codes_left()}))
}

pub async fn rename(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let (id, name) = (call.text("id")?, call.text("name")?);
    call.accounts
        .rename_factor(&call.permit(&me).await?, id, name)
        .await?;
    ok(json!({}))
}

pub async fn remove(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let id = call.text("id")?;
    call.accounts
        .remove_factor(&call.permit(&me).await?, id)
        .await?;
    ok(json!({}))
}

pub async fn renew_recovery_codes(call: Call) -> Reply {
    let me = call.signed_in().await?;
    let codes = call
        .accounts
        .renew_recovery_codes(&call.permit(&me).await?)
        .await?;
    ok(json!({"recoveryCodes": codes}))
}
