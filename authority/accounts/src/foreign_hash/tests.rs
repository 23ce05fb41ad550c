use super::{Hash, check};
use proptest::{prelude::*, test_runner::RngSeed};

const SALT: &str = "c2FsdHNhbHRzYWx0c2FsdA";
const OUTPUT: &str = "b3V0cHV0b3V0cHV0b3V0cHV0b3V0cHV0b3V0cHV0b3U";

#[test]
fn a_hash_that_costs_too_much_or_proves_too_little_is_refused() {
    for (hash, words) in [
        (
            format!("pbkdf2_sha256$10000001$salt${OUTPUT}"),
            "10 million",
        ),
        (format!("$pbkdf2$6000000${SALT}${OUTPUT}"), "10 million"),
        (format!("$scrypt$ln=18,r=8,p=1${SALT}${OUTPUT}"), "128 MiB"),
        (format!("$scrypt$ln=17,r=8,p=9${SALT}${OUTPUT}"), "1 GiB"),
        (format!("$scrypt$ln=200,r=8,p=1${SALT}${OUTPUT}"), "128 MiB"),
        (
            format!("$fbscrypt$v=1,n=20,r=8,p=1,ss=Bw,sk={OUTPUT}${SALT}${OUTPUT}"),
            "128 MiB",
        ),
        (
            format!("argon2$argon2id$v=19$m=262144,t=2,p=1${SALT}${OUTPUT}"),
            "128 MiB",
        ),
        (format!("{{bcrypt}}$2a$17${}", ".".repeat(53)), "4 to 16"),
        (format!("$P$S{}", "a".repeat(30)), "2^20"),
        ("pbkdf2_sha256$1000$salt$".into(), "not a whole"),
        ("pbkdf2_sha256$1000$salt$AA==".into(), "not a whole"),
        (format!("pbkdf2_sha256$0$salt${OUTPUT}"), "not a whole"),
        (
            format!("$fbscrypt$v=1,n=14,r=8,p=1,ss=Bw,sk=${SALT}$"),
            "not a whole",
        ),
        ("{noop}hunter2".into(), "not a whole"),
        ("5f4dcc3b5aa765d61d8327deb882cf99".into(), "not a whole"),
    ] {
        assert!(check(&hash).unwrap_err().detail.contains(words), "{hash}");
    }
    assert!(check(&format!("$scrypt$ln=17,r=8,p=8${SALT}${OUTPUT}")).is_ok());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_made_up_hash_panics_or_lets_a_password_in(
        start in prop::sample::select(vec![
            "", "$wp", "$P$", "$pbkdf2", "$pbkdf2-sha256", "pbkdf2_sha1", "pbkdf2:sha1:", "scrypt", "scrypt:2:1:", "$scrypt$ln=1,r=1,p=",
            "{scrypt}", "{pbkdf2}", "$fbscrypt$n=1,r=1,p=1,ss=,sk=", "$bcrypt-sha256$2b,", "argon2", "bcrypt", "AQAAAAEAAAAB",
        ]),
        parts in prop::collection::vec(prop::sample::select(vec!["$", "$", "$", "", "0", "1", "2", ":", "é", SALT, OUTPUT]), 0..10),
    ) {
        let hash = format!("{start}{}", parts.concat());
        if check(&hash).is_ok() {
            prop_assert!(!Hash::parse(&hash).is_some_and(|parsed| parsed.verifies("")), "{hash}");
        }
    }
}
