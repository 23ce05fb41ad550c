use super::*;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;

fn accept(proof: &[u8]) -> Result<String, Refusal> {
    let expected = Expected {
        method: "GET",
        check_url: &|_| Ok(()),
        token: None,
        now: Time(0),
    };
    Proofs::default().accept(proof, &expected)
}

fn proof() -> String {
    let key = Ed25519KeyPair::from_seed_unchecked(&[1; 32]).unwrap();
    let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": jws::encode(key.public_key())});
    let header = json!({"typ": "dpop+jwt", "alg": "EdDSA", "jwk": jwk});
    let claims = json!({"jti": "1", "htm": "GET", "htu": "https://a.test/", "iat": 0});
    let [header, claims] = [header, claims].map(|part| jws::encode(part.to_string()));
    let signed = format!("{header}.{claims}");
    format!("{signed}.{}", jws::encode(key.sign(signed.as_bytes())))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_proof_with_any_byte_changed_is_refused(at: prop::sample::Index, flip in 1..=255_u8) {
        let mut proof = proof().into_bytes();
        prop_assert!(accept(&proof).is_ok());
        *at.get_mut(&mut proof) ^= flip;
        prop_assert_eq!(accept(&proof).unwrap_err().reason, Reason::InvalidDpopProof);
    }

    #[test]
    fn only_the_origin_and_the_path_of_a_url_count(path in "(/[a-z*é ]{0,4}){1,3}", rest in "([?#].{0,8})?") {
        let escaped = path.replace('é', "%C3%A9").replace(' ', "%20");
        let url = format!("HTTPS://Api.Test:443{path}{rest}");
        let url = Url::parse(&url).unwrap();
        prop_assert_eq!(&url.origin, "https://api.test");
        for (suffix, is_same) in [("", true), ("?a=/b", true), ("/", false), ("x", false)] {
            let target = escaped.clone() + suffix;
            prop_assert_eq!(url.has_path("", target.as_bytes()), is_same);
        }
    }
}

#[test]
fn an_escaped_slash_is_no_slash_and_a_prefix_ends_at_one() {
    let url = Url::parse("https://api.test/v1/a%2Fb").unwrap();
    assert!(url.has_path("/v1", b"/a%2fb"));
    assert!(!url.has_path("/v1", b"/a/b"));
    assert!(!url.has_path("/v", b"/a%2Fb"));
}
