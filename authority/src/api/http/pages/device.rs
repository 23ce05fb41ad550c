//! Signing in a device by the code that it shows.

use super::authorize::{Asking, Recipient, answer_in};
use super::site::{Forms, Frame};
use super::{ACCOUNT, Reply, SIGN_IN, Visit, next::Next};
use askama::Template;
use countersign_openid::{DeviceStep, Parameters, paths};
use countersign_shared::reason::Refusal;

#[derive(Template)]
#[template(path = "device.html")]
struct TypeCode<'a> {
    frame: Frame<'a>,
    user_code: &'a str,
}

fn back_here(visit: &Visit) -> Next {
    let query = Parameters::default().with("user_code", visit.field("user_code"));
    Next::new(paths::DEVICE, query)
}

fn code_page(visit: &Visit, problem: Option<&Refusal>) -> Reply {
    let page = TypeCode {
        frame: visit.frame(problem),
        user_code: visit.field("user_code"),
    };
    visit.page(&page, Forms::StayHere, problem)
}

pub async fn show(visit: Visit) -> Reply {
    match visit.me {
        Some(_) => code_page(&visit, None),
        None => visit.to_sign_in(&back_here(&visit)),
    }
}

pub async fn submit(visit: Visit) -> Reply {
    let Some(me) = &visit.me else {
        return visit.to_sign_in(&back_here(&visit));
    };
    let code = visit.field("user_code");
    let answered = async {
        visit.require_own_form()?;
        let answer = answer_in(&visit);
        let provider = visit.provider();
        provider
            .answer_device(code, me, &answer, &visit.origin)
            .await
    };
    let (application, step) = match answered.await {
        Ok(answered) => answered,
        Err(refusal) => return code_page(&visit, Some(&refusal)),
    };
    let asking = Asking {
        application: &application,
        me,
        action: paths::DEVICE,
        carried: ("user_code", code.into()),
        other_account: back_here(&visit).through(SIGN_IN),
        forms: Forms::StayHere,
    };
    let link = Some(("Go to your account", ACCOUNT));
    match step {
        DeviceStep::ChooseOrganization => asking.for_organization(&visit).await,
        DeviceStep::Confirm(offer, asked_from) => {
            let place = asked_from.map_or("an unknown address".into(), |ip| ip.to_string());
            let recipient = Recipient::Device(code.trim().to_uppercase(), place);
            asking.for_consent(&visit, &offer, recipient).await
        }
        DeviceStep::Approved => {
            let text = "You can close this page, and go back to your device.";
            visit.message("Your device is signed in", text, link)
        }
        DeviceStep::Declined => {
            let text = "It has been given no access to your account.";
            visit.message("The device is not signed in", text, link)
        }
    }
}
