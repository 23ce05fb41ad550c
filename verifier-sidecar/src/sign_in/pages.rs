//! What the sign-in routes answer. It is never 2xx, which a gateway would take for a pass.

use bytes::Bytes;
use countersign_shared::reason::Refusal;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION, REFERRER_POLICY, SET_COOKIE,
};
use http::{HeaderValue, Response, StatusCode};

/// There is one cookie at most, since gateways lose a second.
pub fn redirect(location: &str, cookie: Option<String>) -> Response<Bytes> {
    let Ok(location) = HeaderValue::try_from(location) else {
        let problem = "The authority's URL cannot be used in a redirect.";
        return failure(StatusCode::BAD_GATEWAY, problem);
    };
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = StatusCode::FOUND;
    let headers = response.headers_mut();
    headers.insert(LOCATION, location);
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some(Ok(cookie)) = cookie.map(HeaderValue::try_from) {
        headers.insert(SET_COOKIE, cookie);
    }
    response
}

pub fn failure(status: StatusCode, problem: &str) -> Response<Bytes> {
    page(status, problem, "<a href=\"/\">Start again</a>")
}

pub fn no_access(refusal: &Refusal) -> Response<Bytes> {
    let problem = format!("Your account may not open this page: {}.", refusal.detail);
    let link = "<a href=\"/_countersign/sign-out\">Use another account</a>";
    page(StatusCode::FORBIDDEN, &problem, link)
}

fn page(status: StatusCode, problem: &str, link: &'static str) -> Response<Bytes> {
    let problem = problem.replace('&', "&amp;").replace('<', "&lt;");
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n\
         <title>That did not work</title>\n\
         <main style=\"max-width: 28rem; margin: 15vh auto; padding: 1rem; font: 1rem/1.5 system-ui\">\n\
         <h1>That did not work</h1>\n<p>{problem}</p>\n<p>{link}</p>\n</main>\n"
    );
    let mut response = Response::new(Bytes::from(page));
    *response.status_mut() = status;
    let policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
    for (name, value) in [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, policy),
        (CACHE_CONTROL, "no-store"),
        // The URL may hold a code.
        (REFERRER_POLICY, "same-origin"),
    ] {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}
