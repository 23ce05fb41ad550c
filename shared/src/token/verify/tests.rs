use super::*;
use crate::jws::encode;
use crate::revocation::{Mark, Target};
use crate::{clock::Time, reason::Reason};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use countersign_proto::v1 as pb;
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};
use std::time::Duration;

struct Issuer {
    pair: EcdsaKeyPair,
    keys: KeySet,
}

impl Issuer {
    fn new() -> Self {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let point = pair.public_key().as_ref();
        let jwk = json!({"kty": "EC", "crv": "P-256", "x": encode(&point[1..33]), "y": encode(&point[33..])});
        let key = pb::VerificationKey {
            kid: "k".into(),
            algorithm: "ES256".into(),
            jwk: jwk.to_string(),
            ..Default::default()
        };
        let keys = KeySet::from_wire(&pb::KeySet {
            issuer: "us".into(),
            keys: vec![key],
            ..Default::default()
        });
        Self { pair, keys }
    }

    /// A good token with these members changed; null removes one.
    fn sign(&self, header: Value, claims: Value) -> String {
        let patched = |mut base: Value, patch: Value| {
            let members = base.as_object_mut().unwrap();
            members.extend(patch.as_object().unwrap().clone());
            members.retain(|_, value| !value.is_null());
            encode(base.to_string())
        };
        let good = json!({"iss": "us", "sub": "ann", "aud": "api", "exp": 200, "iat": 100, "nbf": 100, "jti": "j",
            "client_id": "web", "sid": "s", "rev": 5, "realm": "default"});
        let header = patched(json!({"alg": "ES256", "typ": "at+jwt", "kid": "k"}), header);
        let signed = format!("{header}.{}", patched(good, claims));
        format!(
            "{signed}.{}",
            encode(
                self.pair
                    .sign(&SystemRandom::new(), signed.as_bytes())
                    .unwrap()
            )
        )
    }

    fn judge(&self, header: Value, claims: Value) -> Result<VerifiedToken, Refusal> {
        let token = verify(&self.sign(header, claims), &self.keys)?;
        token
            .check_addressee(|realm| realm == "default", |audience| audience == "api")
            .map(|()| token)
    }
}

#[test]
fn each_flaw_is_refused_with_its_own_reason() {
    let issuer = Issuer::new();
    for (header, claims, expected) in [
        (json!({"alg": "none"}), json!({}), "unsigned"),
        (json!({"alg": "HS256"}), json!({}), "not ES256"),
        (json!({"crit": ["exp"]}), json!({}), "`crit`"),
        (json!({"typ": "JWT"}), json!({}), "`typ`"),
        (json!({"typ": null}), json!({}), "`typ`"),
        (json!({"kid": null}), json!({}), "no `kid`"),
        (json!({"kid": "other"}), json!({}), "key is unknown"),
        (json!({}), json!({"iss": "them"}), "`iss`"),
        (json!({}), json!({"iss": null}), "`iss`"),
        (json!({}), json!({"exp": null}), "`exp`"),
        (json!({}), json!({"exp": "200"}), "wrong type"),
        (json!({}), json!({"realm": "other"}), "realm"),
        (json!({}), json!({"pad": "x".repeat(13_000)}), "16 KiB"),
    ] {
        let refusal = issuer.judge(header, claims).unwrap_err();
        assert!(
            refusal.reason == Reason::InvalidToken && refusal.detail.contains(expected),
            "{refusal}"
        );
    }
}

#[test]
fn aud_matches_as_a_string_or_an_array_and_fails_when_wrong_empty_or_missing() {
    let issuer = Issuer::new();
    for aud in [json!("api"), json!(["other", "api"])] {
        issuer.judge(json!({}), json!({"aud": aud})).unwrap();
    }
    for aud in [
        json!("other"),
        json!(["other"]),
        json!(""),
        json!([]),
        json!(null),
    ] {
        assert!(
            issuer
                .judge(json!({}), json!({"aud": aud}))
                .unwrap_err()
                .detail
                .contains("`aud`")
        );
    }
}

#[test]
fn leeway_applies_at_both_ends_but_not_to_what_the_log_has_forgotten() {
    let token = Issuer::new()
        .judge(json!({"typ": "application/AT+JWT"}), json!({}))
        .unwrap();
    let at = |now, forgotten| {
        let now = Time::from_seconds(now);
        let forgotten = Time::from_seconds(forgotten);
        token
            .standing()
            .check_time(now, Duration::from_secs(30), forgotten)
            .err()
            .map(|refusal| refusal.reason)
    };
    assert_eq!([at(70, 0), at(229, 199)], [None, None]);
    assert_eq!(at(69, 0), Some(Reason::InvalidToken));
    assert_eq!([at(230, 0), at(150, 200)], [Some(Reason::TokenExpired); 2]);
}

#[test]
fn a_subject_entry_refuses_lower_stamps_only() {
    let issuer = Issuer::new();
    let token = issuer.judge(json!({}), json!({})).unwrap();
    let passes = |realm, revision| {
        let mark = Mark {
            revision,
            ..Mark::default()
        };
        let find = |target| (target == Target::subject(realm, "ann")).then_some(mark);
        token
            .standing()
            .check_revocation(&issuer.keys, find)
            .is_ok()
    };
    assert_eq!(
        [
            passes("default", 6),
            passes("default", 5),
            passes("other", 6)
        ],
        [false, true, true]
    );
    assert!(
        token
            .standing()
            .check_revocation(&KeySet::default(), |_| None)
            .is_err()
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_edit_of_a_token_passes(at: prop::sample::Index, cut in 0..3_usize, insert in "[ -~č]{0,3}") {
        let issuer = Issuer::new();
        let token = issuer.sign(json!({}), json!({}));
        let mut edited = token.clone();
        let at = at.index(token.len());
        edited.replace_range(at..token.len().min(at + cut), &insert);
        prop_assert_eq!(verify(&edited, &issuer.keys).is_ok(), edited == token);
    }
}
