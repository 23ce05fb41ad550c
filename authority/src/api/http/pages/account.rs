//! "Your account", and its forms.

use super::site::{Forms, Frame};
use super::{ACCOUNT, Reply, SIGNED_OUT, Visit, next::Next, words};
use crate::api::field;
use askama::Template;
use countersign_accounts::{Accounts, Edit, Identity, SignedIn};
use countersign_openid::Overview;
use countersign_shared::clock::Time;
use countersign_shared::reason::{Reason, Refusal};

/// What the page says after each form. A link can choose among them, and add none.
const NOTICES: [(&str, &str); 9] = [
    ("factor", "Your second factors are saved."),
    ("linked", "That account can now sign in here."),
    ("unlinked", "That account can no longer sign in here."),
    ("profile", "Your profile is saved."),
    (
        "email",
        "If the new address is free, a link is on its way there. Open it to finish the change.",
    ),
    (
        "password",
        "Your password is changed, and your other devices are signed out.",
    ),
    ("device", "That device is signed out."),
    (
        "device-soon",
        "That device is signed out. Some services may take a few minutes to learn of it.",
    ),
    ("application", "That application's access is removed."),
];

#[derive(Template)]
#[template(path = "account.html")]
struct Account<'a> {
    frame: Frame<'a>,
    notice: &'a str,
    me: &'a SignedIn,
    accounts: &'a Accounts,
    overview: Overview,
    has_mail: bool,
    rules: String,
    now: Time,
}

impl Account<'_> {
    fn ago(&self, time: &Time) -> String {
        words::ago(*time, self.now)
    }

    fn title_of(&self, identity: &Identity) -> String {
        let provider = self.accounts.provider(&identity.provider);
        provider.map_or(&identity.provider, |it| &it.title).clone()
    }
}

async fn page(visit: &Visit, me: &SignedIn, problem: Option<&Refusal>) -> Reply {
    let accounts = visit.accounts();
    let done = visit.field("done");
    let notice = NOTICES.iter().find(|(name, _)| *name == done);
    let page = Account {
        overview: visit.provider().overview(me).await?,
        frame: visit.frame(problem),
        notice: notice.map_or("", |(_, text)| text),
        me,
        accounts,
        has_mail: accounts.settings.mail.is_some(),
        rules: words::password_rules(&accounts.settings.passwords),
        now: accounts.core.clock.now(),
    };
    visit.page(&page, visit.site.or_to_providers(Forms::StayHere), problem)
}

pub async fn refused(visit: &Visit, me: &SignedIn, refusal: &Refusal) -> Reply {
    match refusal.reason {
        Reason::InsufficientUserAuthentication => visit.to_sign_in(&Next::account()),
        _ => page(visit, me, Some(refusal)).await,
    }
}

pub async fn show(visit: Visit) -> Reply {
    match &visit.me {
        Some(me) => page(&visit, me, None).await,
        None => visit.to_sign_in(&Next::account()),
    }
}

/// Acts on a form of a user who is signed in. A refusal is shown on the page.
pub async fn act<'a, F>(visit: &'a Visit, action: impl FnOnce(&'a SignedIn) -> F) -> Reply
where
    F: Future<Output = Reply>,
{
    let Some(me) = &visit.me else {
        visit.require_own_form()?;
        return visit.to_sign_in(&Next::account());
    };
    let acted = async {
        visit.require_own_form()?;
        if visit.field("user") != me.user.id {
            let problem = "another user has signed in since that page was opened; try again";
            return Err(Reason::FailedPrecondition.because(problem));
        }
        action(me).await
    };
    match acted.await {
        Err(refusal) => refused(visit, me, &refusal).await,
        done => done,
    }
}

pub fn with_notice(name: &str) -> String {
    format!("{ACCOUNT}?done={name}")
}

pub async fn set_profile(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let edit = Edit {
            name: Some(visit.field("name").into()),
            image: Some(visit.field("image").into()),
            ..Edit::default()
        };
        visit.accounts().update_user(&me.user, edit).await?;
        visit.redirect(&with_notice("profile"))
    };
    act(visit, action).await
}

pub async fn change_email(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let [to, password] = ["new_email", "password"].map(|name| visit.field(name));
        let accounts = visit.accounts();
        accounts
            .request_move(me, to, password, &visit.origin)
            .await?;
        visit.redirect(&with_notice("email"))
    };
    act(visit, action).await
}

pub async fn change_password(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let [current, new] = ["password", "new_password"].map(|name| visit.field(name));
        let accounts = visit.accounts();
        let changed = accounts.change_password_in_browser(me, current, new, &visit.origin);
        visit.enter(&changed.await?, &with_notice("password"))
    };
    act(visit, action).await
}

pub async fn end_session(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let accounts = visit.accounts();
        if visit.field("session") == "all" {
            accounts.end_all_sessions(me).await?;
            return visit.leave(visit.site.redirect(SIGNED_OUT));
        }
        let id = field::parsed("session", visit.field("session").into())?;
        let is_confirmed = match accounts.end_session(me, id).await {
            Err(refusal) if refusal.reason == Reason::NotFound => {
                return Err(Reason::NotFound.because("that device is no longer signed in"));
            }
            ended => ended?,
        };
        if id == me.session.id {
            return visit.leave(visit.site.redirect(SIGNED_OUT));
        }
        let notice = if is_confirmed {
            "device"
        } else {
            "device-soon"
        };
        visit.redirect(&with_notice(notice))
    };
    act(visit, action).await
}

pub async fn remove_application(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let name = visit.field("application");
        visit.provider().withdraw(me, name, &visit.origin).await?;
        visit.redirect(&with_notice("application"))
    };
    act(visit, action).await
}
