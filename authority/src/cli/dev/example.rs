//! The application that `countersign dev` lets a newcomer sign in to. It speaks to the authority
//! over HTTP, as any other would, and keeps its tokens in cookies.

use anyhow::{Context, ensure};
use askama::Template;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header::SET_COOKIE};
use axum::response::{AppendHeaders, Html, IntoResponse, Redirect, Response};
use axum::{Router, routing::get, routing::post};
use countersign_core::fetch::Fetcher;
use countersign_core::model::{Algorithm, Client, Digest};
use countersign_openid::{Parameters, Provider, Registration, paths};
use countersign_shared::listen::{self, Address, Listener};
use countersign_shared::{browser, ids, jws};
use hyper_util::service::TowerToHyperService;
use serde_json::Value;
use std::{net::SocketAddr, sync::Arc};
use tokio_util::sync::CancellationToken;

const NAME: &str = "countersign-example";
const VERIFIER: &str = "example_verifier";
const ACCESS_TOKEN: &str = "example_access_token";
const ID_TOKEN: &str = "example_id_token";

pub struct Example {
    issuer: String,
    /// Its own, with a slash at the end.
    url: String,
    fetcher: Fetcher,
}

#[derive(Template)]
#[template(path = "example.html")]
struct Home<'a> {
    issuer: &'a str,
    email: &'a str,
    claims: String,
    problem: &'a str,
}

fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    let value = browser::cookie(headers, name).unwrap_or_default();
    str::from_utf8(value.unwrap_or_default()).unwrap_or_default()
}

/// An empty value removes a cookie.
fn redirect(to: &str, cookies: &[(&str, &str)]) -> Response {
    let set = cookies.iter().map(|(name, value)| {
        let life = if value.is_empty() { 0 } else { 3600 };
        let cookie = format!("{name}={value}; Max-Age={life}; Path=/; HttpOnly; SameSite=Lax");
        (SET_COOKIE, cookie)
    });
    (AppendHeaders(set), Redirect::to(to)).into_response()
}

fn hash(text: &str) -> String {
    jws::encode(Digest::of(text.as_bytes()).0)
}

impl Example {
    /// Registers it, serves it until `stop`, and returns its URL.
    pub async fn start(
        provider: Arc<Provider>,
        admin: &Client,
        address: SocketAddr,
        stop: &CancellationToken,
    ) -> anyhow::Result<String> {
        let listener = Listener::bind(&Address::Tcp(address), "example-listen").await?;
        let url = format!("http://{}/", listener.address());
        let registration = Registration {
            title: "Example".into(),
            redirect_uris: vec![format!("{url}callback")],
            post_logout_redirect_uris: vec![url.clone()],
            has_device_flow: false,
            // An RSA key would hold up the start.
            id_token_algorithm: Algorithm::Es256,
            ..Registration::default()
        };
        if provider.application(NAME).await?.is_some() {
            let replace = |old: &mut Registration| *old = registration.clone();
            provider.update_application(admin, NAME, replace).await?;
        } else {
            let created = provider.create_application(admin, NAME, true, registration);
            created.await?;
        }
        let example = Self {
            issuer: provider.url(""),
            url: url.clone(),
            fetcher: Fetcher::new(None, None)?,
        };
        let router = Router::new()
            .route("/", get(home))
            .route("/sign-in", get(sign_in))
            .route("/callback", get(callback))
            .route("/sign-out", post(sign_out))
            .with_state(Arc::new(example));
        tokio::spawn(listener.serve(stop.clone(), move |stream, _, stop| {
            listen::http1(stream, TowerToHyperService::new(router.clone()), stop)
        }));
        Ok(url)
    }

    async fn call(&self, path: &str, form: Parameters) -> anyhow::Result<Value> {
        let url = format!("{}{path}", self.issuer);
        let (status, body) = self.fetcher.post_form(&url, form.encode()).await?;
        let reply: Value = serde_json::from_slice(&body)?;
        ensure!(status.is_success(), "{}", reply["error_description"]);
        Ok(reply)
    }

    /// `user` is null if nobody is signed in.
    fn page(&self, user: &Value, problem: &str) -> Response {
        let home = Home {
            issuer: &self.issuer,
            email: user["email"].as_str().unwrap_or_default(),
            claims: format!("{user:#}"),
            problem,
        };
        Html(home.render().unwrap_or_default()).into_response()
    }

    async fn redeem(&self, query: &Parameters, verifier: &str) -> anyhow::Result<Response> {
        let is_ours = !verifier.is_empty() && query.text("state")? == hash(&hash(verifier));
        ensure!(is_ours, "this browser did not begin that sign-in");
        let refusal = query.optional("error_description")?.unwrap_or_default();
        let form = Parameters::default()
            .with("grant_type", "authorization_code")
            .with("client_id", NAME)
            .with("code", query.optional("code")?.context(refusal.to_owned())?)
            .with("redirect_uri", &format!("{}callback", self.url))
            .with("code_verifier", verifier);
        let tokens = self.call("/oauth/token", form).await?;
        let token = |name: &str| tokens[name].as_str().unwrap_or_default();
        let cookies = [
            (VERIFIER, ""),
            (ACCESS_TOKEN, token("access_token")),
            (ID_TOKEN, token("id_token")),
        ];
        Ok(redirect("/", &cookies))
    }
}

/// It asks the authority each time, and so shows a sign-out elsewhere at once.
async fn home(State(example): State<Arc<Example>>, headers: HeaderMap) -> Response {
    let form = Parameters::default().with("access_token", cookie(&headers, ACCESS_TOKEN));
    let user = example.call(paths::USERINFO, form).await;
    example.page(&user.unwrap_or_default(), "")
}

async fn sign_in(State(example): State<Arc<Example>>) -> Response {
    let verifier = jws::encode(ids::random::<32>());
    let request = Parameters::default()
        .with("response_type", "code")
        .with("client_id", NAME)
        .with("redirect_uri", &format!("{}callback", example.url))
        .with("scope", "openid profile email")
        .with("state", &hash(&hash(&verifier)))
        .with("code_challenge", &hash(&verifier))
        .with("code_challenge_method", "S256");
    let to = format!(
        "{}{}?{}",
        example.issuer,
        paths::AUTHORIZE,
        request.encode()
    );
    redirect(&to, &[(VERIFIER, &verifier)])
}

async fn callback(
    State(example): State<Arc<Example>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    let query = Parameters::parse(query.unwrap_or_default());
    match example.redeem(&query, cookie(&headers, VERIFIER)).await {
        Ok(response) => response,
        Err(error) => {
            let page = example.page(&Value::Null, &format!("The sign-in failed: {error}"));
            (StatusCode::BAD_REQUEST, page).into_response()
        }
    }
}

async fn sign_out(State(example): State<Arc<Example>>, headers: HeaderMap) -> Response {
    let request = Parameters::default()
        .with("client_id", NAME)
        .with("id_token_hint", cookie(&headers, ID_TOKEN))
        .with("post_logout_redirect_uri", &example.url);
    let to = format!("{}{}?{}", example.issuer, paths::LOGOUT, request.encode());
    redirect(&to, &[(ACCESS_TOKEN, ""), (ID_TOKEN, "")])
}
