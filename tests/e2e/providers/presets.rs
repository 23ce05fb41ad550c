//! Google, Microsoft and GitHub.

use super::*;

const TENANT: &str = "11111111-2222-3333-4444-555555555555";
const OTHER_TENANT: &str = "99999999-2222-3333-4444-555555555555";

async fn is_verified(authority: &Authority, email: &str) -> bool {
    cli(authority, &format!("user get {email}")).await["email_verified"] == true
}

#[tokio::test]
async fn googles_domain_is_the_hd_claim_and_not_the_address() {
    let google = Upstream::start("").await;
    let limited =
        openid::start(&google.table("", "preset = 'google'\ndomains = ['corp.test']")).await;
    let personal = person("1", "ann@corp.test");
    google
        .visit(&limited, personal.clone())
        .await
        .says(403, "Google account may not");
    let managed = |hd| jwt::patched(person("2", "ann@alias.test"), json!({"hd": hd}));
    google
        .visit(&limited, managed("other.test"))
        .await
        .says(403, "may not");
    let bare_issuer = json!({"iss": google.url.strip_prefix("http://")});
    google
        .visit(&limited, jwt::patched(managed("corp.test"), bare_issuer))
        .await
        .says(200, "ann@alias.test");
    google
        .visit(&limited, managed("corp.test"))
        .await
        .says(200, "ann@alias.test");

    let open = openid::start(&google.table("", "preset = 'google'")).await;
    google.visit(&open, personal).await;
    google.visit(&open, person("3", "ann@gmail.com")).await;
    assert!(
        !is_verified(&open, "ann@corp.test").await && is_verified(&open, "ann@gmail.com").await
    );
}

#[tokio::test]
async fn microsofts_identity_is_tid_with_oid_and_its_address_proves_nothing() {
    let microsoft = Upstream::start("/{tenantid}/v2.0").await;
    let table = |more| microsoft.table("/common/v2.0", &format!("preset = 'microsoft'\n{more}"));
    let member = |tenant: &str, sub: &str| {
        let iss = microsoft.issuer.replace("{tenantid}", tenant);
        jwt::patched(
            person(sub, ANN),
            json!({"iss": iss, "tid": tenant, "oid": "the object"}),
        )
    };
    let open = openid::start(&table(String::new())).await;
    for sub in ["for one application", "for another"] {
        microsoft
            .visit(&open, member(TENANT, sub))
            .await
            .says(200, ANN);
    }
    assert!(!is_verified(&open, ANN).await);
    microsoft
        .visit(&open, member(OTHER_TENANT, "for another"))
        .await
        .says(409, "that address exists");
    let mismatched = jwt::patched(member(OTHER_TENANT, "1"), json!({"tid": TENANT}));
    microsoft
        .visit(&open, mismatched)
        .await
        .says(409, "did not work");

    let limited = openid::start(&table(format!("tenants = ['{TENANT}']"))).await;
    microsoft
        .visit(&limited, member(OTHER_TENANT, "1"))
        .await
        .says(403, "may not");
    let no_mailbox = json!({"email": null, "preferred_username": "ann@corp.test"});
    microsoft
        .visit(&limited, jwt::patched(member(TENANT, "1"), no_mailbox))
        .await
        .says(200, "ann@corp.test");
}

#[tokio::test]
async fn github_has_no_id_token_may_hide_the_address_and_sends_errors_with_200() {
    let github = Upstream::start("").await;
    let authority = openid::start(&github.table("", "preset = 'github'")).await;
    let user = |id: u64, emails: Value| json!({"id": id, "login": "ann", "name": null, "email": null, "emails": emails});
    let unverified = json!({"email": "boss@corp.test", "primary": true, "verified": false});
    let verified = |email| json!({"email": email, "primary": false, "verified": true});
    github
        .visit(&authority, user(1, json!([unverified])))
        .await
        .says(403, "no email address");
    let all = json!([
        unverified,
        verified("z@users.noreply.github.com"),
        verified(ANN)
    ]);
    github.visit(&authority, user(1, all)).await.says(200, ANN);
    assert!(is_verified(&authority, ANN).await);
    github
        .visit(&authority, user(2, json!([verified(ANN)])))
        .await
        .says(409, "that address exists");

    let mut browser = Browser::new(&[authority.http()]);
    let callback = github.approve(&leave(&mut browser).await, user(1, json!([])));
    browser
        .get(&callback.replace("code=", "code=stale"))
        .await
        .says(409, "GitHub did not work");
    authority.logs("bad_verification_code").await;
    assert!(!authority.log().contains(SECRET));
}
