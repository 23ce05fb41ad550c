//! Which URIs an application may register, and which of them a request names.
//!
//! A request's URI is compared as text and never parsed, since browsers and parsers disagree on
//! what odd ones mean.

use url::{Host, Url};

const URI_BYTES: usize = 2048;
/// A browser acts on these by itself. Any other scheme goes to an installed application.
const BROWSERS_SCHEMES: &[&str] = &[
    "about",
    "blob",
    "chrome",
    "data",
    "file",
    "filesystem",
    "ftp",
    "intent",
    "jar",
    "javascript",
    "mailto",
    "vbscript",
    "view-source",
    "ws",
    "wss",
];
const LOOPBACK: [&str; 3] = ["http://127.0.0.1", "http://[::1]", "http://localhost"];

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// What holds of every URI that an application registers. The error follows the URI's name.
pub fn parse(text: &str) -> Result<Url, &'static str> {
    if text.len() > URI_BYTES {
        return Err("is over 2,048 bytes");
    }
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\\\"<>".contains(&byte);
    if !text.bytes().all(is_plain) {
        return Err("must be ASCII, with no space, quote, backslash or angle bracket");
    }
    if text.contains('*') {
        return Err("must have no wildcard; name each URI in full");
    }
    if text.contains(",http") {
        return Err("is two URIs with a comma between; name each by itself");
    }
    if text.contains('#') {
        return Err("must have no fragment");
    }
    let url = Url::parse(text).map_err(|_| "must be like https://app.example.com/callback")?;
    if BROWSERS_SCHEMES.contains(&url.scheme()) {
        return Err("has a scheme that a browser would run or open by itself");
    }
    let after_scheme = &text[url.scheme().len()..];
    let is_web = matches!(url.scheme(), "http" | "https");
    // `localhost:3000/callback` reads as a scheme, and `https:callback` as a path of our own.
    let has_lost_its_scheme = after_scheme[1..].starts_with(|c: char| c.is_ascii_digit());
    if has_lost_its_scheme || (is_web && !after_scheme.starts_with("://")) {
        return Err("must start with https://, http:// or an application's own scheme");
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must have no user name or password");
    }
    Ok(url)
}

/// For a URI that browsers are sent to. Plain HTTP leaves the machine only if our own does.
pub fn check(text: &str, issuer_is_plain: bool) -> Result<(), &'static str> {
    let url = parse(text)?;
    if url.scheme() == "http" && !is_loopback(&url) && !issuer_is_plain {
        return Err("must use https, unless it is on loopback");
    }
    Ok(())
}

/// A loopback URI that was registered with no port takes any, as an installed program must use
/// whichever is free (RFC 8252).
pub fn matches(registered: &str, given: &str) -> bool {
    let on_any_port = |origin: &&str| {
        let path = registered.strip_prefix(origin)?;
        let port = given.strip_prefix(origin)?.strip_prefix(':')?;
        // With no path at all, it is the same as with a slash.
        let port = match path {
            "" | "/" => port.strip_suffix('/').unwrap_or(port),
            _ => port.strip_suffix(path)?,
        };
        let has_no_port = path.is_empty() || path.starts_with(['/', '?']);
        let is_port = port.bytes().all(|byte| byte.is_ascii_digit()) && port.parse::<u16>().is_ok();
        Some(has_no_port && is_port)
    };
    registered == given || LOOPBACK.iter().filter_map(on_any_port).any(|found| found)
}

/// `None` unless it is a loopback URI that has a port.
pub fn without_loopback_port(text: &str) -> Option<String> {
    LOOPBACK.iter().find_map(|origin| {
        let port = text.strip_prefix(origin)?.strip_prefix(':')?;
        let path = port.trim_start_matches(|c: char| c.is_ascii_digit());
        Some(format!("{origin}{path}"))
    })
}

/// Whether only its owner can receive what is sent there. Any program on a device can listen on
/// loopback, or claim a scheme.
pub fn proves_its_owner(text: &str) -> bool {
    Url::parse(text).is_ok_and(|url| url.scheme() == "https" && !is_loopback(&url))
}

/// Where it leads, for a person to read.
pub fn destination(text: &str) -> String {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => {
            url.host_str().unwrap_or_default().into()
        }
        Ok(url) => format!("the program that opens {}: links", url.scheme()),
        Err(_) => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

        #[test]
        fn a_match_differs_in_nothing_but_a_loopback_port(
            origin in prop::sample::select(&LOOPBACK[..]),
            path in "(|/|/cb|\\?a=1)",
            between in "(:?[0-9+]{0,6}|[:@./a0-9]{0,8})",
        ) {
            let registered = format!("{origin}{path}");
            let given = format!("{origin}{between}{path}");
            if matches(&registered, &given) {
                let mut reached = Url::parse(&given).unwrap();
                reached.set_port(None).unwrap();
                prop_assert_eq!(reached, Url::parse(&registered).unwrap());
            }
        }

        #[test]
        fn no_spelling_of_a_script_is_registered(uri in "[ \t]?(?i-u:java\t?script|data):[a-z/(),]{0,12}") {
            prop_assert!(check(&uri, true).is_err());
        }

        #[test]
        fn no_text_makes_it_panic(uri in "[a-z]{0,5}:?.{0,12}") {
            prop_assert!(check(&uri, false).is_err() || uri.is_ascii());
        }
    }
}
