//! The life of keys, and what an admin can do to them.

mod cli;
mod cookbook;
mod import;
mod master;
mod master_command;
mod revoke;
mod schedule;

use crate::prelude::*;

/// The `kid` in a token's outer header.
pub fn kid(token: &str) -> String {
    jwt::header(token)["kid"].as_str().unwrap().into()
}

#[tokio::test]
async fn only_an_admin_of_every_realm_and_audience_manages_keys() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let (before, active) = (
        admin.all_keys().await,
        kid(&admin.sign_in("ann").await.access_token),
    );
    for (name, role, realm, audience) in [
        ("issuer", Role::Issuer, "", "*"),
        ("verifier", Role::Verifier, "", "*"),
        ("one-realm", Role::Admin, "shop", "*"),
        ("one-audience", Role::Admin, "*", AUDIENCE),
    ] {
        let api = authority.api(
            &admin
                .create_client(name, role, realm, &[audience])
                .await
                .unwrap(),
        );
        let refusals = [
            refusal(api.keys().list_keys(pb::ListKeysRequest {}).await),
            refusal(api.rotate("", "").await),
            refusal(api.revoke_key(&active).await),
            refusal(api.import(&own_key::P256::generate().pkcs8(), "", "").await),
            refusal(api.rotate_refresh_key().await),
        ];
        assert_eq!(refusals, [Reason::Forbidden; 5], "{name}");
    }
    assert_eq!(admin.all_keys().await, before);
}
