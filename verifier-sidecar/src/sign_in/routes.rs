//! Sending a browser to sign in, and the routes below `/_countersign/`.

use super::flow::{self, Flow};
use super::{SignIn, pages};
use crate::{Rules, Verifier, rules::Ruling};
use bytes::Bytes;
use countersign_proto::v1::{self as pb, sign_in_service_client::SignInServiceClient};
use countersign_shared::{browser, clock::Time, dial::Authorized};
use http::header::{ORIGIN, REFERER};
use http::{HeaderMap, Response, StatusCode};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::{sync::Arc, time::Duration};
use tokio::{sync::Semaphore, time::timeout};
use tonic::{Code, Status};

pub const PREFIX: &str = "/_countersign/";
const CALLBACK: &str = "/_countersign/callback";
const SIGN_IN: &str = "/_countersign/sign-in";
const SIGN_OUT: &str = "/_countersign/sign-out";

/// Calls in flight for these routes. Anyone can cause one, so they have a bound of their own.
const CALLS: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(10);
/// A browser that comes back so often for one page, with no new cookie, is going in circles.
const MOST_LAPS: u8 = 3;
const LAPS_COUNTED_FOR: Duration = Duration::from_secs(10);
const MOST_COUNTED: u64 = 4096;

type Reply = Response<Bytes>;

pub struct Guards {
    calls: Semaphore,
    laps: moka::sync::Cache<u64, Arc<AtomicU8>>,
    hasher: ahash::RandomState,
}

impl Default for Guards {
    fn default() -> Self {
        let laps = moka::sync::Cache::builder()
            .max_capacity(MOST_COUNTED)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(LAPS_COUNTED_FOR);
        Self {
            calls: Semaphore::new(CALLS),
            laps: laps.build(),
            hasher: ahash::RandomState::new(),
        }
    }
}

/// A request to one of the routes.
struct Visit<'a> {
    sign_in: &'a Arc<SignIn>,
    verifier: &'a Verifier,
    rules: &'a Rules,
    headers: &'a HeaderMap,
    query: &'a [u8],
}

fn encode(pairs: &[(&str, &str)]) -> String {
    let mut encoder = form_urlencoded::Serializer::new(String::new());
    encoder.extend_pairs(pairs).finish()
}

fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(browser::cookie(headers, name).ok()??).ok()
}

fn at_authority(verifier: &Verifier, path: &str, query: &[(&str, &str)]) -> String {
    let keys = verifier.keys();
    let base = keys.issuer().trim_end_matches('/');
    format!("{base}{path}?{}", encode(query))
}

/// That of the page to which the sign-in leads back. A bad path is refused there.
fn ruling<'a>(rules: &'a Rules, flow: &Flow) -> Ruling<'a> {
    let ruling = rules.ruling(["GET"].into_iter(), flow.path.as_bytes());
    ruling.unwrap_or_default()
}

/// The parameters that ask for a sign-in which will do for these routes.
fn demanded(ruling: &Ruling) -> impl Iterator<Item = String> + use<> {
    let acr = ruling.demands().find(|demand| !demand.acr.is_empty());
    let acr = acr.map(|demand| encode(&[("acr_values", &demand.acr.join(" "))]));
    // Half, so that the user has time to do something.
    let age = ruling.demands().filter_map(|demand| demand.max_age).min();
    let age = age.map(|most| format!("max_age={}", most.as_secs() / 2));
    acr.into_iter().chain(age)
}

fn unavailable() -> Reply {
    let problem = "The sign-in service cannot be reached. Try again shortly.";
    pages::failure(StatusCode::SERVICE_UNAVAILABLE, problem)
}

impl SignIn {
    /// Sends a browser to sign in, and then back to `target`.
    pub fn begin(
        &self,
        verifier: &Verifier,
        rules: &Rules,
        target: &[u8],
        headers: &HeaderMap,
    ) -> Reply {
        self.redirect(verifier, rules, &Flow::begin(target, false), headers)
    }

    fn redirect(
        &self,
        verifier: &Verifier,
        rules: &Rules,
        flow: &Flow,
        headers: &HeaderMap,
    ) -> Reply {
        let known = self.flow_key(headers);
        let key = known.map_or_else(flow::new_key, String::from);
        let query = [
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.redirect_uri()),
            ("scope", "openid profile email"),
            ("state", &flow.state(&key)),
            ("code_challenge", &flow.challenge(&key)),
            ("code_challenge_method", "S256"),
        ];
        let mut location = at_authority(verifier, "/oauth/authorize", &query);
        for demanded in demanded(&ruling(rules, flow)) {
            location.push_str(&format!("&{demanded}"));
        }
        let cookie = || self.set_cookie(&self.flow_cookie, &key, None);
        pages::redirect(&location, known.is_none().then(cookie))
    }

    fn flow_key<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        cookie(headers, &self.flow_cookie).filter(|key| flow::is_key(key))
    }

    fn redirect_uri(&self) -> String {
        format!("{}{CALLBACK}", self.origin)
    }

    /// `target` is a path below [`PREFIX`], with its query.
    pub async fn serve(
        self: &Arc<Self>,
        verifier: &Verifier,
        rules: &Rules,
        method: &str,
        target: &[u8],
        headers: &HeaderMap,
    ) -> Reply {
        if verifier.check_current().is_err() {
            return unavailable();
        }
        let mut parts = target.splitn(2, |&byte| byte == b'?');
        let path = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let visit = Visit {
            sign_in: self,
            verifier,
            rules,
            headers,
            query: parts.next().unwrap_or_default(),
        };
        match (method, &*path) {
            ("GET", CALLBACK) => visit.callback().await,
            ("GET", SIGN_IN) => {
                let target = visit.parameter("return_to").unwrap_or_default();
                self.begin(verifier, rules, target.as_bytes(), headers)
            }
            ("GET" | "POST", SIGN_OUT) => visit.sign_out().await,
            _ => pages::failure(StatusCode::NOT_FOUND, "There is no such page."),
        }
    }
}

impl Visit<'_> {
    fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.query);
        let (_, value) = pairs.find(|(given, _)| given == name)?;
        Some(value.into_owned())
    }

    fn session_cookie(&self) -> Option<&str> {
        cookie(self.headers, &self.sign_in.session_cookie)
    }

    async fn call<T, F>(
        &self,
        ask: impl FnOnce(SignInServiceClient<Authorized>) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let busy = || Status::unavailable("the authority cannot be asked now");
        let _turn = self
            .sign_in
            .guards
            .calls
            .try_acquire()
            .map_err(|_| busy())?;
        let channel = self.verifier.channel().ok_or_else(busy)?;
        let asked = timeout(TIMEOUT, ask(SignInServiceClient::new(channel))).await;
        Ok(asked.map_err(|_| busy())??.into_inner())
    }

    fn back_to(&self, flow: &Flow, cookie: Option<String>) -> Reply {
        pages::redirect(&format!("{}{}", self.sign_in.origin, flow.path), cookie)
    }

    /// Tabs that begin at once overwrite each other's flow cookie, and an old callback may be
    /// opened again. A user who is signed in at the authority sees nothing of a second try.
    fn try_again(&self, flow: &Flow, problem: &str) -> Reply {
        if flow.is_retry {
            return pages::failure(StatusCode::BAD_REQUEST, problem);
        }
        let again = Flow::begin(flow.path.as_bytes(), true);
        self.sign_in
            .redirect(self.verifier, self.rules, &again, self.headers)
    }

    async fn callback(&self) -> Reply {
        let state = self.parameter("state").unwrap_or_default();
        let Some(flow) = Flow::read(&state) else {
            let problem = "This page is only for coming back from signing in.";
            return pages::failure(StatusCode::BAD_REQUEST, problem);
        };
        // Another tab has finished first, or this one has come back by the Back button.
        if let Some(cookie) = self.session_cookie() {
            let known = self.verifier.decide_cookie(self.sign_in, cookie.as_bytes());
            let will_do = |known| {
                self.verifier
                    .check_sign_in(known, &ruling(self.rules, &flow))
                    .is_ok()
            };
            if known.await.as_deref().is_ok_and(will_do) {
                return self.back_to(&flow, None);
            }
        }
        let key = self.sign_in.flow_key(self.headers);
        let Some(key) = key.filter(|key| flow::is_same(&flow.state(key), &state)) else {
            let problem = "This browser did not begin that sign-in. Are cookies blocked here?";
            return self.try_again(&flow, problem);
        };
        if self.parameter("iss").as_deref() != Some(self.verifier.keys().issuer()) {
            let problem = "The answer comes from another issuer.";
            return pages::failure(StatusCode::BAD_REQUEST, problem);
        }
        let Some(code) = self.parameter("code") else {
            let why = self.parameter("error_description").unwrap_or_default();
            return pages::failure(StatusCode::FORBIDDEN, &format!("Signing in failed: {why}."));
        };
        let laps = self.laps(key, &flow);
        if laps.load(Relaxed) >= MOST_LAPS {
            let problem = "You have signed in, but your browser does not get or keep our cookie.";
            return pages::failure(StatusCode::BAD_REQUEST, problem);
        }
        match self.redeem(code, key, &flow).await {
            Ok(cookie) => {
                laps.fetch_add(1, Relaxed);
                self.back_to(&flow, Some(cookie))
            }
            Err(status) => self.failed(&flow, &status),
        }
    }

    fn laps(&self, key: &str, flow: &Flow) -> Arc<AtomicU8> {
        let guards = &self.sign_in.guards;
        let circle = guards
            .hasher
            .hash_one((key, &flow.path, self.session_cookie()));
        guards.laps.get_with(circle, Arc::default)
    }

    /// Returns the `Set-Cookie` of a session that this sidecar accepts.
    async fn redeem(&self, code: String, key: &str, flow: &Flow) -> Result<String, Status> {
        let sign_in = self.sign_in;
        let request = pb::BeginCookieSessionRequest {
            application: sign_in.credentials(),
            code,
            redirect_uri: sign_in.redirect_uri(),
            code_verifier: flow.verifier(key),
            audiences: self.verifier.audiences().into(),
        };
        let ask =
            async |mut client: SignInServiceClient<_>| client.begin_cookie_session(request).await;
        let begun = self.call(ask).await?;
        let cookie = sign_in.seal(&begun.secret, &self.verifier.keys());
        let cookie = cookie.ok_or_else(|| Status::internal("the authority sent no filter"))?;
        // Otherwise the page would send the browser straight back to sign in.
        let accepted = self.verifier.decide_cookie(sign_in, cookie.as_bytes());
        let identity = accepted.await?;
        self.verifier
            .check_sign_in(&identity, &ruling(self.rules, flow))?;
        let ends_at = Time::from(begun.ends_at.unwrap_or_default());
        let life = ends_at.seconds() - self.verifier.now()?.seconds();
        Ok(sign_in.set_cookie(&sign_in.session_cookie, &cookie, Some(life)))
    }

    fn failed(&self, flow: &Flow, status: &Status) -> Reply {
        let problem = format!("Signing in failed: {}.", status.message());
        if flow.is_retry || status.code() != Code::Unauthenticated {
            tracing::warn!(cause = ?status.message(), "a sign-in failed");
        }
        match status.code() {
            Code::Unauthenticated => self.try_again(flow, &problem),
            Code::FailedPrecondition | Code::PermissionDenied | Code::InvalidArgument => {
                pages::failure(StatusCode::FORBIDDEN, &problem)
            }
            _ => unavailable(),
        }
    }

    fn is_from_own_page(&self) -> bool {
        let origin = &self.sign_in.origin;
        if self.headers.contains_key("sec-fetch-site") || self.headers.contains_key(ORIGIN) {
            return !browser::is_foreign_write_at(origin, "POST", self.headers, &[]);
        }
        // Over plain HTTP, a GET has neither.
        let referrer = self.headers.get(REFERER).map(|url| url.as_bytes());
        referrer.is_some_and(|url| url.starts_with(format!("{origin}/").as_bytes()))
    }

    /// The authority's page follows, and asks a user who is still signed in there.
    async fn sign_out(&self) -> Reply {
        let sign_in = self.sign_in;
        let query = [("client_id", &*sign_in.client_id)];
        let location = at_authority(self.verifier, "/oauth/logout", &query);
        // Whatever its method, another site's request must not sign the user out unasked.
        if !self.is_from_own_page() {
            return pages::redirect(&location, None);
        }
        // Nor must a browser that loads a link ahead of the click.
        if self.headers.contains_key("sec-purpose") {
            return pages::failure(StatusCode::FORBIDDEN, "This page cannot be loaded ahead.");
        }
        let keys = self.verifier.keys();
        let cookie = self.session_cookie().unwrap_or_default();
        if let Ok(secret) = sign_in.open(cookie, &keys) {
            let request = pb::EndCookieSessionRequest {
                application: sign_in.credentials(),
                secret: secret.into(),
            };
            let ask =
                async |mut client: SignInServiceClient<_>| client.end_cookie_session(request).await;
            if let Err(status) = self.call(ask).await {
                tracing::warn!(cause = ?status.message(), "a sign-out failed");
                let problem = "You are not signed out, as the sign-in service cannot be reached.";
                return pages::failure(StatusCode::SERVICE_UNAVAILABLE, problem);
            }
        }
        let gone = sign_in.set_cookie(&sign_in.session_cookie, "", Some(0));
        pages::redirect(&location, Some(gone))
    }
}
