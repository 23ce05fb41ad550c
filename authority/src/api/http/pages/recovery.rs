//! Asking for a mailed link, and following one. Opening a link spends nothing, since mail scanners
//! open them too.

use super::site::{Forms, Frame, Message};
use super::{ACCOUNT, Reply, SIGN_IN, Visit, next::Next, words};
use askama::Template;
use countersign_shared::reason::{Reason, Refusal};

#[derive(Template)]
#[template(path = "forgot.html")]
struct Forgot<'a> {
    frame: Frame<'a>,
    next: Next,
    email: &'a str,
}

#[derive(Template)]
#[template(path = "reset.html")]
struct Reset<'a> {
    frame: Frame<'a>,
    token: &'a str,
    email: &'a str,
    rules: String,
}

#[derive(Template)]
#[template(path = "unverified.html")]
struct Unverified<'a> {
    frame: Frame<'a>,
    next: &'a Next,
    email: &'a str,
}

#[derive(Template)]
#[template(path = "verify.html")]
struct Verify<'a> {
    frame: Frame<'a>,
    token: &'a str,
    /// The one that the account has, and the one that is to be verified.
    account: &'a str,
    email: &'a str,
    needs_password: bool,
}

fn forgot_page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let page = Forgot {
        frame: visit.frame(problem),
        next: Next::of(visit),
        email: visit.field("email"),
    };
    visit.page(&page, Forms::StayHere, problem)
}

pub async fn show_forgot(visit: Visit) -> Reply {
    forgot_page(&visit, None)
}

pub async fn forgot(visit: Visit) -> Reply {
    let asked = async {
        visit.require_own_form()?;
        let email = visit.field("email");
        visit.accounts().request_reset(email, &visit.origin).await
    };
    if let Err(refusal) = asked.await {
        return forgot_page(&visit, Some(&refusal));
    }
    let text = "If that address has an account, a link to choose a new password is on its way. \
        It works for an hour.";
    let back = Next::of(&visit).through(SIGN_IN);
    let page = visit.message("Check your mail", text, Some(("Back to sign in", &back)))?;
    visit.until_mail_comes(&Next::of(&visit), page)
}

/// `way_on` is where to ask for another.
fn dead_link(visit: &Visit, refusal: Refusal, way_on: (&str, &str)) -> Reply {
    if refusal.reason != Reason::InvalidToken {
        return Err(refusal);
    }
    let page = Message {
        frame: visit.frame(None),
        title: "This link does not work",
        text: &words::problem(&refusal),
        link: Some(way_on),
    };
    visit.page(&page, Forms::StayHere, Some(&refusal))
}

async fn reset_page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let token = visit.field("token");
    let user = match visit.accounts().check_reset_link(token).await {
        Ok(user) => user,
        Err(refusal) => return dead_link(visit, refusal, ("Get a new link", "/account/forgot")),
    };
    let page = Reset {
        frame: visit.frame(problem),
        token,
        email: &user.email,
        rules: words::password_rules(&visit.accounts().settings.passwords),
    };
    visit.page(&page, Forms::StayHere, problem)
}

pub async fn show_reset(visit: Visit) -> Reply {
    reset_page(&visit, None).await
}

pub async fn reset(visit: Visit) -> Reply {
    let changed = async {
        visit.require_own_form()?;
        let [token, password] = ["token", "password"].map(|name| visit.field(name));
        let accounts = visit.accounts();
        accounts
            .reset_password(token, password, &visit.origin)
            .await
    };
    if let Err(refusal) = changed.await {
        return reset_page(&visit, Some(&refusal)).await;
    }
    let text = "You have been signed out everywhere. Sign in with your new password.";
    let way_on = Next::parse(&visit.resumed).through(SIGN_IN);
    visit.message("Your password is changed", text, Some(("Sign in", &way_on)))
}

/// For a user who cannot sign in until they follow a link.
pub fn unverified_page(visit: &Visit, next: &Next, problem: Option<&Refusal>) -> Reply {
    let named = problem.and_then(|refusal| refusal.fact("email"));
    let page = Unverified {
        frame: visit.frame(problem),
        next,
        email: named.unwrap_or(visit.field("email")),
    };
    visit.until_mail_comes(next, visit.page(&page, Forms::StayHere, problem)?)
}

pub async fn resend(visit: Visit) -> Reply {
    visit.require_own_form()?;
    let email = visit.field("email");
    let accounts = visit.accounts();
    accounts.request_verification(email, &visit.origin).await?;
    let text = "If that address is still to be verified, a new link is on its way. \
        It works for an hour.";
    visit.message(
        "Check your mail",
        text,
        Some(("Continue", &Next::of(&visit).path())),
    )
}

async fn verify_page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let token = visit.field("token");
    let link = match visit.accounts().check_verification_link(token).await {
        Ok(link) => link,
        Err(refusal) => return dead_link(visit, refusal, ("Go to your account", ACCOUNT)),
    };
    let page = Verify {
        frame: visit.frame(problem),
        token,
        account: &link.user.email,
        email: link.moving_to.as_ref().unwrap_or(&link.user.email),
        needs_password: link.needs_password,
    };
    visit.page(&page, Forms::StayHere, problem)
}

pub async fn show_verify(visit: Visit) -> Reply {
    verify_page(&visit, None).await
}

pub async fn verify(visit: Visit) -> Reply {
    let verified = async {
        visit.require_own_form()?;
        let [token, password] = ["token", "password"].map(|name| visit.field(name));
        let accounts = visit.accounts();
        accounts
            .verify_email(token, password, &visit.visitor(&Next::account()))
            .await
    };
    if let Err(refusal) = verified.await {
        return verify_page(&visit, Some(&refusal)).await;
    }
    let way_on = Next::parse(&visit.resumed).path();
    let link = ("Continue", &*way_on);
    visit.message("Your address is verified", "Thank you.", Some(link))
}
