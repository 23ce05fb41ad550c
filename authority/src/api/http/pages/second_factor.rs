//! The second step of signing in. Its ticket is in a cookie, so the page can be reloaded.

use super::site::Frame;
use super::{Reply, Visit, next::Next, sign_in};
use askama::Template;
use countersign_accounts::{Ceremony, HalfSignedIn};
use countersign_shared::reason::{Reason, Refusal};

#[derive(Template)]
#[template(path = "second_factor.html")]
struct Ask<'a> {
    frame: Frame<'a>,
    next: &'a Next,
    email: &'a str,
    has_app: bool,
    passkey: Option<Ceremony>,
}

#[derive(Template)]
#[template(path = "choose_factor.html")]
struct Choose<'a> {
    frame: Frame<'a>,
    next: &'a Next,
    user: &'a countersign_accounts::User,
    has_passkeys: bool,
}

pub async fn half(visit: &Visit) -> Result<HalfSignedIn, Refusal> {
    let visitor = visit.visitor(&Next::of(visit));
    visit
        .accounts()
        .half_signed_in(&visit.ticket, &visitor)
        .await
}

async fn page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let next = Next::of(visit);
    let half = match half(visit).await {
        Ok(half) => half,
        Err(refusal) if refusal.reason != Reason::InvalidToken => return Err(refusal),
        // Another tab may have finished it.
        Err(_) if visit.me.is_some() && problem.is_none() => return visit.redirect(&next.path()),
        Err(refusal) => {
            return sign_in::page(visit, &next, Some(problem.unwrap_or(&refusal))).await;
        }
    };
    let (accounts, user) = (visit.accounts(), &half.user);
    let frame = visit.frame(problem);
    if !user.factors().exist() {
        let page = Choose {
            frame,
            next: &next,
            user,
            has_passkeys: accounts.has_passkeys(),
        };
        return visit.page(&page, next.forms(), problem);
    }
    let page = Ask {
        frame,
        next: &next,
        email: &user.email,
        has_app: user.factors().has_app(),
        passkey: accounts.ask_for_passkey(Some(user), &visit.visitor(&next))?,
    };
    visit.page(&page, next.forms(), problem)
}

pub async fn show(visit: Visit) -> Reply {
    page(&visit, None).await
}

pub async fn submit(visit: Visit) -> Reply {
    let next = Next::of(&visit);
    let proven = async {
        visit.require_own_form()?;
        let (accounts, visitor) = (visit.accounts(), visit.visitor(&next));
        let half = half(&visit).await?;
        match visit.signed() {
            Some(signed) => {
                accounts
                    .prove_by_passkey(signed, Some(&half), visitor)
                    .await
            }
            None => {
                accounts
                    .prove_by_code(&half, visit.field("code"), visitor)
                    .await
            }
        }
    };
    match sign_in::conclude(&visit, &next, proven.await).await {
        Err(refusal) => page(&visit, Some(&refusal)).await,
        done => done,
    }
}
