//! Another language's client, generated from the protos.

use crate::prelude::*;

#[tokio::test]
async fn a_python_client_runs_the_life_cycle_and_pyjwt_verifies_from_the_jwks() {
    let Some(mut python) = tools::python() else {
        return;
    };
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;

    python.arg("tests/python/life_cycle.py");
    python.args([
        "--authority",
        &authority.grpc().to_string(),
        "--sidecar",
        &sidecar.grpc().to_string(),
    ]);
    python.args([
        "--jwks-url",
        &authority.jwks_url(),
        "--issuer",
        ISSUER,
        "--audience",
        AUDIENCE,
    ]);
    run(python.arg("--api-key-file").arg(authority.admin_key_file()))
        .await
        .success();
}
