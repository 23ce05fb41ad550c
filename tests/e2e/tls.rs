//! TLS on the listeners and on the link, client certificates, and the refusal of plaintext.

use crate::prelude::*;
use countersign_shared::dial::LinkFlags;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

const SPIFFE_ID: &str = "spiffe://example.test/api";

/// An authority whose listeners speak TLS. Its issuer is its own HTTPS address.
pub struct Secured {
    pub files: Certificates,
    pub place: Authority,
    pub process: Process,
}

impl Secured {
    pub async fn start() -> Option<Self> {
        let (files, place) = (Certificates::make().await?, Authority::builder().build());
        let mut command = authority_command();
        command
            .args([
                "serve",
                "--issuer",
                &format!("https://{}", place.http()),
                "--data-dir",
            ])
            .arg(place.data_dir());
        command.args([
            "--grpc-listen",
            &place.grpc().to_string(),
            "--http-listen",
            &place.http().to_string(),
        ]);
        command
            .arg("--tls-client-ca-file")
            .arg(files.path("ca.pem"))
            .args(serving(&files));
        let process = listening(&mut command).await;
        Some(Self {
            files,
            place,
            process,
        })
    }

    fn url(&self) -> String {
        format!("https://{}", self.place.grpc())
    }

    /// `countersign ARGS`, with no credential yet.
    fn command(&self, args: &str, ca: &str) -> Command {
        let mut command = authority_command();
        command
            .args(args.split(' '))
            .args(["--json", "--authority", &self.url(), "--ca-file"])
            .arg(self.files.path(ca));
        command
    }

    pub async fn admin(&self, args: &str) -> Value {
        let output = run(self
            .command(args, "ca.pem")
            .arg("--api-key-file")
            .arg(self.place.admin_key_file()))
        .await;
        serde_json::from_str(&output.success()).unwrap()
    }

    pub async fn with_key(&self, args: &str, key: &std::path::Path) -> Value {
        serde_json::from_str(
            &run(self.command(args, "ca.pem").arg("--api-key-file").arg(key))
                .await
                .success(),
        )
        .unwrap()
    }
}

fn serving(files: &Certificates) -> [std::ffi::OsString; 4] {
    [
        "--tls-cert-file".into(),
        files.path("server.pem").into(),
        "--tls-key-file".into(),
        files.path("server.key").into(),
    ]
}

fn identified(files: &Certificates) -> [std::ffi::OsString; 4] {
    [
        "--client-cert-file".into(),
        files.path("server.pem").into(),
        "--client-key-file".into(),
        files.path("server.key").into(),
    ]
}

async fn listening(command: &mut Command) -> Process {
    let mut process = Process::spawn(command);
    eventually("the server to listen", async || {
        assert!(!process.has_exited(), "the server did not start");
        process.stderr().contains("listening grpc=")
    })
    .await;
    process
}

#[tokio::test]
async fn a_sidecar_known_by_its_certificate_follows_over_tls_and_serves_tls() {
    let Some(authority) = Secured::start().await else {
        return;
    };
    let files = &authority.files;
    let unknown = run(authority
        .command("verifier list", "ca.pem")
        .args(identified(files)))
    .await
    .failure();
    assert!(
        unknown.contains("UNAUTHORIZED: the certificate's names belong to no client"),
        "{unknown}"
    );
    authority
        .admin(&format!(
            "client create api --role verifier --audience api --certificate-name {SPIFFE_ID}"
        ))
        .await;
    let minting = run(authority
        .command("token issue --subject ann", "ca.pem")
        .args(identified(files)))
    .await
    .failure();
    assert!(
        minting.contains("FORBIDDEN: the client `api` lacks the role issuer"),
        "{minting}"
    );

    let ports = [Port::claim(), Port::claim()].map(|port| (port.address().to_string(), port));
    let mut command = sidecar_command();
    command
        .args([
            "--authority",
            &authority.url(),
            "--audience",
            AUDIENCE,
            "--ca-file",
        ])
        .arg(files.path("ca.pem"));
    command
        .args(["--grpc-listen", &ports[0].0, "--http-listen", &ports[1].0])
        .args(identified(files))
        .args(serving(files));
    let sidecar = listening(&mut command).await;
    eventually("the sidecar to be current", async || {
        sidecar.stderr().contains("current")
    })
    .await;

    let token = authority
        .admin("token issue --subject ann --audience api")
        .await["access_token"]
        .take();
    let token = token.as_str().unwrap();
    let verify = format!("token verify --sidecar https://{} {token}", ports[0].0);
    assert_eq!(authority.admin(&verify).await["valid"], true);
    assert_eq!(
        authority
            .admin(&format!("token revoke --wait 30s {token}"))
            .await["confirmed"],
        true
    );
    assert!(
        run(&mut authority.command(&verify, "ca.pem"))
            .await
            .stdout
            .contains("TOKEN_REVOKED")
    );

    authority.admin("client delete api").await;
    eventually("its stream to end", async || {
        sidecar.stderr().contains("UNAUTHORIZED")
    })
    .await;
}

#[tokio::test]
async fn a_certificate_of_another_ca_is_refused_in_either_direction() {
    let (Some(authority), Some(stranger)) = (Secured::start().await, Certificates::make().await)
    else {
        return;
    };
    authority
        .admin(&format!(
            "client create root --role admin --certificate-name {SPIFFE_ID}"
        ))
        .await;
    run(authority
        .command("client list", "ca.pem")
        .args(identified(&authority.files)))
    .await
    .success();
    run(authority
        .command("client list", "ca.pem")
        .args(identified(&stranger)))
    .await
    .failure();
    let doubting = run(&mut authority.command("key jwks", "other-ca.pem"))
        .await
        .failure();
    assert!(doubting.contains("certificate"), "{doubting}");
    run(authority_command().args(["key", "jwks", "--authority", &authority.place.url()]))
        .await
        .failure();
}

#[tokio::test]
async fn new_certificates_are_taken_up_with_no_restart_and_bad_ones_are_not() {
    let (Some(authority), Some(next)) = (Secured::start().await, Certificates::make().await) else {
        return;
    };
    let connects = async |files: &Certificates| {
        let mut link = LinkFlags::default();
        link.ca_file = Some(files.path("ca.pem"));
        link.endpoint(&authority.url())
            .unwrap()
            .connect()
            .await
            .is_ok()
    };
    std::fs::copy(next.path("server.pem"), authority.files.path("server.pem")).unwrap();
    eventually("the mismatch to be noticed", async || {
        assert!(connects(&authority.files).await);
        authority.process.stderr().contains("the old ones stay")
    })
    .await;
    std::fs::copy(next.path("server.key"), authority.files.path("server.key")).unwrap();
    eventually("the new certificate", async || connects(&next).await).await;
    assert!(!connects(&authority.files).await);
}

#[tokio::test]
async fn plaintext_off_loopback_is_refused_before_anything_is_served_or_sent() {
    let place = Authority::builder().build();
    let mut serve = authority_command();
    serve.args([
        "serve",
        "--issuer",
        ISSUER,
        "--grpc-listen",
        "0.0.0.0:0",
        "--http-listen",
        "127.0.0.1:0",
        "--data-dir",
    ]);
    assert!(
        run(serve.arg(place.data_dir()))
            .await
            .failure()
            .contains("--allow-plaintext")
    );

    // Only judged, never dialled.
    let mut link = LinkFlags::default();
    assert!(
        link.endpoint("http://authority.invalid:7400")
            .unwrap_err()
            .contains("--allow-plaintext")
    );
    assert!(
        ["localhost:1", "http://[::1]:1", "unix:/run/a.sock"]
            .iter()
            .all(|url| link.endpoint(url).is_ok())
    );
    link.allow_plaintext = true;
    assert!(link.endpoint("http://authority.invalid:7400").is_ok());
}

#[tokio::test]
async fn a_key_file_that_others_can_read_is_warned_of() {
    let mut authority = Authority::start().await;
    authority.stop().await;
    assert!(!authority.log().contains("others can read"));
    std::fs::set_permissions(
        authority.data_dir().join("master.key"),
        PermissionsExt::from_mode(0o644),
    )
    .unwrap();
    authority.restart().await;
    assert!(
        authority
            .log()
            .lines()
            .any(|line| line.contains("others can read") && line.contains("master.key"))
    );
}
