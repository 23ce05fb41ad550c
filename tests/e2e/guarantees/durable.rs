use crate::prelude::*;
use std::cell::RefCell;
use tonic::{Code, Status};

/// Something that a reply promised.
#[derive(Debug)]
enum Promise {
    Live(pb::TokenPair),
    /// Two rotations old. Were the second lost, the grace window would still let it in.
    Superseded(String),
    Revoked(String),
    Client(String),
}

/// Writes until the authority goes away. Each promise has its own session, which no later call
/// touches.
async fn write(api: &Api, name: String, promises: &RefCell<Vec<Promise>>) -> Result<(), Status> {
    for step in 0.. {
        let subject = format!("{name}-{step}");
        let pair = api.issue(login(&subject)).await?;
        let revoke = async |target: Target| {
            api.revoke(target)
                .await
                .map(|_| Promise::Revoked(pair.access_token.clone()))
        };
        let promise = match fastrand::u8(..6) {
            0 => Promise::Live(pair),
            1 => {
                api.refresh(&api.refresh(&pair.refresh_token).await?.refresh_token)
                    .await?;
                Promise::Superseded(pair.refresh_token)
            }
            2 => revoke(Target::Token(pair.access_token.clone())).await?,
            3 => revoke(Target::SessionId(pair.session_id.clone())).await?,
            4 => revoke(Target::Subject(subject)).await?,
            _ => Promise::Client(
                api.create_client(&subject, Role::Issuer, "", &[AUDIENCE])
                    .await?,
            ),
        };
        promises.borrow_mut().push(promise);
    }
    Ok(())
}

async fn check(promise: &Promise, authority: &Authority, api: &Api, sidecar: &Sidecar) {
    match promise {
        Promise::Live(pair) => {
            assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
            api.refresh(&pair.refresh_token).await.unwrap();
        }
        Promise::Superseded(token) => {
            assert_eq!(refusal(api.refresh(token).await), Reason::TokenReused)
        }
        Promise::Revoked(token) => {
            assert_eq!(api.verdict(token).await, Err(Reason::TokenRevoked));
            assert_eq!(sidecar.verdict(token).await, Err(Reason::TokenRevoked));
        }
        Promise::Client(key) => drop(authority.api(key).sessions_of("ann").await.unwrap()),
    }
}

#[tokio::test]
async fn durable_what_was_acknowledged_under_load_survives_kill_9() {
    let mut authority = Authority::builder()
        .config("profiles.default.refresh_grace = '1h'")
        .start()
        .await;
    for round in 0..3 {
        let (api, promises) = (authority.admin(), RefCell::default());
        let writers =
            join_all((0..16).map(|writer| write(&api, format!("w{round}-{writer}"), &promises)));
        let killer = async {
            eventually("the load to build", async || promises.borrow().len() >= 100).await;
            authority.kill().await;
        };
        for ended in tokio::join!(writers, killer).0 {
            let status = ended.unwrap_err();
            assert!(
                Reason::of(&status).is_none() && status.code() != Code::Ok,
                "not the kill: {status:?}"
            );
        }

        authority.restart().await;
        let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
        join_all(
            promises
                .into_inner()
                .iter()
                .map(|promise| check(promise, &authority, &api, &sidecar)),
        )
        .await;
    }
}
