//! A key that rotates under load is the subject of `guarantees::rotation`.

use crate::formats::{PROFILES, QUICK, check_kinds_stay_apart};
use crate::prelude::*;

#[tokio::test]
async fn a_refresh_token_is_no_access_token_and_the_reverse_in_every_format() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    for profile in QUICK {
        check_kinds_stay_apart(&api, &sidecar, profile).await;
    }

    // Both are JWEs here, and relabelling does not turn one into the other.
    let pair = api.sign_in_with("stateless-jwe").await;
    let relabel = |token: &str, with| {
        jwt::with_part(token, 0, jwt::patched(jwt::header(token), with).to_string())
    };
    let as_access = relabel(&pair.refresh_token, json!({"typ": null, "cty": "JWT"}));
    assert_eq!(
        [
            sidecar.verdict(&as_access).await,
            api.verdict(&as_access).await
        ],
        [Err(Reason::InvalidToken); 2]
    );
    let as_refresh = relabel(&pair.access_token, json!({"typ": "rt+jwt", "kid": "1"}));
    assert_eq!(
        refusal(api.refresh(&as_refresh).await),
        Reason::InvalidToken
    );
}

#[tokio::test]
async fn a_jwe_with_zip_is_refused_before_it_is_even_decrypted() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let pair = api.sign_in_with("stateless-jwe").await;
    for zip in [json!("DEF"), json!(""), json!(null)] {
        for token in [&pair.access_token, &pair.refresh_token] {
            let mut header = jwt::header(token);
            header["zip"] = zip.clone();
            // The header is authenticated, so decrypting first would give another complaint.
            let token = jwt::with_part(token, 0, header.to_string());
            let reply = sidecar.auth(&token).await;
            assert!(
                reply.status == 401 && reply.body.contains("`zip`"),
                "{reply:?}"
            );
            assert!(
                api.introspect(&token)
                    .await
                    .unwrap()
                    .detail
                    .contains("`zip`")
            );
            assert_eq!(refusal(api.refresh(&token).await), Reason::InvalidToken);
        }
    }
}
