//! What holds for every page, and the pages that mail leads to.

use super::*;
use inbox::Inbox;

const RESET: &str = "https://issuer.test/account/reset?token=";
const VERIFY: &str = "https://issuer.test/account/verify?token=";

/// `[accounts.mail]`, with no links of the operator's own.
pub fn mail_config(inbox: &Inbox) -> String {
    let config = inbox.config();
    config.split("reset_url").next().unwrap().into()
}

#[tokio::test]
async fn no_form_is_acted_on_without_its_token_or_from_another_site() {
    let authority = start("allowed_origins = ['https://ours.example']").await;
    let mut browser = registered(&authority, ANN).await;
    let page = browser.get("/account").await;
    let hidden = page.hidden_fields("/account/profile");
    let fields = [
        ("csrf", &*hidden[0].1),
        ("user", &hidden[1].1),
        ("email", BOB),
        ("password", PASSWORD),
        ("new_password", "quiet-fennel-harbor-17"),
        ("name", "Mallory"),
        ("session", "all"),
    ];
    let another = Browser::new(&[authority.http()])
        .get("/account/sign-in")
        .await;
    let anothers_token = &another.hidden_fields("/account/sign-in")[0].1;
    for form in [
        "sign-in",
        "register",
        "forgot",
        "resend",
        "answer",
        "sign-out",
        "profile",
        "email",
        "password",
        "devices",
        "applications",
    ] {
        let path = format!("/account/{form}");
        for token in ["", anothers_token] {
            let refused = browser
                .post(&path, &overridden(&fields, &[("csrf", token)]))
                .await;
            refused.says(403, "The form has expired");
        }
        for header in [
            ("sec-fetch-site", "same-site"),
            ("origin", "https://ours.example"),
        ] {
            let mut foreign = browser.clone();
            foreign.headers.push((header.0, header.1.into()));
            foreign.post(&path, &fields).await.says(403, "another site");
        }
    }
    assert_says(&browser.get("/account").await.reply.body, "Ann Lee");
    assert_eq!(authority.rows("countersign_users").await, 1);
}

#[tokio::test]
async fn pages_have_a_strict_policy_and_cookies_that_no_script_or_other_host_can_touch() {
    let authority = start("").await;
    let mut browser = registered(&authority, ANN).await;
    for path in [
        "/account",
        "/account/sign-in",
        "/device",
        "/account/x",
        "/oauth/authorize",
    ] {
        let reply = browser.get(path).await.reply;
        let policy = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
            base-uri 'none'; frame-ancestors 'none'; form-action 'self'";
        assert_eq!(reply.header("content-security-policy"), policy);
        assert_eq!(reply.header("x-frame-options"), "DENY");
        assert_eq!(reply.header("cache-control"), "no-store");
        assert!(!reply.body.contains("<script>") && !reply.body.contains("://"));
    }
    let form = browser
        .get("/account/sign-in")
        .await
        .hidden_fields("/account/sign-in");
    let body = encode(&[("csrf", &form[0].1), ("email", ANN), ("password", PASSWORD)]);
    let reply = browser.send("POST", "/account/sign-in", &body).await;
    assert_says(
        reply.header("set-cookie"),
        "; Path=/; HttpOnly; SameSite=Lax; Secure; Max-Age=",
    );

    for next in [
        "//evil.example",
        "/\\evil.example",
        "https://evil.example",
        "/device/../x",
    ] {
        let page = browser
            .get(&format!("/account/sign-in?{}", encode(&[("next", next)])))
            .await;
        let fields = [("email", ANN), ("password", PASSWORD), ("next", next)];
        let done = browser.submit(&page, "/account/sign-in", &fields).await;
        assert_eq!(done.path, "/account");
    }
}

#[tokio::test]
async fn all_text_stays_text() {
    const MARKUP: &str = "\"'><img/src=x>";
    let authority = start(&format!("[accounts.pages]\nname = '''{MARKUP}'''")).await;
    let line = format!("shop --third-party --title {MARKUP} --audience {MARKUP} --scope <i>");
    let app = App::create(&authority, &line).await;
    let mut browser = Browser::new(&[authority.http()]);
    browser.headers.push(("user-agent", MARKUP.into()));
    let asked = [
        ("login_hint", MARKUP),
        ("state", MARKUP),
        ("scope", "openid <i>"),
    ];
    let mut seen = vec![app.ask(&mut browser, &asked).await];
    seen.push(browser.get(&seen[0].link("Create an account")).await);
    let fields = [("name", MARKUP), ("email", ANN), ("password", PASSWORD)];
    browser.submit(&seen[1], "/account/register", &fields).await;
    for name in ["one", "two"] {
        cli(
            &authority,
            &format!("organization create {name} --name {MARKUP}"),
        )
        .await;
        cli(&authority, &format!("organization set-member {name} {ANN}")).await;
    }
    seen.push(app.ask(&mut browser, &asked).await);
    seen.push(
        browser
            .submit(&seen[2], "/account/answer", &[("organization", "one")])
            .await,
    );
    browser
        .submit(&seen[3], "/account/answer", &[("decision", "allow")])
        .await;
    seen.push(browser.get("/account").await);
    seen.push(
        browser
            .get(&format!("/device?{}", encode(&[("user_code", MARKUP)])))
            .await,
    );
    for page in seen {
        page.says(200, MARKUP);
        let html = &page.reply.body;
        assert!(!html.contains("<img/") && !html.contains("<i>"), "{html}");
    }
}

#[tokio::test]
async fn the_pages_and_the_routes_share_their_limits_and_say_the_same_of_any_wrong_login() {
    let (authority, _) = start_frozen("[rate_limits]\nauthorizations_per_account = '2/1h'").await;
    let app = App::create(&authority, "shop").await;
    let mut ann = registered(&authority, ANN).await;
    let mut browser = Browser::new(&[authority.http()]);
    let page = browser.get("/account/sign-in").await;
    let wrong = "The address or the password is wrong.";
    sign_in(&mut browser, &page, BOB).await.says(400, wrong);
    let guess = json!({"email": ANN, "password": "a-wrong-guess"}).to_string();
    for _ in 0..5 {
        assert_eq!(
            browser.send("POST", "/api/auth/login", &guess).await.status,
            401
        );
        let fields = [("email", ANN), ("password", "a-wrong-guess")];
        let failed = browser.submit(&page, "/account/sign-in", &fields).await;
        assert!(!failed.says(400, wrong).reply.body.contains("a-wrong-guess"));
    }
    let limited = sign_in(&mut browser, &page, ANN).await;
    limited.says(429, "Try again in 30 seconds");
    assert_eq!(limited.reply.header("retry-after"), "30");

    for _ in 0..2 {
        app.tokens(&mut ann, &[]).await;
    }
    app.ask(&mut ann, &[]).await.says(429, "too many tries");
}

#[tokio::test]
async fn mailed_links_lead_to_our_pages_and_opening_one_spends_nothing() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let authority = start(&format!(
        "require_verified_email = true\n{}",
        mail_config(&inbox)
    ))
    .await;
    let app = App::create(&authority, "shop").await;
    let mut browser = Browser::new(&[authority.http()]);
    let page = app.ask(&mut browser, &[("prompt", "create")]).await;
    let fields = [("email", ANN), ("password", PASSWORD)];
    let waiting = browser.submit(&page, "/account/register", &fields).await;
    let form = browser.get(&waiting.link("Continue to sign in")).await;
    let early = sign_in(&mut browser, &form, ANN).await;
    early.says(403, "must be verified first");
    assert!(!is_signed_in(&mut browser).await);
    browser
        .submit(&early, "/account/resend", &[])
        .await
        .says(200, "Check your mail");

    let link = format!("{VERIFY}{}", inbox.token(ANN, VERIFY, 1).await);
    browser.get(&link).await;
    let page = browser.get(&link).await;
    let guess = browser
        .submit(&page, "/account/verify", &[("password", "a-wrong-guess")])
        .await;
    guess.says(400, "password is wrong");
    let done = browser.submit(&page, "/account/verify", &fields[1..]).await;
    done.says(200, "Your address is verified");
    browser
        .get(&link)
        .await
        .says(400, "This link does not work");
    let returned = sign_in(&mut browser, &form, ANN).await;
    let tokens = ok(app.redeem(&returned, &[]).await);

    let page = browser.get("/account").await;
    let moving = [("new_email", BOB), ("password", PASSWORD)];
    browser
        .submit(&page, "/account/email", &moving)
        .await
        .says(200, "a link is on its way");
    let page = browser
        .get(&format!("{VERIFY}{}", inbox.token(BOB, VERIFY, 0).await))
        .await;
    page.says(200, &format!("Confirm that {BOB} is yours"));
    browser
        .submit(&page, "/account/verify", &fields[1..])
        .await
        .says(200, "verified");

    let page = browser.get(&form.link("Forgot your password?")).await;
    for email in [ANN, BOB] {
        let asked = browser
            .submit(&page, "/account/forgot", &[("email", email)])
            .await;
        asked.says(200, "If that address has an account");
    }
    let link = format!("{RESET}{}", inbox.token(BOB, RESET, 0).await);
    let page = browser.get(&link).await;
    let mut way_on = None;
    for (changes, status, words) in [
        (
            &[("password", "quiet-fennel-harbor-17"), ("csrf", "")][..],
            403,
            "expired",
        ),
        (&[("password", "password")], 400, "too common"),
        (
            &[("password", "quiet-fennel-harbor-17")],
            200,
            "Your password is changed",
        ),
        (
            &[("password", "quiet-fennel-harbor-18")],
            400,
            "This link does not work",
        ),
    ] {
        let done = browser.submit(&page, "/account/reset", changes).await;
        if done.says(status, words).reply.status == 200 {
            way_on = Some(done.link("Sign in"));
        }
    }
    let form = browser.get(&way_on.unwrap()).await;
    form.says(200, "to continue to shop");
    assert!(!app.has_session(&tokens).await && !is_signed_in(&mut browser).await);
}

#[tokio::test]
async fn the_pages_take_the_operators_look_and_offer_only_what_is_on() {
    let mut authority = Authority::builder().build();
    let svg = "\u{feff}<?xml version=\"1.0\"?>\r\n<svg xmlns=\"http://www.w3.org/2000/svg\"/>";
    let logo = authority.write("logo.png", svg);
    let look = |more: &str| {
        config(&format!(
            "open_registration = false\n[accounts.pages]\n{more}"
        ))
    };
    let not_an_image = authority.write("logo.svg", "404: Not Found");
    for (setting, why) in [
        ("color = 'red; }'", "`accounts.pages.color`"),
        ("name = ' '", "`accounts.pages.name`"),
        ("logo_file = 'nowhere.svg'", "logo_file: nowhere.svg"),
        (&format!("logo_file = {not_an_image:?}"), "not an SVG, PNG"),
    ] {
        authority.configure(look(setting));
        assert_says(&authority.refusal_to_start().await, why);
    }
    authority.configure(look(&format!(
        "name = 'Acme'\ncolor = '#FC0'\nlogo_file = {logo:?}"
    )));
    authority.restart().await;

    let mut browser = Browser::new(&[authority.http()]);
    let page = browser.get("/account").await;
    let shown = page.says(200, "Sign in · Acme").text();
    assert!(!shown.contains("Create an account") && !shown.contains("Forgot"));
    let fields = [
        ("csrf", &*page.hidden_fields("/account/sign-in")[0].1),
        ("email", ANN),
        ("password", PASSWORD),
    ];
    browser
        .post("/account/register", &fields)
        .await
        .says(403, "Registration is closed");
    let style = authority.get("/account/style.css").await.body;
    assert_says(&style, "--brand: #ffcc00; --on-brand: #000000;");
    let logo = authority.get("/account/logo").await;
    assert_eq!(
        (logo.header("content-type"), &*logo.body),
        ("image/svg+xml", svg)
    );
    assert_says(logo.header("content-security-policy"), "sandbox");
}

#[tokio::test]
async fn with_a_path_in_the_issuer_every_link_and_cookie_stays_below_it() {
    let builder = Authority::builder().issuer("https://example.com/auth/");
    let authority = builder.config(config("")).start().await;
    let app = App::create(&authority, "shop").await;
    let mut browser = Browser::new(&[authority.http()]);
    let path = format!("/oauth/authorize?{}", app.query(&[]));
    let reply = browser.send("GET", &path, "").await;
    let path = reply.header("location").strip_prefix("/auth").unwrap();
    let page = browser.send("GET", path, "").await;
    assert!(page.header("set-cookie").starts_with("__Secure-"));
    assert_says(page.header("set-cookie"), "; Path=/auth;");
    for attribute in ["href", "src", "action"] {
        let count = |start| {
            page.body
                .matches(&format!(" {attribute}=\"{start}"))
                .count()
        };
        assert!(
            count("") > 0 && count("") == count("/auth/account/"),
            "{attribute}"
        );
    }
}

#[tokio::test]
async fn a_form_is_ours_behind_a_proxy_that_rewrites_the_host() {
    let authority = start("").await;
    registered(&authority, ANN).await;
    let mut browser = Browser::new(&[authority.http()]);
    browser.headers.push(("origin", ISSUER.into()));
    let page = browser.get("/").await;
    sign_in(&mut browser, &page, ANN)
        .await
        .says(200, "Your account");
}
