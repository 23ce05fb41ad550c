//! One request to the pages: who is signed in, and whether its form came from us.

use super::site::{Forms, Frame, Message};
use super::{Reply, SECOND_FACTOR, SIGN_IN, Site, next::Next};
use crate::api::http::sender;
use askama::Template;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, header::SET_COOKIE};
use axum::response::Response;
use axum::routing::{MethodRouter, get, post};
use countersign_accounts::{Accounts, Need, Proven, Signed, SignedIn, Visitor};
use countersign_core::model::{Digest, Origin};
use countersign_core::tokens::Held;
use countersign_openid::{Parameters, Provider, wants_second_factor};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{browser, ids, ids::SessionId, jws};
use secrecy::ExposeSecret;
use std::sync::Arc;

const SESSION: &str = "session";
const CSRF: &str = "csrf";
/// The longest that browsers allow. Tabs that open at once with none would overwrite each other's.
const CSRF_LIFE: i64 = 400 * 86_400;
const TICKET: &str = "ticket";
const TICKET_LIFE: i64 = 900;
const NEXT: &str = "next";
/// As long as a mailed link works.
const NEXT_LIFE: i64 = 3600;
const NEXT_BYTES: usize = 3000;

pub struct Visit {
    pub site: Arc<Site>,
    pub path: String,
    pub query: Parameters,
    pub form: Parameters,
    pub origin: Origin,
    pub me: Option<SignedIn>,
    /// What its cookie names, even if that is out of date.
    pub named_session: Option<SessionId>,
    /// Where the user was going when they asked for a mailed link.
    pub resumed: String,
    /// Of a sign-in that waits for its second factor.
    pub ticket: String,
    /// The value of a cookie, which every form must repeat. No other site can read it, so it also
    /// tells this browser from others.
    csrf: String,
    has_csrf_cookie: bool,
    is_foreign_write: bool,
}

pub fn on_get<F>(handle: fn(Visit) -> F) -> MethodRouter<Arc<Site>>
where
    F: Future<Output = Reply> + Send + 'static,
{
    get(move |State(site), request| serve(site, request, handle))
}

pub fn on_post<F>(handle: fn(Visit) -> F) -> MethodRouter<Arc<Site>>
where
    F: Future<Output = Reply> + Send + 'static,
{
    post(move |State(site), request| serve(site, request, handle))
}

async fn serve<F: Future<Output = Reply>>(
    site: Arc<Site>,
    request: Request,
    handle: fn(Visit) -> F,
) -> Response {
    let answered = async { handle(Visit::read(&site, request).await?).await };
    let reply = Box::pin(answered).await;
    reply.unwrap_or_else(|refusal| site.error_page(&refusal))
}

fn cookie(site: &Site, headers: &HeaderMap, name: &str) -> Result<Option<String>, Refusal> {
    let value = browser::cookie(headers, &site.cookie_name(name))?;
    Ok(value.map(|value| String::from_utf8_lossy(value).into()))
}

impl Visit {
    async fn read(site: &Arc<Site>, request: Request) -> Result<Self, Refusal> {
        let (head, body) = request.into_parts();
        // The edge has bounded it.
        let body = axum::body::to_bytes(body, usize::MAX).await;
        let origin = sender::origin(&head)?;
        let secret = cookie(site, &head.headers, SESSION)?;
        let me = match &secret {
            Some(secret) => site.provider.accounts.in_browser(secret, &origin).await?,
            None => None,
        };
        let is_ours = |token: &String| jws::decode(token).is_some_and(|bytes| bytes.len() == 32);
        let csrf = cookie(site, &head.headers, CSRF)?.filter(is_ours);
        Ok(Self {
            site: site.clone(),
            path: head.uri.path().into(),
            ticket: cookie(site, &head.headers, TICKET)?.unwrap_or_default(),
            query: Parameters::parse(head.uri.query().unwrap_or_default()),
            form: Parameters::parse(body.unwrap_or_default()),
            origin,
            me,
            named_session: secret.as_deref().and_then(Held::named_by),
            resumed: cookie(site, &head.headers, NEXT)?.unwrap_or_default(),
            has_csrf_cookie: csrf.is_some(),
            csrf: csrf.unwrap_or_else(|| jws::encode(ids::random::<32>())),
            is_foreign_write: head.extensions.get::<sender::ForeignWrite>().is_some(),
        })
    }

    pub fn provider(&self) -> &Provider {
        &self.site.provider
    }

    pub fn accounts(&self) -> &Arc<Accounts> {
        &self.site.provider.accounts
    }

    /// Of the form, or else of the query. Empty if neither has it.
    pub fn field(&self, name: &str) -> &str {
        let mut values = self.form.all(name).chain(self.query.all(name));
        values.next().unwrap_or_default()
    }

    /// The browser's answer, if the form is a passkey's.
    pub fn signed(&self) -> Option<Signed<'_>> {
        Some(Signed {
            state: self.form.all("challenge").next()?,
            credential: self.field("credential"),
        })
    }

    /// As they sign in on their way to `next`.
    pub fn visitor(&self, next: &Next) -> Visitor {
        let need = match &self.me {
            _ if next.request().is_some_and(wants_second_factor) => Need::SecondFactor,
            Some(_) => Need::AllThereIs,
            None => Need::Usual,
        };
        Visitor {
            origin: self.origin.clone(),
            browser: Some(Digest::of(self.csrf.as_bytes())),
            need,
        }
    }

    /// Call it before acting on a form.
    pub fn require_own_form(&self) -> Result<(), Refusal> {
        if self.is_foreign_write {
            return Err(Reason::Forbidden.because("the form was sent from another site"));
        }
        let sent = self.form.all(CSRF).next().unwrap_or_default();
        if !self.has_csrf_cookie || !Digest::of(self.csrf.as_bytes()).matches(sent.as_bytes()) {
            return Err(Reason::Forbidden
                .because("the form has expired; try again, with cookies allowed for this site"));
        }
        Ok(())
    }

    pub fn frame(&self, problem: Option<&Refusal>) -> Frame<'_> {
        self.site.frame(&self.csrf, problem)
    }

    pub fn page(&self, page: &impl Template, forms: Forms, problem: Option<&Refusal>) -> Reply {
        let mut response = self.site.page(page, forms, problem);
        // Another site's POST comes without the cookie, and must not replace it.
        if !self.has_csrf_cookie && !self.is_foreign_write {
            self.set_cookie(&mut response, CSRF, &self.csrf, Some(CSRF_LIFE));
        }
        Ok(response)
    }

    pub fn message(&self, title: &str, text: &str, link: Option<(&str, &str)>) -> Reply {
        let page = Message {
            frame: self.frame(None),
            title,
            text,
            link,
        };
        self.page(&page, Forms::StayHere, None)
    }

    pub fn redirect(&self, path: &str) -> Reply {
        Ok(self.site.redirect(path))
    }

    pub fn to_sign_in(&self, next: &Next) -> Reply {
        self.redirect(&next.through(SIGN_IN))
    }

    pub fn to_second_factor(&self, ticket: &str, next: &Next) -> Reply {
        let mut response = self.site.redirect(&next.through(SECOND_FACTOR));
        self.set_cookie(&mut response, TICKET, ticket, Some(TICKET_LIFE));
        Ok(response)
    }

    pub async fn begin_session(&self, proven: &Proven) -> Result<Held, Refusal> {
        self.accounts()
            .sign_in_browser(proven, self.me.as_ref(), self.named_session)
            .await
    }

    /// Gives the browser a session's cookie, and sends it to a path of ours.
    pub fn enter(&self, held: &Held, path: &str) -> Reply {
        Ok(self.with_session(held, self.site.redirect(path)))
    }

    pub fn with_session(&self, held: &Held, mut response: Response) -> Response {
        let now = self.accounts().core.clock.now();
        let life = held.session.ends_at.seconds() - now.seconds();
        let secret = held.secret.expose_secret();
        self.set_cookie(&mut response, SESSION, secret, Some(life));
        response
    }

    /// Lets the page that a mail leads to go on where this one would have.
    pub fn until_mail_comes(&self, next: &Next, mut response: Response) -> Reply {
        let next = next.path();
        if next.len() <= NEXT_BYTES {
            self.set_cookie(&mut response, NEXT, &next, Some(NEXT_LIFE));
        }
        Ok(response)
    }

    /// Takes the cookie of a session that has been ended.
    pub fn leave(&self, mut response: Response) -> Reply {
        if self.me.is_some() {
            self.set_cookie(&mut response, SESSION, "", Some(0));
        }
        Ok(response)
    }

    fn set_cookie(&self, response: &mut Response, name: &str, value: &str, life: Option<i64>) {
        if let Some(cookie) = self.site.cookie(name, value, life) {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
    }
}
