//! Calls that race through different replicas.

use super::*;
use std::collections::HashSet;

const CONFIG: &str = "
    profiles.default.refresh_grace = '1h'
    profiles.kiosk.exclusive_device = true
    profiles.two.max_sessions = 2
    profiles.strict = { max_sessions = 2, on_limit = 'reject' }
";
const RACERS: usize = 9;

#[tokio::test]
async fn refreshes_device_rules_and_confirmations_hold_across_replicas_on_postgres() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    race(stores.authority()).await;
}

#[tokio::test]
async fn refreshes_device_rules_and_confirmations_hold_across_replicas_on_redis() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    race(stores.authority()).await;
    assert_eq!(stores.sql().await.count("sessions").await, 0);
}

pub async fn race(builder: AuthorityBuilder) -> Replicas {
    let replicas = Replicas::start(builder.config(CONFIG), 3).await;
    let apis: Vec<_> = (0..RACERS).map(|n| replicas.admin(n)).collect();
    let sidecar = replicas.sidecar(2).start().await;
    refreshes_share_one_successor(&apis, &sidecar).await;
    for round in 0..3 {
        one_subject_gets_an_exclusive_device(&apis, &format!("till-{round}")).await;
        let subject = format!("phone-owner-{round}");
        assert_eq!(
            survivors(&apis, &sidecar, on_device(&subject, "phone")).await,
            (RACERS, 1)
        );
        let limited = |profile: &str| pb::IssueRequest {
            profile: profile.into(),
            ..login(&format!("{profile}-{round}"))
        };
        assert_eq!(
            survivors(&apis, &sidecar, limited("two")).await,
            (RACERS, 2)
        );
        assert_eq!(survivors(&apis, &sidecar, limited("strict")).await, (2, 2));
    }
    a_wait_covers_the_sidecars_of_other_replicas(&replicas, &sidecar).await;
    replicas
}

async fn refreshes_share_one_successor(apis: &[Api], sidecar: &Sidecar) {
    let first = apis[0].sign_in("ann").await;
    let mut current = first.clone();
    for _ in 0..5 {
        let racers = join_all(
            apis.iter()
                .map(async |api| api.refresh(&current.refresh_token).await.unwrap()),
        )
        .await;
        let successors: HashSet<_> = racers.iter().map(|pair| &pair.refresh_token).collect();
        assert!(successors.len() == 1 && !successors.contains(&current.refresh_token));
        current = racers[0].clone();
    }
    assert_eq!(
        refusal(apis[0].refresh(&first.refresh_token).await),
        Reason::TokenReused
    );
    assert_eq!(
        refusal(apis[1].refresh(&current.refresh_token).await),
        Reason::TokenRevoked
    );
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &current.access_token)
        .await;
}

async fn one_subject_gets_an_exclusive_device(apis: &[Api], device: &str) {
    let request = |n| pb::IssueRequest {
        profile: "kiosk".into(),
        ..on_device(&format!("clerk-{n}"), device)
    };
    let outcomes = join_all(
        apis.iter()
            .enumerate()
            .map(|(n, api)| api.issue(request(n))),
    )
    .await;
    let refusals: Vec<_> = outcomes
        .into_iter()
        .filter(Result::is_err)
        .map(refusal)
        .collect();
    assert_eq!(refusals, [Reason::DeviceOccupied; RACERS - 1]);
}

/// Races one login through every connection. Returns how many got tokens, and how many of those
/// still stand.
async fn survivors(apis: &[Api], sidecar: &Sidecar, request: pb::IssueRequest) -> (usize, usize) {
    let outcomes = join_all(apis.iter().map(|api| api.issue(request.clone()))).await;
    apis[0]
        .revoke_confirmed(Target::Subject("somebody".into()))
        .await;
    let listed = apis[1].sessions_of(&request.subject).await.unwrap();
    let mut issued = 0;
    for outcome in outcomes {
        let Ok(pair) = outcome else {
            assert_eq!(refusal(outcome), Reason::SessionLimit);
            continue;
        };
        issued += 1;
        let stands = listed
            .iter()
            .any(|session| session.session_id == pair.session_id);
        assert_eq!(
            sidecar.verdict(&pair.access_token).await,
            if stands {
                Ok(())
            } else {
                Err(Reason::TokenRevoked)
            }
        );
    }
    (issued, listed.len())
}

async fn a_wait_covers_the_sidecars_of_other_replicas(replicas: &Replicas, near: &Sidecar) {
    let (api, link) = (replicas.admin(0), Proxy::to(replicas[1].grpc()).await);
    let far = replicas
        .sidecar(1)
        .via([link.url()])
        .flag("--name", "far")
        .start()
        .await;
    let pair = api.sign_in("bob").await;

    link.cut();
    let response = api.revoke_waiting(session_of(&pair), BRIEFLY).await;
    assert!(
        !response.confirmed && response.pending_verifiers.contains(&"far".into()),
        "{response:?}"
    );
    assert_eq!(far.verdict(&pair.access_token).await, Ok(()));

    link.heal();
    api.revoke_confirmed(session_of(&pair)).await;
    for sidecar in [near, &far] {
        assert_eq!(
            sidecar.verdict(&pair.access_token).await,
            Err(Reason::TokenRevoked)
        );
    }
}
