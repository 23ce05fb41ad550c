//! Whether a refresh comes from somewhere else than its session did.

use crate::model::{Origin, Session};
use ipnet::IpNet;
use std::net::IpAddr;

/// What changed, if it is more than a browser's version or an address within its network. Unknown
/// is no change.
pub fn find(session: &Session, origin: &Origin, trusted: &[IpNet]) -> Option<&'static str> {
    if has_left_its_country(session, origin, trusted) {
        return Some("country");
    }
    let known = &session.origin.user_agent;
    let named = &origin.user_agent;
    if !known.is_empty() && !named.is_empty() && !product_words(known).eq(product_words(named)) {
        return Some("user agent");
    }
    let last = session.origin.ip?;
    let new = origin.ip?;
    let is_familiar = [Some(last), session.home]
        .into_iter()
        .flatten()
        .any(|old| network(old) == network(new));
    (!is_familiar && !is_trusted(new, trusted)).then_some("network")
}

fn has_left_its_country(session: &Session, origin: &Origin, trusted: &[IpNet]) -> bool {
    let (Some(last), Some(new), Some(ip)) = (session.origin.country, origin.country, origin.ip)
    else {
        return false;
    };
    let is_back_home = session
        .home
        .is_some_and(|home| network(home) == network(ip));
    last != new && !is_back_home && !is_trusted(ip, trusted)
}

/// Records where an accepted refresh came from.
pub fn follow(session: &mut Session, origin: &Origin, trusted: &[IpNet]) {
    if let Some(new) = origin.ip {
        // Coming back from a trusted network, such as a VPN, to the one before is no anomaly.
        session.home = session
            .home
            .or(session.origin.ip)
            .filter(|_| is_trusted(new, trusted));
        session.origin.ip = Some(new);
        session.origin.country = origin.country;
    }
    if !origin.user_agent.is_empty() {
        session.origin.user_agent.clone_from(&origin.user_agent);
    }
}

fn is_trusted(address: IpAddr, trusted: &[IpNet]) -> bool {
    trusted.iter().any(|range| range.contains(&address))
}

fn network(address: IpAddr) -> IpNet {
    IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 64 }).trunc()
}

/// The words of a User-Agent, without versions and build numbers.
fn product_words(agent: &str) -> impl Iterator<Item = &str> {
    let has_digit = |word: &str| word.contains(|c: char| c.is_ascii_digit());
    let is_version = |word: &str| {
        word.strip_prefix(['v', 'V'])
            .unwrap_or(word)
            .starts_with(|c: char| c.is_ascii_digit())
    };
    let products = agent
        .split([' ', '(', ')', ';', ',', ':'])
        .map(move |word| match word.split_once('/') {
            Some((product, version)) if has_digit(version) => product,
            _ => word,
        });
    products.filter(move |word| !word.is_empty() && !is_version(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(ip: &str, user_agent: &str) -> Origin {
        Origin {
            ip: ip.parse().ok(),
            user_agent: user_agent.into(),
            ..Origin::default()
        }
    }

    #[test]
    fn a_version_bump_or_a_neighbouring_address_is_no_anomaly() {
        let phone = |os: &str, build: &str| {
            format!("Mozilla/5.0 (iPhone; CPU iPhone OS {os} like Mac OS X) Mobile/{build}")
        };
        let firefox = |version: &str| {
            format!("Mozilla/5.0 (X11; Linux x86_64; rv:{version}) Firefox/{version}")
        };
        for (old, new, expected) in [
            (
                origin("", &phone("17_1", "15E148")),
                origin("", &phone("18_0_1", "22A3")),
                None,
            ),
            (
                origin("", &firefox("120.0")),
                origin("", &firefox("121.0b3")),
                None,
            ),
            (
                origin("", "App v1.2 (Build/TQ3A.1)"),
                origin("", "App v2 (Build/UP1A.2)"),
                None,
            ),
            (
                origin("", &firefox("120.0")),
                origin("", &phone("17_1", "15E148")),
                Some("user agent"),
            ),
            (origin("192.0.2.1", "a"), origin("192.0.2.254", ""), None),
            (
                origin("192.0.2.1", ""),
                origin("192.0.3.1", "a"),
                Some("network"),
            ),
            (
                origin("2001:db8::1", ""),
                origin("2001:db8::ffff:0:0:2", ""),
                None,
            ),
            (
                origin("2001:db8::1", ""),
                origin("2001:db8:0:1::1", ""),
                Some("network"),
            ),
        ] {
            assert_eq!(
                find(
                    &Session {
                        origin: old,
                        ..Session::default()
                    },
                    &new,
                    &[]
                ),
                expected,
                "{new:?}"
            );
        }
    }

    #[test]
    fn a_trip_through_a_trusted_network_leads_only_back_home() {
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        let mut session = Session {
            origin: origin("192.0.2.1", ""),
            ..Session::default()
        };
        for ip in ["10.1.1.1", "10.2.2.2"] {
            assert_eq!(find(&session, &origin(ip, ""), &trusted), None);
            follow(&mut session, &origin(ip, ""), &trusted);
        }
        assert_eq!(find(&session, &origin("192.0.2.9", ""), &trusted), None);
        assert_eq!(
            find(&session, &origin("198.51.100.1", ""), &trusted),
            Some("network")
        );
    }
}
