//! Sidecars that die, and what a fleet's leases cost.

mod fleet;
mod routes;
mod state_dir;

use crate::prelude::*;

fn somebody() -> Target {
    Target::Subject("somebody".into())
}

/// The names that hold a revocation up.
async fn pending(api: &Api) -> Vec<String> {
    let response = api.revoke_waiting(somebody(), BRIEFLY).await;
    assert!(!response.confirmed, "{response:?}");
    response.pending_verifiers
}

#[tokio::test]
async fn an_unconfirmed_wait_says_when_the_pending_leases_have_all_run_out() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    for (name, lease) in [("brief", 100), ("long", 200)] {
        let hello = pb::Hello {
            name: name.into(),
            max_staleness: seconds(lease),
            ..Watcher::hello(None)
        };
        Watcher::open(&api, hello).await.unwrap().catch_up().await;
    }
    let response = api.revoke_waiting(somebody(), BRIEFLY).await;
    assert_eq!(response.pending_verifiers, ["brief", "long"]);
    // The stored lease is a second and 1% longer.
    let certain_at = clock.now() + 203 * SECOND;
    assert_eq!(response.certain_at.map(Time::from), Some(certain_at));
    let printed = authority
        .cli(&["token", "revoke", "--subject", "ann", "--wait", "200ms"])
        .await;
    assert_says(&printed.stdout, &format!("certain_at         {certain_at}"));

    clock.advance(202 * SECOND);
    assert_eq!(pending(&api).await, ["long"]);
    clock.advance(SECOND);
    let response = api.revoke_waiting(somebody(), BRIEFLY).await;
    assert_eq!((response.confirmed, response.certain_at), (true, None));
}

#[tokio::test]
async fn an_admin_can_forget_a_dead_sidecar_but_not_its_living_namesake() {
    let authority = Authority::start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let named = Sidecar::builder(&authority).flag("--name", "web-1");
    named.clone().start().await.kill().await;
    let _namesake = named.via([link.url()]).start().await;
    let forget = async |name| {
        authority
            .cli(&["verifier", "forget", name, "--reason", "burnt", "--json"])
            .await
    };
    assert_says(&forget("web-2").await.failure(), "NOT_FOUND");

    let request = pb::ForgetVerifierRequest {
        name: "web-1".into(),
        ..Default::default()
    };
    for (name, role, realm, audience, reason) in [
        (
            "issuer",
            Role::Issuer,
            "default",
            AUDIENCE,
            Reason::Forbidden,
        ),
        (
            "other-realm",
            Role::Admin,
            "staff",
            AUDIENCE,
            Reason::NotFound,
        ),
        (
            "other-audience",
            Role::Admin,
            "default",
            "billing",
            Reason::NotFound,
        ),
    ] {
        let stranger = authority.api(
            &api.create_client(name, role, realm, &[audience])
                .await
                .unwrap(),
        );
        assert_eq!(
            refusal(stranger.watch().forget_verifier(request.clone()).await),
            reason,
            "{name}"
        );
    }

    let printed: Value = serde_json::from_str(&forget("web-1").await.success()).unwrap();
    assert_eq!(printed, json!({"forgotten": 1, "kept": 1}));
    api.revoke_confirmed(somebody()).await;
    let [event] = &api.events_of("verifier_forgotten").await[..] else {
        panic!("not one event")
    };
    assert_eq!(
        [&event.target, &event.caller, &event.reason],
        ["web-1", "admin", "burnt"]
    );

    assert_says(&forget("web-1").await.failure(), "alive");
    link.black_hole();
    assert_eq!(pending(&api).await, ["web-1"]);
}

#[tokio::test]
async fn one_process_can_be_forgotten_while_its_namesake_is_cut_off() {
    let authority = Authority::start().await;
    let (api, named) = (
        authority.admin(),
        Sidecar::builder(&authority).flag("--name", "web-1"),
    );
    named.clone().start().await.kill().await;
    let dead = api
        .verifiers()
        .await
        .unwrap()
        .verifiers
        .remove(0)
        .process_id;
    let mut namesake = named.start().await;
    namesake.freeze();
    authority
        .cli(&["verifier", "forget", "web-1", "--process", &dead])
        .await
        .success();
    let [left] = &api.verifiers().await.unwrap().verifiers[..] else {
        panic!("not one lease")
    };
    assert_ne!(left.process_id, dead);
}

#[tokio::test]
async fn a_sidecar_that_was_forgotten_by_mistake_gets_a_lease_again_when_it_is_back() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let mut sidecar = Sidecar::builder(&authority)
        .flag("--name", "web-1")
        .start()
        .await;
    sidecar.freeze();
    authority
        .cli(&["verifier", "forget", "web-1"])
        .await
        .success();
    assert!(api.verifiers().await.unwrap().verifiers.is_empty());
    sidecar.thaw();
    eventually("its next ping", async || {
        api.verifiers().await.unwrap().verifiers.len() == 1
    })
    .await;
}
