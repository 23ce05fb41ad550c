//! The `Authorization` header, with the scheme `Bearer` (RFC 6750) or `DPoP` (RFC 9449).

use crate::reason::{Reason, Refusal};
use http::{HeaderMap, header::AUTHORIZATION};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    Bearer,
    Dpop,
}

/// The request's bearer token, or `None` if it has no such header or uses another scheme.
pub fn from_headers(headers: &HeaderMap) -> Result<Option<&[u8]>, Refusal> {
    Ok(only_value(headers)?.and_then(parse))
}

/// The same for a token of either scheme.
pub fn either_from_headers(headers: &HeaderMap) -> Result<Option<(Scheme, &[u8])>, Refusal> {
    Ok(only_value(headers)?.and_then(parse_either))
}

fn only_value(headers: &HeaderMap) -> Result<Option<&[u8]>, Refusal> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(first) = values.next() else {
        return Ok(None);
    };
    // Two programs on the path might each believe a different one.
    if values.any(|other| other != first) {
        return Err(
            Reason::InvalidArgument.because("the request has two different Authorization headers")
        );
    }
    Ok(Some(first.as_bytes()))
}

/// Everything after the scheme is the token, so that trailing words make it fail.
pub fn parse(value: &[u8]) -> Option<&[u8]> {
    after("bearer", value)
}

pub fn parse_either(value: &[u8]) -> Option<(Scheme, &[u8])> {
    let bearer = parse(value).map(|token| (Scheme::Bearer, token));
    bearer.or_else(|| Some((Scheme::Dpop, after("dpop", value)?)))
}

fn after<'a>(scheme: &str, value: &'a [u8]) -> Option<&'a [u8]> {
    let (given, rest) = value.trim_ascii().split_at_checked(scheme.len())?;
    (given.eq_ignore_ascii_case(scheme.as_bytes()) && matches!(rest.first(), Some(b' ' | b'\t')))
        .then(|| rest.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_scheme_is_case_blind_and_the_token_is_untouched(scheme in "(?i-u:bearer) {1,4}", token in "[!-~]+( x)?") {
            let value = format!("{scheme}{token}");
            prop_assert_eq!(parse(value.as_bytes()), Some(token.as_bytes()));
        }

        #[test]
        fn other_schemes_have_no_token(value in "(Basic .*|Bearer[!-~].*|Bearer *|.{0,5})") {
            prop_assert_eq!(parse(value.as_bytes()), None);
        }
    }
}
