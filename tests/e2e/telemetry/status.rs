//! `countersign status`, and the gauges that say the same.

use super::*;
use crate::audit::script;

#[tokio::test]
async fn stores_keys_and_sidecars_fit_one_screen() {
    let authority = Authority::start().await;
    let _sidecar = Sidecar::builder(&authority)
        .flag("--name", "edge-1")
        .start()
        .await;
    let api = authority.admin();
    let (kid, revision) = (
        crate::keys::kid(&api.sign_in("ann").await.access_token),
        api.settle().await,
    );
    for n in 0..6 {
        api.rotate("HS256", &format!("audience-{n}")).await.unwrap();
    }
    let screen = authority.cli(&["status"]).await.success();
    assert!(
        screen.lines().next().unwrap().ends_with(": ready") && screen.lines().count() <= 24,
        "{screen}"
    );
    for words in [ISSUER, "SQLite", &kid, "more; --json lists all", "edge-1"] {
        assert!(screen.contains(words), "{words} is not in\n{screen}");
    }

    let shown = script(&authority, "status").await;
    assert_eq!(
        shown["stores"],
        json!([{"store": "SQLite", "available": true, "holds": "everything"}])
    );
    assert_eq!(
        (&shown["ready"], &shown["verifiers"][0]["name"]),
        (&json!(true), &json!("edge-1"))
    );
    assert!(
        shown["revision"].as_u64().unwrap() >= revision
            && shown["keys"].as_array().unwrap().len() > 10,
        "{shown}"
    );
}

#[tokio::test]
async fn it_needs_an_admin_and_shows_keys_only_to_an_admin_of_all() {
    let authority = Authority::start().await;
    let status = async |name, role| {
        let key = authority.write("key", authority.admin().key_for(name, role).await);
        run(authority_command()
            .args(["status", "--authority", &authority.url(), "--api-key-file"])
            .arg(key))
        .await
    };
    assert!(
        status("web", Role::Issuer)
            .await
            .failure()
            .contains("FORBIDDEN")
    );
    let screen = status("tenant", Role::Admin).await.success();
    assert!(
        screen.contains("keys: FORBIDDEN") && screen.contains("no verifiers"),
        "{screen}"
    );
}

#[tokio::test]
async fn a_store_that_is_down_is_named_by_status_metrics_and_traces() {
    let (Some(mut stores), collector) = (Stores::with_redis().await, Collector::start().await)
    else {
        return;
    };
    let authority = stores
        .authority()
        .metered()
        .env(&exporting(&collector.url("grpc"), "grpc"))
        .start()
        .await;
    let gauges = async || {
        let page = authority.scrape().await;
        let [sql, redis] = ["PostgreSQL", "Redis"]
            .map(|store| page.get("countersign_store_up", &[("store", store)]));
        [sql, redis, page.get("countersign_ready", &[])]
    };
    authority.admin().sign_in("ann").await;
    assert_eq!(gauges().await, [1.0; 3]);
    assert_eq!(
        collector.span("Redis command", "OK").await.trace,
        collector.span("TokenService/Issue", "OK").await.trace
    );

    stores.redis.as_mut().unwrap().kill();
    eventually("Redis to be missed", async || {
        gauges().await == [1.0, 0.0, 0.0]
    })
    .await;
    let output = authority.cli(&["status"]).await;
    let title = output.stdout.lines().next().unwrap();
    assert!(
        output.status.code() == Some(1) && title.contains("NOT READY") && title.contains("Redis"),
        "{output:?}"
    );
    assert!(output.stdout.contains("ES256"), "{output:?}");
    assert_eq!(
        refusal(authority.admin().issue(login("ann")).await),
        Reason::Unavailable
    );
    assert!(
        collector
            .span("TokenService/Issue", "UNAVAILABLE")
            .await
            .is_error
    );
    let failed = [("store", "Redis"), ("outcome", "UNAVAILABLE")];
    assert!(
        authority
            .scrape()
            .await
            .get("countersign_store_operations_total", &failed)
            >= 1.0
    );

    stores.postgres.crash();
    eventually("PostgreSQL to be missed", async || {
        gauges().await == [0.0; 3]
    })
    .await;
    let output = authority.cli(&["status", "--json"]).await;
    let shown: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), &shown["stores"][0]["available"]),
        (Some(1), &json!(false)),
        "{shown}"
    );
    assert!(
        shown["verifiers_error"]
            .as_str()
            .unwrap()
            .starts_with("UNAVAILABLE"),
        "{shown}"
    );
}
