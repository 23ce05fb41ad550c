//! The rate limits of the token core.

use crate::prelude::*;
use tonic_types::StatusExt;

#[tokio::test]
async fn each_limit_refuses_says_when_to_retry_and_then_lets_through() {
    for party in ["client", "subject", "address"] {
        let clock = frozen_clock();
        let config =
            format!("[rate_limits]\nissues_per_{party} = '2/1m'\nrefreshes_per_{party} = '1/1m'");
        let authority = Authority::builder()
            .config(config)
            .clock(&clock)
            .start()
            .await;
        let (api, ip) = (authority.admin(), || String::from("192.0.2.1"));
        let issue = async || {
            api.issue(pb::IssueRequest {
                ip: ip(),
                ..login("ann")
            })
            .await
        };
        let refresh = async |pair: &pb::TokenPair| {
            let request = pb::RefreshRequest {
                refresh_token: pair.refresh_token.clone(),
                ip: ip(),
                ..Default::default()
            };
            api.tokens().refresh(request).await.map(drop)
        };
        let pairs = [issue().await.unwrap(), issue().await.unwrap()];
        for _and_its_retry in 0..2 {
            refresh(&pairs[0]).await.unwrap();
        }
        for (refused, wait) in [
            (issue().await.map(drop), 30),
            (refresh(&pairs[1]).await, 60),
        ] {
            let retry = refused
                .as_ref()
                .unwrap_err()
                .get_details_retry_info()
                .unwrap()
                .retry_delay;
            assert_eq!(
                (refusal(refused), retry),
                (Reason::RateLimited, Some(wait * SECOND)),
                "{party}"
            );
        }
        let other = authority.api(&api.key_for("other", Role::Issuer).await);
        other
            .issue(pb::IssueRequest {
                ip: "192.0.2.2".into(),
                ..login("bob")
            })
            .await
            .unwrap();

        clock.advance(MINUTE);
        issue().await.unwrap();
        refresh(&pairs[1]).await.unwrap();
    }
}

#[tokio::test]
async fn failed_authentication_is_limited_but_a_good_key_at_that_address_still_works() {
    let config =
        "[rate_limits]\nfailed_authentications_per_address = '2/1d'\nissues_per_subject = 'off'";
    let authority = Authority::builder().config(config).start().await;
    for expected in [
        Reason::Unauthorized,
        Reason::Unauthorized,
        Reason::RateLimited,
    ] {
        assert_eq!(
            refusal(authority.api("csk_wrong").issue(login("ann")).await),
            expected
        );
    }
    authority.admin().sign_in("ann").await;
}

#[tokio::test]
async fn with_redis_a_limit_outlasts_the_replica_that_counted_it() {
    let Some(redis) = Redis::start().await else {
        return;
    };
    let builder = Authority::builder().config("rate_limits.issues_per_subject = '1/1d'");
    let mut authority = builder.flag("--redis-url", redis.url()).start().await;
    authority.admin().sign_in("ann").await;
    authority.stop().await;
    authority.restart().await;
    assert_eq!(
        refusal(authority.admin().issue(login("ann")).await),
        Reason::RateLimited
    );
    authority.admin().sign_in("bob").await;
}
