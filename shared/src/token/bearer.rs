//! The `Authorization: Bearer` header (RFC 6750).

use crate::reason::{Reason, Refusal};
use http::{HeaderMap, header::AUTHORIZATION};

/// The request's bearer token, or `None` if it has no such header or uses another scheme.
pub fn from_headers(headers: &HeaderMap) -> Result<Option<&[u8]>, Refusal> {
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
    Ok(parse(first.as_bytes()))
}

/// Everything after the scheme is the token, so that trailing words make it fail.
pub fn parse(value: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = value.trim_ascii().split_at_checked("bearer".len())?;
    (scheme.eq_ignore_ascii_case(b"bearer") && matches!(rest.first(), Some(b' ' | b'\t')))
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
