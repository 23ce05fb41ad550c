//! Signing in and registering.

use super::site::Frame;
use super::{Reply, Visit, next::Next, recovery, words};
use askama::Template;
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

async fn sign_in_page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let next = Next::of(visit);
    let settings = &visit.accounts().settings;
    let email = match (email(visit, &next), &visit.me) {
        ("", Some(me)) => &me.user.email,
        (email, _) => email,
    };
    let page = SignIn {
        application: application(visit, &next).await?,
        frame: visit.frame(problem),
        next: &next,
        email,
        can_register: settings.open_registration,
        can_reset: settings.mail.is_some(),
    };
    visit.page(&page, next.forms(), problem)
}

pub async fn show(visit: Visit) -> Reply {
    let next = Next::of(&visit);
    match (next.request(), &visit.me) {
        (Some(request), Some(me)) if has_signed_in_for(request, me) => visit.redirect(&next.path()),
        _ => sign_in_page(&visit, None).await,
    }
}

pub async fn submit(visit: Visit) -> Reply {
    let signed_in = async {
        visit.require_own_form()?;
        let email = visit.field("email");
        let password = visit.field("password");
        visit
            .accounts()
            .sign_in_browser(
                email,
                password,
                &visit.origin,
                visit.me.as_ref(),
                visit.named_session,
            )
            .await
    };
    match signed_in.await {
        Ok(held) => visit.enter(&held, &Next::of(&visit).path()),
        Err(refusal) if refusal.reason == Reason::EmailNotVerified => {
            recovery::unverified_page(&visit, Some(&refusal))
        }
        Err(refusal) => sign_in_page(&visit, Some(&refusal)).await,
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
    };
    visit.page(&page, next.forms(), problem)
}

pub async fn show_registration(visit: Visit) -> Reply {
    registration_page(&visit, None).await
}

pub async fn register(visit: Visit) -> Reply {
    let registered = async {
        visit.require_own_form()?;
        let [email, password, name] = ["email", "password", "name"].map(|name| visit.field(name));
        visit
            .accounts()
            .register_in_browser(email, password, name, &visit.origin, visit.me.as_ref())
            .await
    };
    match registered.await {
        Ok(Some(held)) => visit.enter(&held, &Next::of(&visit).path()),
        Ok(None) => recovery::unverified_page(&visit, None),
        Err(refusal) => registration_page(&visit, Some(&refusal)).await,
    }
}
