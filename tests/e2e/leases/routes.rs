//! A route's own `max_staleness`.

use super::*;
use futures_util::StreamExt;

const ROUTES: &str = "routes = [{ path = '/payments', max_staleness = '5s' }]";

#[tokio::test]
async fn a_route_fails_closed_at_its_own_time_while_the_rest_serves_on() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let link = Proxy::to(authority.grpc()).await;
    let fronted = Fronted::start(
        Sidecar::builder(&authority).via([link.url()]).clock(&clock),
        ROUTES,
    )
    .await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let (mut socket, _service) = fronted.websocket("/payments/held", &token).await;

    link.cut();
    eventually("the sidecar to notice", async || link.connections() > 1).await;
    clock.advance(5 * SECOND - Duration::from_millis(1));
    assert_eq!(fronted.get("/payments/1", &token).await.status, 200);
    clock.advance(Duration::from_millis(1));
    for path in ["/payments/1", "/PAYMENTS", "/%70ayments"] {
        let reply = fronted.get(path, &token).await;
        assert!(
            reply.status == 503 && reply.body.contains("this route's max_staleness"),
            "{reply:?}"
        );
    }
    assert!(
        in_time("the stream to end", socket.next())
            .await
            .unwrap()
            .unwrap()
            .is_close()
    );
    assert_eq!(fronted.get("/articles", &token).await.status, 200);
    assert_eq!(fronted.sidecar.get("/readyz").await.status, 200);

    link.heal();
    eventually("the route to serve again", async || {
        fronted.get("/payments", &token).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_sidecar_pings_often_enough_for_its_strictest_route_and_logs_going_stale() {
    let authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--max-staleness", "30s");
    let mut fronted = Fronted::start(sidecar.metered(), "").await;
    fronted.configure(&ROUTES.replace("5s", "1s"));
    fronted.sidecar.process().signal(Signal::HUP);
    fronted.sidecar.logs("reloaded the rules").await;

    // Pings that come every five seconds could never do this, and on a slow machine it is tried
    // again.
    let mut fresh_since = Instant::now();
    eventually("the proof to stay fresh for three seconds", async || {
        if fronted
            .sidecar
            .scrape()
            .await
            .get("countersign_sidecar_staleness_seconds", &[])
            >= 1.0
        {
            fresh_since = Instant::now();
        }
        fresh_since.elapsed() > 3 * SECOND
    })
    .await;
    link.black_hole();
    fronted.sidecar.logs("stale for routes").await;

    let brief = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--max-staleness", "1s");
    link.heal();
    let brief = brief.start().await;
    link.cut();
    brief.logs("refusing every request").await;
    link.heal();
    brief.logs("no longer stale").await;
}

#[tokio::test]
async fn a_max_staleness_that_could_not_take_effect_is_refused() {
    let (authority, file) = (
        Authority::start().await,
        tempfile::NamedTempFile::new().unwrap(),
    );
    for (value, words) in [
        ("6m", "above the sidecar's"),
        ("10ms", "at least 1s"),
        ("soon", "not a duration"),
    ] {
        std::fs::write(&file, ROUTES.replace("5s", value)).unwrap();
        assert_says(
            &run(sidecar_command()
                .args(["check", "--config"])
                .arg(file.path()))
            .await
            .failure(),
            words,
        );
        let start = Sidecar::builder(&authority)
            .flag("--config", file.path())
            .build();
        assert_says(&run(&mut start.command()).await.failure(), words);
    }
    std::fs::write(
        &file,
        ROUTES.replace(']', ", { path = '/payments/refund' }]"),
    )
    .unwrap();
    Sidecar::builder(&authority)
        .flag("--config", file.path())
        .start()
        .await
        .logs("does not inherit")
        .await;
    // Behind a gateway that does not say which path was asked for, the route could be any.
    std::fs::write(&file, ROUTES).unwrap();
    let sidecar = Sidecar::builder(&authority)
        .flag("--config", file.path())
        .start()
        .await;
    assert_eq!(
        sidecar
            .verdict(&authority.admin().sign_in("ann").await.access_token)
            .await,
        Err(Reason::Forbidden)
    );
}
