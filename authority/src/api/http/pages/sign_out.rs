//! Signing this browser out, at the user's wish or at an application's.

use super::site::{Forms, Frame, Message};
use super::{Reply, SIGN_IN, SIGNED_OUT, Visit, next::Next};
use askama::Template;
use countersign_accounts::SignedIn;
use countersign_openid::{Logout, Parameters, paths};
use countersign_shared::reason::{Reason, Refusal};

#[derive(Template)]
#[template(path = "sign_out.html")]
struct Confirm<'a> {
    frame: Frame<'a>,
    email: &'a str,
    request: String,
}

pub async fn begin(visit: Visit) -> Reply {
    let read = visit.provider().read_logout(&visit.query).await;
    match (read, &visit.me) {
        (Ok(logout), Some(me)) if logout.needs_asking(me) => ask(&visit, me, &visit.query, None),
        (Ok(logout), _) => finish(&visit, &logout).await,
        (Err(refusal), _) if refusal.reason != Reason::InvalidArgument => Err(refusal),
        // The user may still want to, but is sent nowhere afterwards.
        (Err(refusal), Some(me)) => ask(&visit, me, &Parameters::default(), Some(&refusal)),
        (Err(refusal), None) => {
            let page = Message {
                frame: visit.frame(Some(&refusal)),
                title: "We cannot send you back",
                text: "Nobody is signed in here, and the application's request is faulty.",
                link: Some(("Sign in", SIGN_IN)),
            };
            visit.page(&page, Forms::StayHere, Some(&refusal))
        }
    }
}

/// Another site's POST comes without our cookie, and the GET that follows has it.
pub async fn again_by_get(visit: Visit) -> Reply {
    visit.redirect(&Next::new(paths::LOGOUT, visit.form.clone()).path())
}

fn ask(visit: &Visit, me: &SignedIn, request: &Parameters, problem: Option<&Refusal>) -> Reply {
    let page = Confirm {
        frame: visit.frame(problem),
        email: &me.user.email,
        request: request.encode(),
    };
    visit.page(&page, Forms::LeadAway, problem)
}

pub async fn submit(visit: Visit) -> Reply {
    visit.require_own_form()?;
    let request = Parameters::parse(visit.field("request"));
    let logout = visit.provider().read_logout(&request).await?;
    finish(&visit, &logout).await
}

async fn finish(visit: &Visit, logout: &Logout) -> Reply {
    visit.provider().log_out(logout, visit.me.as_ref()).await?;
    visit.leave(match &logout.response {
        Some(response) => visit.site.redirect_away(&response.location()),
        None => {
            let name = logout.application.as_ref().map_or("", |it| &it.name);
            let query = Parameters::default().with("client_id", name);
            visit.site.redirect(&Next::new(SIGNED_OUT, query).path())
        }
    })
}

pub async fn done(visit: Visit) -> Reply {
    // The page must not say so to someone who is not.
    if visit.me.is_some() {
        return visit.redirect(super::ACCOUNT);
    }
    let application = visit
        .provider()
        .application(visit.field("client_id"))
        .await?;
    let home = application.and_then(|it| it.home());
    let link = ("Sign in again", home.as_deref().unwrap_or(SIGN_IN));
    visit.message("You are signed out", "You can close this page.", Some(link))
}
