//! Leaving for another provider, and coming back.

use super::account::{self, act, with_notice};
use super::{Reply, Visit, next::Next, sign_in};
use countersign_accounts::{Answer, CALLBACK_PAGE, Holder, Outcome, Purpose, SignedIn};

pub async fn sign_in(visit: Visit) -> Reply {
    let next = Next::of(&visit);
    let location = async {
        visit.require_own_form()?;
        let purpose = Purpose::SignIn {
            next: &next.path(),
            must_be_fresh: visit.me.is_some() || next.wants_a_recent_sign_in(),
        };
        visit
            .accounts()
            .leave_for(visit.field("provider"), purpose, &visit.visitor(&next))
            .await
    };
    match location.await {
        Ok(location) => Ok(visit.site.redirect_away(&location)),
        Err(refusal) => sign_in::page(&visit, &next, Some(&refusal)).await,
    }
}

pub async fn link(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let accounts = visit.accounts();
        let permit = accounts.permit(Holder::Session(me), &visit.origin)?;
        let visitor = visit.visitor(&Next::account());
        let location =
            accounts.leave_for(visit.field("provider"), Purpose::Link(&permit), &visitor);
        Ok(visit.site.redirect_away(&location.await?))
    };
    act(visit, action).await
}

pub async fn unlink(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let accounts = visit.accounts();
        let permit = accounts.permit(Holder::Session(me), &visit.origin)?;
        accounts.unlink(&permit, visit.field("identity")).await?;
        visit.redirect(&with_notice("unlinked"))
    };
    act(visit, action).await
}

pub async fn callback(visit: Visit) -> Reply {
    let accounts = visit.accounts();
    let name = visit.path.strip_prefix(CALLBACK_PAGE).unwrap_or_default();
    let visitor = visit.visitor(&Next::account());
    let arrival = accounts
        .arrive_from(name, visit.field("state"), &visitor)
        .await?;
    let next = Next::parse(&arrival.next);
    let answer = Answer {
        code: visit.field("code"),
        iss: visit.query.all("iss").next(),
        error: ["error", "error_description"]
            .map(|name| visit.field(name))
            .join(" "),
    };
    let me = visit.me.as_ref();
    let proven = match accounts
        .finish_trip(&arrival, answer, me, visit.visitor(&next))
        .await
    {
        Ok(Outcome::Linked) => return visit.redirect(&with_notice("linked")),
        Ok(Outcome::SignedIn(proven)) => Ok(*proven),
        Err(refusal) => Err(refusal),
    };
    match (
        sign_in::conclude(&visit, &next, proven).await,
        me,
        arrival.links_to,
    ) {
        (Err(refusal), Some(me), Some(_)) => account::refused(&visit, me, &refusal).await,
        (Err(refusal), ..) => sign_in::page(&visit, &next, Some(&refusal)).await,
        (done, ..) => done,
    }
}
