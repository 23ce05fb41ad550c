//! Adding and changing factors: from the account page, or on the way in for a user who must have one.

use super::account::{act, with_notice};
use super::site::{Forms, Frame};
use super::{ACCOUNT, Reply, TOTP, Visit, next::Next, second_factor};
use askama::Template;
use countersign_accounts::{Added, Ceremony, Holder, SignedIn};
use countersign_core::internal;
use countersign_shared::reason::{Reason, Refusal};
use qrcode::{QrCode, render::svg};

/// What a form of these pages carries along.
pub struct Carried {
    next: Next,
    user: String,
    /// Empty unless it is a step of signing in.
    signing_in: &'static str,
}

#[derive(Template)]
#[template(path = "add_app.html")]
struct AddApp<'a> {
    frame: Frame<'a>,
    carried: Carried,
    qr_code: String,
    secret: String,
    uri: &'a str,
    name: &'a str,
}

#[derive(Template)]
#[template(path = "add_passkey.html")]
struct AddPasskey<'a> {
    frame: Frame<'a>,
    carried: Carried,
    passkey: Ceremony,
    name: &'a str,
}

#[derive(Template)]
#[template(path = "recovery_codes.html")]
struct RecoveryCodes<'a> {
    frame: Frame<'a>,
    codes: &'a [String],
    way_on: &'a str,
}

impl Carried {
    fn of(visit: &Visit, holder: Holder) -> Self {
        Self {
            next: Next::of(visit),
            user: holder.user().id.clone(),
            signing_in: if matches!(holder, Holder::Ticket(_)) {
                "yes"
            } else {
                ""
            },
        }
    }

    fn back(&self) -> String {
        match self.signing_in {
            "" => ACCOUNT.into(),
            _ => self.next.through(super::SECOND_FACTOR),
        }
    }

    fn to(&self, page: &str) -> String {
        let query = countersign_openid::Parameters::default()
            .with("next", &self.next.path())
            .with("user", &self.user)
            .with("signing_in", self.signing_in);
        format!("{page}?{}", query.encode())
    }
}

/// Acts for the user who is signing in, or else for the one who is signed in. Anyone who has not
/// just proved themselves is sent to do so.
async fn for_holder<F>(visit: &Visit, action: impl FnOnce(Holding) -> F) -> Reply
where
    F: Future<Output = Reply>,
{
    let acted = async {
        let holding = match visit.field("signing_in") {
            "" => Holding(None),
            _ => Holding(Some(second_factor::half(visit).await?)),
        };
        if holding.holder(visit)?.user().id != visit.field("user") {
            let problem = "another user has signed in since that page was opened; try again";
            return Err(Reason::FailedPrecondition.because(problem));
        }
        action(holding).await
    };
    match acted.await {
        Err(refusal) if must_sign_in(&refusal) => visit.to_sign_in(&Next::of(visit)),
        other => other,
    }
}

fn must_sign_in(refusal: &Refusal) -> bool {
    use Reason::{InsufficientUserAuthentication, InvalidToken};
    matches!(
        refusal.reason,
        InsufficientUserAuthentication | InvalidToken
    )
}

/// With no ticket, the holder is the visit's session.
struct Holding(Option<countersign_accounts::HalfSignedIn>);

impl Holding {
    fn holder<'a>(&'a self, visit: &'a Visit) -> Result<Holder<'a>, Refusal> {
        let holder = self
            .0
            .as_ref()
            .map(Holder::Ticket)
            .or(visit.me.as_ref().map(Holder::Session));
        holder.ok_or_else(|| Reason::InsufficientUserAuthentication.because("sign in first"))
    }
}

fn qr_code(text: &str) -> Result<String, Refusal> {
    let code = QrCode::new(text).map_err(|error| internal(error.into()))?;
    let image = code.render::<svg::Color>().build();
    // An XML declaration has no place in a page.
    Ok(image[image.find("<svg").unwrap_or(0)..].into())
}

fn app_page(visit: &Visit, holder: Holder, problem: Option<&Refusal>) -> Reply {
    let enrolment = visit.accounts().pending_totp(holder)?;
    let groups = enrolment
        .secret
        .as_bytes()
        .chunks(4)
        .map(String::from_utf8_lossy);
    let page = AddApp {
        frame: visit.frame(problem),
        carried: Carried::of(visit, holder),
        qr_code: qr_code(&enrolment.uri)?,
        secret: Vec::from_iter(groups).join(" "),
        uri: &enrolment.uri,
        name: visit.field("name"),
    };
    visit.page(&page, page.carried.next.forms(), problem)
}

fn passkey_page(visit: &Visit, holder: Holder, problem: Option<&Refusal>) -> Reply {
    let accounts = visit.accounts();
    let carried = Carried::of(visit, holder);
    let permit = accounts.permit(holder, &visit.origin)?;
    let page = AddPasskey {
        frame: visit.frame(problem),
        passkey: accounts.begin_passkey(&permit, &visit.visitor(&carried.next))?,
        carried,
        name: visit.field("name"),
    };
    visit.page(&page, page.carried.next.forms(), problem)
}

fn codes_page(visit: &Visit, codes: &[String], way_on: &str) -> Reply {
    let page = RecoveryCodes {
        frame: visit.frame(None),
        codes,
        way_on,
    };
    visit.page(&page, Forms::StayHere, None)
}

/// The browser's session now has two factors.
async fn go_on(visit: &Visit, added: Added) -> Reply {
    let held = visit.begin_session(&added.proven).await?;
    let way_on = match Next::of(visit).path() {
        path if path == ACCOUNT => with_notice("factor"),
        path => path,
    };
    if added.recovery_codes.is_empty() {
        return visit.enter(&held, &way_on);
    }
    Ok(visit.with_session(&held, codes_page(visit, &added.recovery_codes, &way_on)?))
}

pub async fn begin_app(visit: Visit) -> Reply {
    let visit = &visit;
    visit.require_own_form()?;
    let action = async |holding: Holding| {
        let (accounts, holder) = (visit.accounts(), holding.holder(visit)?);
        accounts
            .begin_totp(&accounts.permit(holder, &visit.origin)?)
            .await?;
        visit.redirect(&Carried::of(visit, holder).to(TOTP))
    };
    for_holder(visit, action).await
}

pub async fn show_app(visit: Visit) -> Reply {
    let visit = &visit;
    for_holder(visit, async |holding: Holding| {
        app_page(visit, holding.holder(visit)?, None)
    })
    .await
}

pub async fn confirm_app(visit: Visit) -> Reply {
    let visit = &visit;
    visit.require_own_form()?;
    let action = async |holding: Holding| {
        let holder = holding.holder(visit)?;
        let [code, name] = ["code", "name"].map(|name| visit.field(name));
        let visitor = visit.visitor(&Next::of(visit));
        match visit
            .accounts()
            .confirm_totp(holder, code, name, visitor)
            .await
        {
            Ok(added) => go_on(visit, added).await,
            Err(refusal) => app_page(visit, holder, Some(&refusal)),
        }
    };
    for_holder(visit, action).await
}

/// With no answer of the browser's yet, it shows the page that gets one.
pub async fn add_passkey(visit: Visit) -> Reply {
    let visit = &visit;
    visit.require_own_form()?;
    let action = async |holding: Holding| {
        let (accounts, holder) = (visit.accounts(), holding.holder(visit)?);
        let Some(signed) = visit.signed() else {
            return passkey_page(visit, holder, None);
        };
        let permit = accounts.permit(holder, &visit.origin)?;
        let visitor = visit.visitor(&Next::of(visit));
        match accounts
            .add_passkey(&permit, signed, visit.field("name"), visitor)
            .await
        {
            Ok(added) => go_on(visit, added).await,
            Err(refusal) => passkey_page(visit, holder, Some(&refusal)),
        }
    };
    for_holder(visit, action).await
}

pub async fn change(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let accounts = visit.accounts();
        let permit = accounts.permit(Holder::Session(me), &visit.origin)?;
        let [id, name] = ["factor", "name"].map(|name| visit.field(name));
        match visit.field("change") {
            "remove" => accounts.remove_factor(&permit, id).await?,
            _ => accounts.rename_factor(&permit, id, name).await?,
        }
        visit.redirect(&with_notice("factor"))
    };
    act(visit, action).await
}

pub async fn renew_recovery_codes(visit: Visit) -> Reply {
    let visit = &visit;
    let action = async |me: &SignedIn| {
        let accounts = visit.accounts();
        let permit = accounts.permit(Holder::Session(me), &visit.origin)?;
        codes_page(
            visit,
            &accounts.renew_recovery_codes(&permit).await?,
            ACCOUNT,
        )
    };
    act(visit, action).await
}
