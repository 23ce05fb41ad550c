//! Which account an identity reaches.

use super::*;
use crate::factors::Phone;
use crate::web::{Visitor, ok};
use inbox::Inbox;

#[tokio::test]
async fn a_stranger_who_registered_the_address_gains_nothing_when_its_owner_comes() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let upstream = Upstream::start("").await;
    let authority = openid::start(&format!("{}\n{}", inbox.config(), upstream.table("", ""))).await;
    let mut stranger = openid::registered(&authority, ANN).await;
    let (strangers, owners) = (person("stranger", "x@corp.test"), person("owner", ANN));
    upstream
        .link(&mut stranger, strangers.clone())
        .await
        .says(200, "can now sign in");
    upstream
        .visit(&authority, owners.clone())
        .await
        .says(409, "that address exists");
    assert_eq!(
        cli(&authority, &format!("user get {ANN}")).await["email_verified"],
        false
    );

    let web = Visitor::of(authority.http());
    // The owner may well follow the mail of the stranger's registration first.
    ok(web
        .post(
            "/verify-email",
            json!({"token": inbox.token(ANN, inbox::VERIFY, 0).await}),
        )
        .await);
    ok(web.post("/forgot-password", json!({"email": ANN})).await);
    let token = inbox.token(ANN, inbox::RESET, 0).await;
    ok(web
        .post(
            "/reset-password",
            json!({"token": token, "newPassword": PASSWORD}),
        )
        .await);
    upstream
        .link(
            &mut openid::signed_in(&authority, ANN).await,
            owners.clone(),
        )
        .await;
    upstream.visit(&authority, owners).await.says(200, ANN);
    assert!(!openid::is_signed_in(&mut stranger).await);
    let unlinked = authority.admin().events_of("identity_unlinked").await;
    assert_eq!(unlinked[0].reason, "by a password reset");
    assert!(
        !upstream
            .visit(&authority, strangers)
            .await
            .text()
            .contains(ANN)
    );
}

#[tokio::test]
async fn the_owner_of_an_address_cannot_be_led_to_verify_it_for_a_strangers_identity() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let upstream = Upstream::start("").await;
    let config = format!(
        "require_verified_email = true\n{}\n{}",
        inbox.config(),
        upstream.table("", "")
    );
    let authority = openid::start(&config).await;
    let [mut maker, mut other] = [(); 2].map(|()| Browser::new(&[authority.http()]));
    upstream
        .sign_in(&mut maker, json!({"email": ANN}))
        .await
        .says(403, ANN);
    ok(Visitor::of(authority.http())
        .post("/forgot-password", json!({"email": ANN}))
        .await);
    inbox.token(ANN, inbox::RESET, 0).await;
    let link = format!(
        "/account/verify?token={}",
        inbox.token(ANN, inbox::VERIFY, 0).await
    );
    for (browser, status, words) in [
        (&mut other, 403, "in which you last signed in"),
        (&mut maker, 200, "is verified"),
    ] {
        let page = browser.get(&link).await;
        browser
            .submit(&page, "/account/verify", &[])
            .await
            .says(status, words);
    }
    upstream
        .visit(&authority, json!({"email": ANN}))
        .await
        .says(200, "Your account");
}

#[tokio::test]
async fn an_identity_has_one_account_and_a_first_sign_in_makes_one_only_if_allowed() {
    let upstream = Upstream::start("").await;
    let authority = openid::start(&upstream.table("", "create_accounts = false")).await;
    let identity = || person("1", "ann@corp.test");
    upstream
        .visit(&authority, identity())
        .await
        .says(403, "No account is linked");
    let mut ann = openid::registered(&authority, ANN).await;
    upstream
        .link(&mut ann, identity())
        .await
        .says(200, "ann@corp.test");
    upstream
        .visit(&authority, person("1", "renamed@corp.test"))
        .await
        .says(200, ANN);
    let mut bob = openid::registered(&authority, openid::BOB).await;
    upstream
        .link(&mut bob, identity())
        .await
        .says(409, "another account");

    cli(&authority, &format!("user disable {ANN}")).await;
    upstream
        .visit(&authority, identity())
        .await
        .says(403, "disabled");
    cli(&authority, &format!("user delete {ANN}")).await;
    upstream
        .link(&mut bob, identity())
        .await
        .says(200, "can now sign in");
    assert_eq!(
        authority.admin().events_of("identity_linked").await.len(),
        2
    );
}

#[tokio::test]
async fn a_provider_is_no_way_round_the_second_factor() {
    let upstream = Upstream::start("").await;
    let (authority, clock) = openid::start_frozen(&upstream.table("", "")).await;
    let phone = Phone::of(&Visitor::of(authority.http()), ANN, &clock).await;
    let mut browser = Browser::new(&[authority.http()]);
    let page = browser.get("/account").await;
    let page = openid::sign_in(&mut browser, &page, ANN).await;
    phone.answer(&mut browser, &page).await;
    upstream.link(&mut browser, person("1", ANN)).await;

    let mut browser = Browser::new(&[authority.http()]);
    let page = upstream.sign_in(&mut browser, person("1", ANN)).await;
    assert!(!openid::is_signed_in(&mut browser).await);
    phone
        .answer(&mut browser, &page)
        .await
        .says(200, "Your account");
}
