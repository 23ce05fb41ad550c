//! An application's request, and the questions that it may put to the user.

use super::site::{Forms, Frame, Message};
use super::{REGISTER, Reply, SIGN_IN, Visit, next::Next, words};
use askama::Template;
use countersign_accounts::{Organization, SignedIn};
use countersign_openid::{Answer, Application, Offer, Parameters, paths};
use countersign_openid::{Rejected, Request, Response, ResponseMode, Step};
use countersign_shared::reason::{Reason, Refusal};

/// What both questions show, and where their answers go.
pub struct Asking<'a> {
    pub application: &'a Application,
    pub me: &'a SignedIn,
    pub action: &'a str,
    /// A field that the answer carries along: its name and its value.
    pub carried: (&'a str, String),
    pub other_account: String,
    pub forms: Forms,
}

#[derive(Template)]
#[template(path = "organization.html")]
struct ChooseOrganization<'a> {
    frame: Frame<'a>,
    asking: &'a Asking<'a>,
    organizations: Vec<Organization>,
}

#[derive(Template)]
#[template(path = "consent.html")]
struct Consent<'a> {
    frame: Frame<'a>,
    asking: &'a Asking<'a>,
    offer: &'a Offer,
    organization: &'a str,
    recipient: Recipient,
}

/// Who gets what the user allows.
pub enum Recipient {
    /// By where the browser is sent.
    Site(String),
    /// By its code, and where it asked from.
    Device(String, String),
}

#[derive(Template)]
#[template(path = "form_post.html")]
struct FormPost<'a> {
    frame: Frame<'a>,
    response: &'a Response,
}

impl Asking<'_> {
    pub async fn for_organization(&self, visit: &Visit) -> Reply {
        let page = ChooseOrganization {
            organizations: visit.accounts().organizations_of(&self.me.user).await?,
            frame: visit.frame(None),
            asking: self,
        };
        visit.page(&page, self.forms, None)
    }

    pub async fn for_consent(&self, visit: &Visit, offer: &Offer, recipient: Recipient) -> Reply {
        let all = visit.accounts().organizations_of(&self.me.user).await?;
        let organization = all.iter().find(|one| one.id == offer.organization);
        let page = Consent {
            frame: visit.frame(None),
            asking: self,
            offer,
            organization: organization.map_or("", Organization::label),
            recipient,
        };
        visit.page(&page, self.forms, None)
    }
}

/// What a form of ours says, unless another user has signed in since it was shown.
pub fn answer_in(visit: &Visit) -> Answer {
    let is_asked = |me: &SignedIn| me.user.id == visit.field("user");
    if !visit.me.as_ref().is_some_and(is_asked) {
        return Answer::default();
    }
    Answer {
        organization: visit.form.all("organization").next().map(String::from),
        consents: visit.form.all("decision").next().map(|it| it == "allow"),
    }
}

pub async fn begin(visit: Visit) -> Reply {
    proceed(&visit, visit.query.clone(), Answer::default()).await
}

/// Another site's POST comes without our cookie, and the GET that follows has it.
pub async fn again_by_get(visit: Visit) -> Reply {
    match visit
        .provider()
        .read_request(visit.form.clone(), &visit.origin)
        .await
    {
        Ok(request) => visit.redirect(&Next::new(paths::AUTHORIZE, request.parameters).path()),
        Err(rejected) => reject(&visit, rejected),
    }
}

pub async fn answer(visit: Visit) -> Reply {
    visit.require_own_form()?;
    let parameters = Parameters::parse(visit.field("request"));
    proceed(&visit, parameters, answer_in(&visit)).await
}

async fn proceed(visit: &Visit, parameters: Parameters, answer: Answer) -> Reply {
    let provider = visit.provider();
    let request = match provider.read_request(parameters, &visit.origin).await {
        Ok(request) => request,
        Err(rejected) => return reject(visit, rejected),
    };
    let me = visit.me.as_ref();
    let back_with = |parameters| Next::new(paths::AUTHORIZE, parameters);
    match provider
        .authorize(&request, me, &answer, &visit.origin)
        .await?
    {
        Step::Respond(response) => respond(visit, &response),
        Step::SignIn(parameters) => visit.to_sign_in(&back_with(parameters)),
        Step::Register(parameters) => visit.redirect(&back_with(parameters).through(REGISTER)),
        Step::ChooseOrganization(me) => asking(&request, me).for_organization(visit).await,
        Step::Consent(me, offer) => {
            let recipient = Recipient::Site(request.destination());
            let asking = asking(&request, me);
            asking.for_consent(visit, &offer, recipient).await
        }
    }
}

fn asking<'a>(request: &'a Request, me: &'a SignedIn) -> Asking<'a> {
    let next = Next::new(paths::AUTHORIZE, request.after_sign_in(Some(me)));
    Asking {
        application: &request.application,
        me,
        action: "/account/answer",
        carried: ("request", request.parameters.encode()),
        other_account: next.through(SIGN_IN),
        forms: Forms::LeadAway,
    }
}

fn reject(visit: &Visit, rejected: Rejected) -> Reply {
    match rejected {
        Rejected::ToApplication(response) => respond(visit, &response),
        Rejected::Here(refusal) if refusal.reason == Reason::InvalidArgument => {
            bad_request(visit, &refusal)
        }
        Rejected::Here(refusal) => Err(refusal),
    }
}

fn bad_request(visit: &Visit, refusal: &Refusal) -> Reply {
    let page = Message {
        frame: visit.frame(Some(refusal)),
        title: "You cannot sign in from this link",
        text: "The application that sent you here made a request that we cannot accept. \
            If it happens again, show this page to whoever runs the application.",
        link: None,
    };
    visit.page(&page, Forms::StayHere, Some(refusal))
}

fn respond(visit: &Visit, response: &Response) -> Reply {
    if response.mode != ResponseMode::FormPost {
        return Ok(visit.site.redirect_away(&response.location()));
    }
    let page = FormPost {
        frame: visit.frame(None),
        response,
    };
    visit.page(&page, Forms::LeadAway, None)
}
