//! What must happen next for an authorization request.

use crate::request::{EARLIER_SIGN_IN, Prompt};
use crate::{Denial, Offer, Parameters, Provider, Request, Response, redirect_uri};
use countersign_accounts::SignedIn;
use countersign_core::{Result, model::Digest, model::Origin};
use countersign_shared::claims::{ONE_FACTOR, TWO_FACTORS};
use countersign_shared::reason::Reason;

pub enum Step<'a> {
    /// After either, the request is made again with these parameters.
    SignIn(Parameters),
    Register(Parameters),
    ChooseOrganization(&'a SignedIn),
    Consent(&'a SignedIn, Offer),
    Respond(Response),
}

/// What the user has said on our pages, in a form that is known to come from them.
#[derive(Default)]
pub struct Answer {
    pub organization: Option<String>,
    pub consents: Option<bool>,
}

impl Answer {
    /// The organization that needs no asking: the one just chosen, or the user's only one.
    pub(crate) fn organization<'a>(&'a self, me: &'a SignedIn) -> Option<&'a str> {
        match (&self.organization, me.user.roles.len()) {
            (Some(chosen), _) => Some(chosen),
            (None, 0) => Some(""),
            (None, 1) => me.user.roles.keys().next().map(String::as_str),
            (None, _) => None,
        }
    }
}

/// Changes whenever someone signs in in the browser, and gives nothing away.
fn sign_in_mark(me: Option<&SignedIn>) -> String {
    let mark = |me: &SignedIn| hex::encode(&Digest::of(&me.session.secret.0).0[..8]);
    me.map_or("none".into(), mark)
}

/// Whether someone has signed in since a request with these parameters asked for that, as in
/// another tab.
pub fn has_signed_in_for(parameters: &Parameters, me: &SignedIn) -> bool {
    let earlier = parameters.all(EARLIER_SIGN_IN).next();
    earlier.is_some_and(|earlier| earlier != sign_in_mark(Some(me)))
        && is_strong_enough(parameters, me)
}

/// Whether the first of `acr_values` that we know is that of two factors.
pub fn wants_second_factor(parameters: &Parameters) -> bool {
    let mut asked = parameters.all("acr_values").flat_map(str::split_whitespace);
    asked.find(|level| [ONE_FACTOR, TWO_FACTORS].contains(level)) == Some(TWO_FACTORS)
}

fn is_strong_enough(parameters: &Parameters, me: &SignedIn) -> bool {
    me.session.proof.acr == TWO_FACTORS || !wants_second_factor(parameters)
}

impl Request {
    fn prompts(&self, prompt: Prompt) -> bool {
        self.prompts.contains(&prompt)
    }

    fn refuse(&self, code: &'static str, why: &'static str) -> Step<'static> {
        Step::Respond(self.response.refusing(&Denial::new(code, why)))
    }

    /// `step`, unless the application wants no page shown.
    fn ask<'a>(&self, step: Step<'a>, code: &'static str, why: &'static str) -> Step<'a> {
        if self.prompts(Prompt::None) {
            return self.refuse(code, why);
        }
        step
    }

    fn is_for_another_than(&self, me: &SignedIn) -> bool {
        let hinted = self.hinted_user.as_ref();
        hinted.is_some_and(|id| *id != me.user.id)
    }

    fn needs_sign_in(&self, me: &SignedIn, now: i64) -> bool {
        if has_signed_in_for(&self.parameters, me) {
            return false;
        }
        let age = now.saturating_sub(me.auth_time()).max(0).unsigned_abs();
        // A member of several organizations chooses among those instead.
        let selects_user = self.prompts(Prompt::SelectAccount) && me.user.roles.len() < 2;
        self.prompts(Prompt::Login)
            || self.prompts(Prompt::Create)
            || selects_user
            || !is_strong_enough(&self.parameters, me)
            || self.max_age.is_some_and(|most| age >= most)
            || self.is_for_another_than(me)
    }

    /// The parameters with which to come back from signing in.
    pub fn after_sign_in(&self, me: Option<&SignedIn>) -> Parameters {
        let parameters = self.parameters.clone();
        parameters.with(EARLIER_SIGN_IN, &sign_in_mark(me))
    }

    /// `None` if the user must choose.
    fn organization<'a>(&'a self, me: &'a SignedIn, answer: &'a Answer) -> Option<&'a str> {
        let remembered = me
            .chosen_organization()
            .filter(|_| !self.prompts(Prompt::SelectAccount));
        let named = self.organization.as_deref();
        named.or(answer.organization(me)).or(remembered)
    }
}

impl Provider {
    pub async fn authorize<'a>(
        &self,
        request: &Request,
        me: Option<&'a SignedIn>,
        answer: &Answer,
        origin: &Origin,
    ) -> Result<Step<'a>> {
        let now = self.core.clock.now().seconds();
        let Some(me) = me.filter(|me| !request.needs_sign_in(me, now)) else {
            let next = request.after_sign_in(me);
            if request.prompts(Prompt::Create) && self.accounts.settings.open_registration {
                return Ok(Step::Register(next));
            }
            let why = "the user must sign in";
            return Ok(request.ask(Step::SignIn(next), "login_required", why));
        };
        if request.is_for_another_than(me) {
            let why = "another user than that of id_token_hint has signed in";
            return Ok(request.refuse("login_required", why));
        }

        let Some(organization) = request.organization(me, answer) else {
            let why = "the user must choose an organization";
            return Ok(request.ask(Step::ChooseOrganization(me), "interaction_required", why));
        };
        if !organization.is_empty() && me.user.role_in(organization).is_err() {
            let why = "the user is not a member of that organization";
            if request.application.outside.is_some() {
                return Err(Reason::Forbidden.because(why));
            }
            return Ok(request.refuse("access_denied", why));
        }
        if let Some(chosen) = &answer.organization
            && me.chosen_organization() != Some(chosen)
        {
            self.accounts.choose_organization(me, chosen).await?;
        }

        let application = &request.application;
        let offer = self.offer(application, &request.wish, me, organization)?;
        match answer.consents {
            Some(false) => return Ok(request.refuse("access_denied", "the user declined")),
            None if self.needs_consent(request, me, &offer).await? => {
                let why = "the user must consent";
                return Ok(request.ask(Step::Consent(me, offer), "consent_required", why));
            }
            Some(true) | None => self.limit_approvals(me).await?,
        }
        let application = self.keep(application).await?;
        if answer.consents.is_some() {
            self.give_consent(&application, me, &offer, origin).await?;
        }
        let approval = self.approve(&application, me, offer, Some(origin)).await?;
        let code = self.new_code(request, approval).await?;
        Ok(Step::Respond(request.response.with("code", &code)))
    }

    async fn needs_consent(&self, request: &Request, me: &SignedIn, offer: &Offer) -> Result<bool> {
        let application = &request.application;
        if !application.registration.is_third_party {
            return Ok(false);
        }
        // Any program could be using a public application's name (RFC 8252, section 8.6).
        let could_be_another =
            application.is_public && !redirect_uri::proves_its_owner(&request.response.uri);
        if could_be_another || application.outside.is_some() || request.prompts(Prompt::Consent) {
            return Ok(true);
        }
        let given = self.consent(application, &me.user).await?;
        Ok(!given.is_some_and(|given| given.covers(offer)))
    }
}
