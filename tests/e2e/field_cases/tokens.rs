use crate::prelude::*;
use countersign_shared::clock::Clock;

#[tokio::test]
async fn ten_thousand_unknown_kids_cause_no_call_to_the_authority() {
    let authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority).via([link.url()]).start().await;
    let (before, started) = (link.bytes_to_server(), Instant::now());

    join_all((0..4).map(async |lane| {
        let mut connection = sidecar.connect().await;
        for n in 0..2500 {
            let header = jwt::encode(format!(
                r#"{{"alg":"ES256","typ":"at+jwt","kid":"{lane}-{n}"}}"#
            ));
            let reply = connection.auth(&format!("{header}.e30.AAAA")).await;
            assert!(
                reply.status == 401 && reply.body.contains("key is unknown"),
                "{reply:?}"
            );
        }
    }))
    .await;
    // Room for the pings, which go every five seconds, and for the end of the handshake.
    assert!(link.bytes_to_server() - before <= 100 + 10 * started.elapsed().as_secs());
}

#[tokio::test]
async fn a_new_token_passes_where_the_clock_lags_by_less_than_the_leeway() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let link = Proxy::to(authority.grpc()).await;
    let own_clock = Clock::frozen(clock.now());
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .clock(&own_clock)
        .start()
        .await;

    // Cut off, it cannot learn the authority's time from a pong.
    link.cut();
    eventually("the sidecar to notice", async || link.connections() > 1).await;
    clock.advance(29 * SECOND);
    assert_eq!(
        sidecar
            .verdict(&authority.admin().sign_in("ann").await.access_token)
            .await,
        Ok(())
    );
    clock.advance(2 * SECOND);
    assert_eq!(
        sidecar
            .verdict(&authority.admin().sign_in("ann").await.access_token)
            .await,
        Err(Reason::InvalidToken)
    );
}

#[tokio::test]
async fn a_sidecar_whose_clock_lags_by_a_day_goes_by_the_authoritys() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let expired = authority.admin().sign_in("ann").await.access_token;
    clock.advance(20 * MINUTE);
    let sidecar = Sidecar::builder(&authority)
        .clock(&Clock::frozen(clock.now() - 1440 * MINUTE))
        .start()
        .await;

    assert_eq!(
        sidecar
            .verdict(&authority.admin().sign_in("ann").await.access_token)
            .await,
        Ok(())
    );
    assert_eq!(sidecar.verdict(&expired).await, Err(Reason::TokenExpired));
}

#[tokio::test]
async fn aud_matches_as_a_string_or_an_array_and_fails_when_wrong_empty_or_missing() {
    let (stand_in, sidecar, _stream) = StandIn::with_sidecar().await;
    let with = async |aud: &Value| {
        sidecar
            .auth(&stand_in.token(json!({}), json!({"aud": aud})))
            .await
    };
    for aud in [json!("api"), json!(["api"]), json!(["other", "api"])] {
        assert_eq!(with(&aud).await.verdict(), Ok(()), "{aud}");
    }
    for aud in [
        json!("other"),
        json!("other api"),
        json!(["other"]),
        json!(""),
        json!([]),
        json!(null),
    ] {
        let reply = with(&aud).await;
        assert!(
            reply.status == 401 && reply.body.contains("`aud`"),
            "{aud}: {reply:?}"
        );
    }
}
