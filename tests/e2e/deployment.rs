//! The flags in the deployment files start our programs.

use crate::prelude::*;
use std::collections::HashMap;
use std::path::Path;

fn read(file: &str) -> String {
    let deploy = Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy");
    std::fs::read_to_string(deploy.join(file)).unwrap()
}

/// A file's `--name=value` flags and `--allow-plaintext`: the authority's, and from `--authority`
/// on, the sidecar's.
fn flags(files: &[&str]) -> (Vec<String>, Vec<String>) {
    let text: String = files.iter().map(|file| read(file)).collect();
    let is_ours = |word: &&str| {
        word.starts_with("--") && (word.contains('=') || *word == "--allow-plaintext")
    };
    let mut all: Vec<_> = text
        .split_whitespace()
        .filter(is_ours)
        .map(String::from)
        .collect();
    let sidecars = all.split_off(
        all.iter()
            .position(|flag| flag.starts_with("--authority="))
            .unwrap(),
    );
    (all, sidecars)
}

/// Every address and path must be replaced, so that nothing but loopback is listened on or dialled.
fn localised(flags: Vec<String>, local: &HashMap<&str, String>) -> impl Iterator<Item = String> {
    flags.into_iter().map(|flag| match flag.split_once('=') {
        None | Some(("--issuer" | "--audience" | "--shutdown-delay", _)) => flag,
        Some((name, _)) => format!(
            "{name}={}",
            local
                .get(name)
                .unwrap_or_else(|| panic!("{name} has no local value"))
        ),
    })
}

/// The manifests' configuration with a local key in place of the cluster's, and a token by that key.
fn stand_in_cluster(place: &Authority) -> [String; 2] {
    let signer = jwt::Signer::generate();
    let manifest = read("kubernetes/authority.yaml");
    let config = manifest.split("authority.toml: |").nth(1).unwrap();
    let (terms, _) = config.split_once("jwks_url").unwrap();
    let key = place.write("cluster.jwk", signer.jwk().to_string());
    let config = format!("{terms}public_key_file = {key:?}");

    let service = read("kubernetes/service.yaml");
    assert!(!service.contains("api-key") && !service.contains("secret"));
    let audience = service
        .split("audience: \"")
        .nth(1)
        .unwrap()
        .split('"')
        .next();
    let now = countersign_shared::clock::Clock::system().now().seconds();
    let claims = json!({
        "iss": "https://kubernetes.default.svc.cluster.local",
        "sub": "system:serviceaccount:default:api",
        "aud": [audience], "iat": now, "nbf": now, "exp": now + 3600,
    });
    let token = signer.sign(&json!({"alg": "ES256", "kid": "any"}), &claims);
    [("cluster.toml", config), ("token", token)]
        .map(|(name, contents)| place.write(name, contents).display().to_string())
}

/// With the manual's own command.
async fn create_the_sidecars_client(local: &HashMap<&str, String>) {
    let manual = read("../docs/deployment.md").replace("\\\n", "");
    let line = manual
        .lines()
        .find(|line| line.contains("--workload-issuer"));
    let mut command = authority_command();
    command.args(line.unwrap().split_whitespace().skip(1));
    for flag in ["--authority", "--ca-file", "--api-key-file"] {
        command.args([flag, &local[flag]]);
    }
    run(&mut command).await.success();
}

#[tokio::test]
async fn each_deployments_flags_start_an_authority_and_a_sidecar_that_follows_it() {
    let Some(certificates) = Certificates::make().await else {
        return;
    };
    for (files, scheme) in [
        (&["compose.yaml"][..], "http"),
        (
            &["kubernetes/authority.yaml", "kubernetes/service.yaml"],
            "https",
        ),
        (
            &[
                "systemd/countersign.service",
                "systemd/countersign-sidecar.service",
            ],
            "https",
        ),
    ] {
        let (Some(postgres), Some(redis)) = (Postgres::start().await, Redis::start().await) else {
            return;
        };
        let (place, path) = (Authority::builder().build(), |path: std::path::PathBuf| {
            path.display().to_string()
        });
        let [config, token] = stand_in_cluster(&place);
        let mut local = HashMap::from([
            ("--config", config),
            ("--identity-token-file", token),
            ("--data-dir", path(place.data_dir())),
            ("--state-dir", path(place.dir().join("state"))),
            ("--grpc-listen", place.grpc().to_string()),
            ("--http-listen", "127.0.0.1:0".into()),
            ("--metrics-listen", "127.0.0.1:0".into()),
            ("--proxy-listen", "127.0.0.1:0".into()),
            ("--upstream", format!("http://{}", place.http())),
            ("--tls-cert-file", path(certificates.path("server.pem"))),
            ("--tls-key-file", path(certificates.path("server.key"))),
            ("--ca-file", path(certificates.path("ca.pem"))),
            (
                "--master-key-file",
                path(place.write("master.key", "ab".repeat(32))),
            ),
            ("--database-url", postgres.url()),
            (
                "--database-password-file",
                path(place.write("password", "unused")),
            ),
            ("--redis-url", redis.url()),
            ("--authority", format!("{scheme}://{}", place.grpc())),
            ("--api-key-file", path(place.admin_key_file())),
        ]);
        let (authoritys, sidecars) = flags(files);
        assert!(
            sidecars.iter().any(|flag| flag.starts_with("--state-dir=")),
            "{files:?}"
        );
        let mut authority = Process::spawn(
            authority_command()
                .arg("serve")
                .args(localised(authoritys, &local)),
        );
        says(&mut authority, "listening grpc=").await;

        if files[0].starts_with("kubernetes") {
            create_the_sidecars_client(&local).await;
        }
        local.remove("--grpc-listen");
        let mut command = sidecar_command();
        command.envs(
            ["COUNTERSIGN_GRPC_LISTEN", "COUNTERSIGN_HTTP_LISTEN"]
                .map(|name| (name, "127.0.0.1:0")),
        );
        says(
            &mut Process::spawn(command.args(localised(sidecars, &local))),
            "current authority=",
        )
        .await;
    }
}

async fn says(process: &mut Process, line: &str) {
    eventually(line, async || {
        assert!(!process.has_exited(), "it did not start");
        process.stderr().contains(line)
    })
    .await;
}
