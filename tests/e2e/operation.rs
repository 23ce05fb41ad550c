//! Running the programs: first start, the master key, health, shutdown and logs.

use crate::prelude::*;
use std::{fs, os::unix::fs::PermissionsExt};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1 as reflection;

async fn health(server: &Server) -> ServingStatus {
    HealthClient::new(channel(&server.url()))
        .check(HealthCheckRequest::default())
        .await
        .unwrap()
        .get_ref()
        .status()
}

async fn reflected_services(server: &Server) -> Vec<String> {
    use reflection::{
        server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
    };
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let request = tokio_stream::once(reflection::ServerReflectionRequest {
        host: String::new(),
        message_request,
    });
    let mut client =
        reflection::server_reflection_client::ServerReflectionClient::new(channel(&server.url()));
    let response = client
        .server_reflection_info(request)
        .await
        .unwrap()
        .get_mut()
        .message()
        .await
        .unwrap()
        .unwrap();
    let Some(MessageResponse::ListServicesResponse(list)) = response.message_response else {
        panic!("{response:?}")
    };
    list.service
        .iter()
        .filter_map(|service| service.name.strip_prefix("countersign.v1."))
        .map(Into::into)
        .collect()
}

#[tokio::test]
async fn the_first_start_writes_private_files_and_later_ones_leave_them_alone() {
    let mut authority = Authority::start().await;
    let dir = authority.data_dir();
    let secrets = || ["admin.key", "master.key"].map(|name| fs::read(dir.join(name)).unwrap());
    for name in ["admin.key", "master.key"] {
        assert_eq!(
            fs::metadata(dir.join(name)).unwrap().permissions().mode() & 0o777,
            0o600,
            "{name}"
        );
    }
    let before = (
        secrets(),
        authority.get("/.well-known/jwks.json").await.body,
    );

    authority.stop().await;
    authority.restart().await;
    assert_eq!(
        (
            secrets(),
            authority.get("/.well-known/jwks.json").await.body
        ),
        before
    );
}

#[tokio::test]
async fn a_wrong_or_missing_master_key_stops_the_start_and_makes_no_new_keys() {
    let (mut authority, other) = tokio::join!(Authority::start(), Authority::start());
    let pair = authority.admin().sign_in("ann").await;
    let jwks = authority.get("/.well-known/jwks.json").await.body;
    authority.stop().await;
    let file = authority.data_dir().join("master.key");
    let right = fs::read(&file).unwrap();

    for wrong in [
        Some(fs::read(other.data_dir().join("master.key")).unwrap()),
        Some(b"junk".into()),
        None,
    ] {
        wrong
            .as_ref()
            .map_or_else(|| fs::remove_file(&file), |wrong| fs::write(&file, wrong))
            .unwrap();
        let error = run(&mut authority.command()).await.failure();
        assert!(
            error.contains("master key") && error.contains(file.to_str().unwrap()),
            "{error}"
        );
        assert_eq!(fs::read(&file).ok(), wrong);
    }

    fs::write(&file, right).unwrap();
    authority.restart().await;
    assert_eq!(authority.get("/.well-known/jwks.json").await.body, jwks);
    authority
        .admin()
        .refresh(&pair.refresh_token)
        .await
        .unwrap();
}

#[tokio::test]
async fn a_master_key_that_is_given_stays_out_of_the_data_directory() {
    let donor = Authority::start().await;
    let mut authority = Authority::builder()
        .flag("--master-key-file", donor.data_dir().join("master.key"))
        .start()
        .await;
    let pair = authority.admin().sign_in("ann").await;
    authority.stop().await;
    authority.restart().await;

    authority
        .admin()
        .refresh(&pair.refresh_token)
        .await
        .unwrap();
    assert!(!authority.data_dir().join("master.key").exists());
}

#[tokio::test]
async fn a_port_in_use_stops_the_start_names_the_flag_and_leaves_no_lease() {
    let authority = Authority::start().await;
    let (second, sidecar) = (
        Authority::builder().build(),
        Sidecar::builder(&authority).build(),
    );
    for (server, mut command) in [(&*second, second.command()), (&*sidecar, sidecar.command())] {
        let _squatter = std::net::TcpListener::bind(server.http()).unwrap();
        let error = run(&mut command).await.failure();
        assert!(error.contains("--http-listen"), "{error}");
    }
    assert_eq!(authority.admin().verifiers().await.unwrap().verifiers, []);
}

#[tokio::test]
async fn a_second_authority_on_the_same_sqlite_store_is_refused() {
    let authority = Authority::start().await;
    let mut second = authority_command();
    second.args([
        "serve",
        "--issuer",
        ISSUER,
        "--grpc-listen",
        "127.0.0.1:0",
        "--http-listen",
        "127.0.0.1:0",
    ]);
    let error = run(second.arg("--data-dir").arg(authority.data_dir()))
        .await
        .failure();
    assert!(error.contains("another authority"), "{error}");
}

#[tokio::test]
async fn health_and_reflection_need_no_key_and_health_follows_readiness() {
    let authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    link.cut();
    let sidecar = Sidecar::builder(&authority).via([link.url()]).spawn().await;
    eventually("an unready sidecar to say so", async || {
        health(&sidecar).await == ServingStatus::NotServing
    })
    .await;
    link.heal();

    for server in [&*authority, &*sidecar] {
        eventually("health", async || {
            health(server).await == ServingStatus::Serving
        })
        .await;
        assert_eq!(
            [
                server.get("/healthz").await.status,
                server.get("/readyz").await.status
            ],
            [200; 2]
        );
    }
    let services = reflected_services(&authority).await;
    for name in [
        "TokenService",
        "SessionService",
        "KeyService",
        "WatchService",
        "ClientService",
    ] {
        assert!(
            services.contains(&name.into()),
            "{name} is not in {services:?}"
        );
    }
    assert_eq!(reflected_services(&sidecar).await, ["VerifierService"]);
}

#[tokio::test]
async fn sigterm_answers_a_call_in_flight_and_ends_open_streams() {
    let mut authority = Authority::start().await;
    let api = authority.admin();
    let mut watcher = Watcher::open(&api, Watcher::hello(None)).await.unwrap();
    watcher.catch_up().await;

    // The watcher never acks, so the call is waiting from when its entry arrives.
    let waiting = api.revoke_waiting(Target::Subject("ann".into()), 60 * MINUTE);
    let stopping = async {
        while watcher.catch_up().await.entries.is_empty() {}
        authority.stop().await;
    };
    let (response, ()) = tokio::join!(waiting, stopping);
    assert_eq!(
        (response.confirmed, response.pending_verifiers),
        (false, vec!["watcher".into()])
    );
    assert_eq!(Reason::of(&watcher.end().await), Some(Reason::Unavailable));
}

#[tokio::test]
async fn no_secret_reaches_a_log_at_any_level() {
    let mut authority = Authority::builder()
        .flag("--log-level", "trace")
        .start()
        .await;
    let admin = authority.admin();
    let (issuer, verifier) = (
        admin.key_for("web", Role::Issuer).await,
        admin.key_for("edge", Role::Verifier).await,
    );
    let mut sidecar = Sidecar::builder(&authority)
        .key(&verifier)
        .flag("--log-level", "trace")
        .start()
        .await;
    let api = authority.api(&issuer);

    let mut pairs = vec![api.sign_in("ann").await];
    for n in 0..2 {
        pairs.push(api.refresh(&pairs[n].refresh_token).await.unwrap());
    }
    let tokens: Vec<_> = pairs
        .into_iter()
        .flat_map(|pair| [pair.access_token, pair.refresh_token])
        .collect();
    // Each token goes everywhere, since failures are what gets logged.
    for token in &tokens {
        sidecar.auth(token).await;
        let _ = (
            api.introspect(token).await,
            api.refresh(token).await,
            authority.api(token).verifiers().await,
        );
        let _ = api.revoke(Target::Token(token.clone())).await;
    }
    sidecar.stop().await;
    authority.stop().await;

    let log = authority.log() + &sidecar.log();
    let master = fs::read_to_string(authority.data_dir().join("master.key"))
        .unwrap()
        .trim()
        .to_owned();
    for secret in tokens
        .iter()
        .chain(&[issuer, verifier, master, authority.admin_key()])
    {
        assert!(
            !log.contains(&secret[secret.len() - 24..]),
            "{secret} is in the log"
        );
    }
}

#[tokio::test]
async fn a_callers_text_cannot_forge_a_line_of_the_log() {
    let authority = Authority::builder()
        .flag("--log-level", "debug")
        .start()
        .await;
    let text = || "x\nFORGED\x1b[2J".to_owned();
    let hello = pb::Hello {
        name: text(),
        ..Watcher::hello(None)
    };
    Watcher::open(&authority.admin(), hello)
        .await
        .unwrap()
        .catch_up()
        .await;
    let request = pb::RevokeRequest {
        target: Some(Target::Subject(text())),
        reason: text(),
        ..Default::default()
    };
    authority.admin().tokens().revoke(request).await.unwrap();

    let log = authority.log();
    assert!(
        log.contains("FORGED") && !log.contains("\nFORGED") && !log.contains('\x1b'),
        "{log}"
    );
}
