//! Each test holds for every order in which its calls may land.

use super::*;
use tonic::Status;

const RACERS: usize = 24;
const ROUNDS: usize = 12;

/// Sends the logins at once, and returns the winners. The rest must fail with `loss`.
async fn race(
    site: &Site,
    loss: Option<Reason>,
    login: impl Fn(usize) -> pb::IssueRequest,
) -> Vec<pb::TokenPair> {
    let won = |outcome: Result<_, Status>| {
        outcome
            .map_err(|status| assert_eq!(Some(refusal::<()>(Err(status))), loss))
            .ok()
    };
    join_all((0..RACERS).map(|n| site.api.issue(login(n))))
        .await
        .into_iter()
        .filter_map(won)
        .collect()
}

/// Checks that `count` of the pairs stand, and that they are the sessions that are listed for ann.
async fn assert_survivors(site: &Site, pairs: &[pb::TokenPair], count: usize) {
    let standing = pairs
        .iter()
        .zip(site.standing(pairs).await)
        .filter(|(_, stands)| *stands);
    let mut standing: Vec<_> = standing.map(|(pair, _)| &pair.session_id).collect();
    let listed = site.api.sessions_of("ann").await.unwrap();
    let mut listed: Vec<_> = listed.iter().map(|session| &session.session_id).collect();
    standing.sort();
    listed.sort();
    assert_eq!((standing.len(), standing), (count, listed));
}

#[tokio::test]
async fn racing_logins_cannot_pass_a_limit_that_rejects() {
    let site = Site::start().await;
    let winners = race(&site, Some(Reason::SessionLimit), |n| {
        on("three", "ann", &format!("device-{n}"))
    })
    .await;
    assert_eq!(winners.len(), 3);
    assert_survivors(&site, &winners, 3).await;
}

#[tokio::test]
async fn racing_logins_all_succeed_and_leave_no_more_than_a_limit_that_evicts() {
    let site = Site::start().await;
    let pairs = race(&site, None, |n| on("pair", "ann", &format!("device-{n}"))).await;
    assert_survivors(&site, &pairs, 2).await;
}

#[tokio::test]
async fn racing_logins_on_one_device_leave_one_session() {
    let site = Site::start().await;
    let pairs = race(&site, None, |n| {
        on(["default", "single", "kiosk"][n % 3], "ann", "phone")
    })
    .await;
    assert_survivors(&site, &pairs, 1).await;
}

#[tokio::test]
async fn one_of_the_subjects_who_race_for_an_exclusive_device_gets_it() {
    let site = Site::start().await;
    let winners = race(&site, Some(Reason::DeviceOccupied), |n| {
        on("kiosk", &format!("user-{n}"), "desk")
    })
    .await;
    assert_eq!(site.standing(&winners).await, [true]);
}

#[tokio::test]
async fn an_exclusive_and_a_sharing_login_that_race_never_both_win() {
    let site = Site::start().await;
    for round in 0..ROUNDS {
        let mut logins = [("kiosk", "ann"), ("default", "bob")];
        logins.rotate_left(round % 2);
        let logins = logins.map(|(profile, subject)| {
            site.api
                .issue(on(profile, subject, &format!("desk-{round}")))
        });
        let losses: Vec<_> = join_all(logins)
            .await
            .into_iter()
            .filter(Result::is_err)
            .map(refusal)
            .collect();
        assert_eq!(losses, [Reason::DeviceOccupied]);
    }
}

#[tokio::test]
async fn no_login_that_races_with_disabling_survives_it() {
    let site = Site::start().await;
    // Each keeps signing in until it is refused, so some are under way when the subject is
    // disabled.
    let sign_in_until_refused = async |_| {
        let mut pairs = Vec::new();
        loop {
            match site.api.issue(login("ann")).await {
                Ok(pair) => pairs.push(pair),
                refused => break assert_eq!(refusal(refused), Reason::SubjectDisabled),
            }
        }
        pairs
    };
    let disable = async {
        eventually("a login", async || {
            !site.api.sessions_of("ann").await.unwrap().is_empty()
        })
        .await;
        site.api.disable("ann").await.unwrap()
    };
    let (pairs, _) = tokio::join!(
        in_time("the refusals", join_all((0..8).map(sign_in_until_refused))),
        disable
    );
    site.api.enable("ann").await.unwrap();
    assert_survivors(&site, &pairs.concat(), 0).await;
}

#[tokio::test]
async fn a_refresh_that_races_with_eviction_does_not_bring_the_session_back() {
    let site = Site::start().await;
    let mut pairs = vec![site.sign_in("newest", "ann", "").await];
    for _ in 0..ROUNDS {
        let token = pairs.last().unwrap().refresh_token.clone();
        let (new, refreshed) =
            tokio::join!(site.sign_in("newest", "ann", ""), site.api.refresh(&token));
        match refreshed {
            Ok(pair) => pairs.push(pair),
            refused => assert_eq!(refusal(refused), Reason::TokenRevoked),
        }
        pairs.push(new);
    }
    assert_survivors(&site, &pairs, 1).await;
    assert_eq!(site.standing(pairs.last()).await, [true]);
}

#[tokio::test]
async fn a_refresh_that_races_with_new_claims_loses_neither_the_claims_nor_the_rotation() {
    let site = Site::start().await;
    let mut pair = site.api.sign_in("ann").await;
    for round in 0..ROUNDS {
        let setting = site
            .api
            .set_claims(&pair.session_id, json!({"round": round}));
        let (set, refreshed) = tokio::join!(setting, site.api.refresh(&pair.refresh_token));
        set.unwrap();
        assert_eq!(
            site.api.verdict(&pair.refresh_token).await,
            Err(Reason::TokenReused),
            "the rotation is stored"
        );
        pair = site
            .api
            .refresh(&refreshed.unwrap().refresh_token)
            .await
            .unwrap();
        assert_eq!(jwt::payload(&pair.access_token)["round"], round);
    }
}
