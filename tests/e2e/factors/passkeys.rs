//! What the server makes of an authenticator that does not do as it is asked.

use super::*;
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use inbox::Inbox;

const ADD: &str = "/account/factors/passkey";
const SIGN_IN: &str = "/account/sign-in";
const PRESENT: u8 = 1;
const VERIFIED: u8 = 4;
const SYNCED: u8 = 8 | 16;

struct Authenticator {
    key: EcdsaKeyPair,
    id: [u8; 16],
    flags: u8,
    origin: &'static str,
    /// In CBOR.
    algorithm: &'static [u8],
}

/// The hidden fields of the page's form for a passkey, and its challenge.
fn ceremony(page: &Page) -> (Vec<(String, String)>, String) {
    let (_, form) = page.reply.body.split_once("data-passkey").unwrap();
    let (_, rest) = form.split_once("challenge&#34;:&#34;").unwrap();
    (
        browser::hidden_fields_in(form),
        rest.split('&').next().unwrap().into(),
    )
}

impl Authenticator {
    fn new() -> Self {
        Self {
            key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap(),
            id: fastrand::u128(..).to_be_bytes(),
            flags: PRESENT | VERIFIED,
            origin: ISSUER,
            algorithm: &[0x26],
        }
    }

    fn data(&self, more_flags: u8) -> Vec<u8> {
        [
            digest(&SHA256, b"issuer.test").as_ref(),
            &[self.flags | more_flags, 0, 0, 0, 0],
        ]
        .concat()
    }

    async fn send(
        &self,
        browser: &mut Browser,
        page: &Page,
        action: &str,
        kind: &str,
        respond: impl Fn(&str) -> Value,
    ) -> Page {
        let (hidden, challenge) = ceremony(page);
        let client =
            json!({"type": kind, "challenge": challenge, "origin": self.origin}).to_string();
        let response = jwt::patched(
            respond(&client),
            json!({"clientDataJSON": jwt::encode(&client)}),
        );
        let id = jwt::encode(self.id);
        let credential =
            json!({"id": id, "rawId": id, "type": "public-key", "response": response}).to_string();
        let hidden: Vec<_> = hidden
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        browser
            .post(
                action,
                &browser::overridden(&hidden, &[("credential", &credential)]),
            )
            .await
    }

    async fn add(&self, browser: &mut Browser) -> Page {
        let account = browser.get("/account").await;
        let hidden = account.hidden_fields("/account/factors/app");
        let hidden: Vec<_> = hidden
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        let page = browser.post(ADD, &hidden).await;
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        let key = [
            b"\xa5\x01\x02\x03",
            self.algorithm,
            b"\x20\x01\x21\x58\x20",
            x,
            b"\x22\x58\x20",
            y,
        ]
        .concat();
        let data = [&self.data(0x40)[..], &[0; 16], &[0, 16], &self.id, &key].concat();
        let object = [
            b"\xa3cfmtdnonegattStmt\xa0hauthData\x58",
            &[data.len() as u8][..],
            &data,
        ]
        .concat();
        self.send(
            browser,
            &page,
            ADD,
            "webauthn.create",
            |_| json!({"attestationObject": jwt::encode(&object)}),
        )
        .await
    }

    async fn answer(&self, browser: &mut Browser, page: &Page, action: &str) -> Page {
        let respond = |client: &str| {
            let signed = [
                &self.data(0)[..],
                digest(&SHA256, client.as_bytes()).as_ref(),
            ]
            .concat();
            let signature = self
                .key
                .sign(&aws_lc_rs::rand::SystemRandom::new(), &signed)
                .unwrap();
            json!({"authenticatorData": jwt::encode(self.data(0)), "signature": jwt::encode(signature)})
        };
        self.send(browser, page, action, "webauthn.get", respond)
            .await
    }

    /// In a new browser.
    async fn sign_in(&self, authority: &Authority) -> Page {
        let mut browser = Browser::new(&[authority.http()]);
        let page = browser.get(SIGN_IN).await;
        self.answer(&mut browser, &page, SIGN_IN).await
    }
}

#[tokio::test]
async fn the_server_enforces_the_algorithm_user_verification_and_origin_and_refuses_a_duplicate() {
    let authority = openid::start("").await;
    let mut ann = openid::registered(&authority, ANN).await;
    let new = Authenticator::new;
    // The second is ES512, which is not offered.
    for wrong in [
        Authenticator {
            flags: PRESENT,
            ..new()
        },
        Authenticator {
            algorithm: &[0x38, 0x23],
            ..new()
        },
        Authenticator {
            origin: "https://other.test",
            ..new()
        },
    ] {
        wrong.add(&mut ann).await.says(400, "not accepted");
    }
    let mut key = new();
    key.add(&mut ann)
        .await
        .says(200, "Save your recovery codes");
    key.add(&mut ann).await.says(400, "not accepted");
    let mut bob = openid::registered(&authority, BOB).await;
    Authenticator {
        id: key.id,
        ..new()
    }
    .add(&mut bob)
    .await
    .says(409, "registered already");

    key.sign_in(&authority).await.says(200, ANN);
    Authenticator {
        id: key.id,
        ..new()
    }
    .sign_in(&authority)
    .await
    .says(400, "not accepted");
    key.flags |= SYNCED;
    key.sign_in(&authority).await.says(200, ANN);
    key.flags = PRESENT;
    key.sign_in(&authority).await.says(400, "not accepted");
}

#[tokio::test]
async fn a_challenge_works_once_in_its_own_browser_and_a_passkey_for_its_own_user() {
    let authority = openid::start("").await;
    let (anns, bobs) = (Authenticator::new(), Authenticator::new());
    let mut ann = openid::registered(&authority, ANN).await;
    anns.add(&mut ann).await;
    bobs.add(&mut openid::registered(&authority, BOB).await)
        .await;

    let mut browser = Browser::new(&[authority.http()]);
    let mut page = browser.get(SIGN_IN).await;
    anns.answer(&mut browser.clone(), &page, SIGN_IN)
        .await
        .says(200, ANN);
    anns.answer(&mut browser, &page, SIGN_IN)
        .await
        .says(400, "out of date");
    page = browser.get(SIGN_IN).await;
    let csrf = "__Host-countersign_csrf";
    let moved = page
        .reply
        .body
        .replace(&browser.cookies[csrf], &ann.cookies[csrf]);
    page.reply.body = moved;
    anns.answer(&mut ann.clone(), &page, SIGN_IN)
        .await
        .says(400, "out of date");

    let page = give_password(&mut browser).await;
    bobs.answer(&mut browser, &page, SECOND_FACTOR)
        .await
        .says(400, "not registered");
    anns.answer(&mut browser, &page, SECOND_FACTOR)
        .await
        .says(200, "Your account");

    let export = authority.dir().join("users.csv");
    cli(&authority, &format!("user export {}", export.display())).await;
    let again = authority
        .cli(&["user", "import", export.to_str().unwrap()])
        .await;
    assert_says(
        &again.failure(),
        "`has_only_passkeys` looks as if it holds a second factor",
    );

    let account = ann.get("/account").await;
    ann.submit(&account, "/account/factors", &[("change", "remove")])
        .await
        .says(200, "are saved");
    anns.sign_in(&authority).await.says(400, "has been removed");
    cli(&authority, &format!("user disable {BOB}")).await;
    bobs.sign_in(&authority).await.says(403, "disabled");
}

#[tokio::test]
async fn a_strangers_passkey_does_not_outlast_the_reset_by_the_addresss_owner() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (authority, web, _) = start(&inbox.config()).await;
    let key = Authenticator::new();
    key.add(&mut openid::registered(&authority, ANN).await)
        .await;
    ok(web.post("/forgot-password", json!({"email": ANN})).await);
    let token = inbox.token(ANN, inbox::RESET, 0).await;
    ok(web
        .post(
            "/reset-password",
            json!({"token": token, "newPassword": PASSWORD}),
        )
        .await);
    key.sign_in(&authority)
        .await
        .says(400, "password has been reset");

    // If both are the same person, it is soon as good as before.
    let mut browser = Browser::new(&[authority.http()]);
    let page = give_password(&mut browser).await;
    key.answer(&mut browser, &page, SECOND_FACTOR)
        .await
        .says(200, "Your account");
    key.sign_in(&authority).await.says(200, "Your account");
}

#[tokio::test]
async fn a_session_that_is_no_longer_recent_must_sign_in_again_to_add_one() {
    let (authority, _, clock) = start("").await;
    let mut browser = openid::registered(&authority, ANN).await;
    clock.advance(16 * MINUTE);
    let account = browser.get("/account").await;
    let page = browser.submit(&account, "/account/factors/app", &[]).await;
    page.says(200, "Confirm that it is you, and then");
    openid::sign_in(&mut browser, &page, ANN).await;
    Authenticator::new()
        .add(&mut browser)
        .await
        .says(200, "Save your recovery codes");
}
