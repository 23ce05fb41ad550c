use crate::formats::PROFILES;
use crate::prelude::*;

#[tokio::test]
async fn local_verifying_sends_nothing_and_needs_no_authority() {
    let mut authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--cache-size", "0")
        .start()
        .await;
    let pairs = authority.admin().sign_in_many(100).await;
    let (first, rest) = pairs.split_at(50);

    let before = link.bytes_to_server();
    for pair in first {
        assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
    }
    // A ping may fall in between, but it is far smaller than even one token.
    assert!(link.bytes_to_server() - before < pairs[0].access_token.len() as u64);

    authority.kill().await;
    for pair in rest {
        assert!(sidecar.verify(&pair.access_token, &[]).await.unwrap().valid);
    }
}

#[tokio::test]
async fn local_decrypting_and_checking_a_shared_secret_need_no_authority() {
    let mut authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let pairs =
        join_all(["jwe", "jwe-hs256", "hs256"].map(|profile| api.sign_in_with(profile))).await;
    authority.kill().await;
    for pair in pairs {
        assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
    }
}
