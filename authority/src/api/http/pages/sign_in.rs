//! Signing in and registering.

use super::site::Frame;
use super::{Reply, Visit, next::Next, recovery, words};
use askama::Template;
use countersign_accounts::{Ceremony, Proven, Upstream};
use countersign_openid::has_signed_in_for;
use countersign_shared::reason::{Reason, Refusal};

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignIn<'a> {
    frame: Frame<'a>,
    next: &'a Next,
    application: String,
    email: &'a str,
    can_register: bool,
    can_reset: bool,
    is_again: bool,
    passkey: Option<Ceremony>,
    providers: &'a [Upstream],
}

#[derive(Template)]
#[template(path = "register.html")]
struct Register<'a> {
    frame: Frame<'a>,
    next: &'a Next,
    application: String,
    name: &'a str,
    email: &'a str,
    rules: String,
    providers: &'a [Upstream],
}

/// The title of the application that is waiting, if one is.
async fn application(visit: &Visit, next: &Next) -> Result<String, Refusal> {
    let Some(name) = next
        .request()
        .and_then(|asked| asked.all("client_id").next())
    else {
        return Ok(String::new());
    };
    let found = visit.provider().application(name).await?;
    // An outside one may call itself anything, which only the consent page has room to say.
    let found = found.filter(|it| it.outside.is_none());
    Ok(found.map(|it| it.title().into()).unwrap_or_default())
}

/// The address that was typed, or the best guess at it.
fn email<'a>(visit: &'a Visit, next: &'a Next) -> &'a str {
    let typed = Some(visit.field("email")).filter(|typed| !typed.is_empty());
    let hinted = || next.request()?.all("login_hint").next();
    typed.or_else(hinted).unwrap_or_default()
}

pub async fn page(visit: &Visit, next: &Next, problem: Option<&Refusal>) -> Reply {
    let accounts = visit.accounts();
    let email = match (email(visit, next), &visit.me) {
        ("", Some(me)) => &me.user.email,
        (email, _) => email,
    };
    let page = SignIn {
        application: application(visit, next).await?,
        frame: visit.frame(problem),
        next,
        email,
        can_register: accounts.settings.open_registration,
        can_reset: accounts.settings.mail.is_some(),
        is_again: visit.me.is_some() && next.request().is_none(),
        passkey: accounts.ask_for_passkey(None, &visit.visitor(next))?,
        providers: accounts.providers(),
    };
    visit.page(&page, visit.site.or_to_providers(next.forms()), problem)
}

pub async fn show(visit: Visit) -> Reply {
    let next = Next::of(&visit);
    match (next.request(), &visit.me) {
        (Some(request), Some(me)) if has_signed_in_for(request, me) => visit.redirect(&next.path()),
        _ => page(&visit, &next, None).await,
    }
}

/// Signs the browser in, or leads to the step that is missing.
pub async fn conclude(visit: &Visit, next: &Next, proven: Result<Proven, Refusal>) -> Reply {
    let refusal = match proven {
        Ok(proven) => return visit.enter(&visit.begin_session(&proven).await?, &next.path()),
        Err(refusal) => refusal,
    };
    match refusal.fact("ticket") {
        Some(ticket) => visit.to_second_factor(ticket, next),
        None if refusal.reason == Reason::EmailNotVerified => {
            recovery::unverified_page(visit, next, Some(&refusal))
        }
        None => Err(refusal),
    }
}

pub async fn submit(visit: Visit) -> Reply {
    let next = Next::of(&visit);
    let proven = async {
        visit.require_own_form()?;
        let (accounts, visitor) = (visit.accounts(), visit.visitor(&next));
        let [email, password] = ["email", "password"].map(|name| visit.field(name));
        match visit.signed() {
            Some(signed) => accounts.prove_by_passkey(signed, None, visitor).await,
            None => accounts.prove_by_password(email, password, visitor).await,
        }
    };
    match conclude(&visit, &next, proven.await).await {
        Err(refusal) => page(&visit, &next, Some(&refusal)).await,
        done => done,
    }
}

async fn registration_page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let settings = &visit.accounts().settings;
    if !settings.open_registration {
        return Err(Reason::Forbidden.because("registration is closed"));
    }
    let next = Next::of(visit);
    let page = Register {
        application: application(visit, &next).await?,
        frame: visit.frame(problem),
        next: &next,
        name: visit.field("name"),
        email: email(visit, &next),
        rules: words::password_rules(&settings.passwords),
        providers: visit.accounts().providers(),
    };
    visit.page(&page, visit.site.or_to_providers(next.forms()), problem)
}

pub async fn show_registration(visit: Visit) -> Reply {
    registration_page(&visit, None).await
}

pub async fn register(visit: Visit) -> Reply {
    let next = Next::of(&visit);
    let enrolled = async {
        visit.require_own_form()?;
        let [email, password, name] = ["email", "password", "name"].map(|name| visit.field(name));
        let enrolled = visit
            .accounts()
            .enrol(email, password, name, visit.visitor(&next));
        Ok(enrolled.await?.1)
    };
    let Some(proven) = enrolled.await.transpose() else {
        return recovery::unverified_page(&visit, &next, None);
    };
    match conclude(&visit, &next, proven).await {
        Err(refusal) => registration_page(&visit, Some(&refusal)).await,
        done => done,
    }
}
