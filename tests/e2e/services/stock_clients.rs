//! `openid-client` and `oidc-provider`, unmodified.

use super::*;
use crate::openid::{self, chromium::in_chromium, chromium::start_reachable};

#[tokio::test]
async fn openid_client_does_private_key_jwt_exchange_and_dpop() {
    let Some(mut script) = in_chromium("between_services.js") else {
        return;
    };
    let authority = start_reachable("").await;
    openid::registered(&authority, openid::ANN).await;
    let proxy = Fronted::start(Sidecar::builder(&authority), "").await;
    let service = format!("http://{}", proxy.address());
    let line = format!(
        "app create phone --public --require-dpop --scope read --redirect-uri {service}/callback"
    );
    cli(&authority, &line).await;
    let key = own_key::P256::generate();
    let public = authority.write("public.jwk", key.public_jwk().to_string());
    let lists = "--exchange-from api --exchange-to api";
    let line = format!(
        "client create orders --role exchanger,service --audience api {lists} --public-key-file {}",
        public.display()
    );
    cli(&authority, &line).await;
    script.args([authority.issuer(), service, key.jwk().to_string()]);
    assert_eq!(
        Process::spawn(&mut script).follow().await.success(),
        "done\n"
    );
}

#[tokio::test]
async fn a_sign_out_at_oidc_provider_is_refused_at_the_sidecar_by_the_time_it_ends() {
    let Some(mut script) = in_chromium("provider_logout.js") else {
        return;
    };
    let port = Port::claim();
    let config = format!(
        "[[issuers]]\nrealm = 'corp'\niss = 'http://{}'\nfetch_every = '1s'\nalgorithms = ['RS256']
        max_token_lifetime = '1h'\naccess_typ = 'at+jwt'\nlogout_audiences = ['by-session', 'by-subject']",
        port.address()
    );
    let rig = Rig::launch(&config, "corp").await;
    script.args([
        port.address().port().to_string(),
        format!("http://{}/oauth/backchannel-logout", rig.authority.http()),
        format!("http://{}/auth", rig.sidecar.http()),
    ]);
    let printed = Process::spawn(&mut script).follow().await.success();
    assert!(printed.ends_with("\ndone\n"), "{printed}");
    let events = rig.authority.admin().events_of("revocation").await;
    let mut details: Vec<_> = events.iter().map(|event| &*event.detail).collect();
    details.sort();
    assert_eq!(details, ["every session", "one session"]);
}
