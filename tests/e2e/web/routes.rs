use super::*;
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_proto::v1::directory_service_client::DirectoryServiceClient;
use countersign_shared::seal::SecretKey;

#[tokio::test]
async fn accounts_are_off_by_default_and_registration_can_be_closed() {
    let (_authority, web) = launch(Authority::builder()).await;
    for (method, route) in [
        ("POST", "/register"),
        ("POST", "/login"),
        ("GET", "/openapi.json"),
    ] {
        assert_eq!(web.raw(method, route, "").await.status, 404);
    }
    let (_authority, web) = start("open_registration = false").await;
    refused(web.register(ANN, PASSWORD).await, 403, "FORBIDDEN");
}

#[tokio::test]
async fn a_user_registers_edits_a_profile_refreshes_and_signs_out() {
    let (authority, web) = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    let reply = web.register(ANN, PASSWORD).await;
    assert!(
        reply.header("cache-control") == "no-store" && !reply.headers.contains_key("set-cookie")
    );
    let first = ok(reply);
    assert_eq!(
        first["user"]["id"],
        sidecar.auth(access(&first)).await.header("x-auth-subject")
    );
    assert!(jwt::payload(access(&first)).get("email").is_none());

    let ann = web.holding(&first);
    assert_eq!(ok(ann.get("/me").await)["user"], first["user"]);
    let edit = async |body| ann.send("PUT", "/profile", body).await;
    ok(edit(json!({"image": "https://example.com/ann.png"})).await);
    let user = &ok(edit(json!({"name": " Änn "})).await)["user"];
    assert_eq!(
        [&user["name"], &user["image"]],
        ["Änn", "https://example.com/ann.png"]
    );
    assert!(ok(edit(json!({"image": null})).await)["user"]["image"].is_null());
    refused(
        edit(json!({"image": "javascript:alert(1)"})).await,
        400,
        "INVALID_ARGUMENT",
    );

    let second = ok(web.refresh(&first).await);
    ok(web.holding(&second).post("/logout", Value::Null).await);
    web.finds_ended(&second).await;
    sidecar
        .comes_to(Err(Reason::TokenRevoked), access(&second))
        .await;
}

#[tokio::test]
async fn a_user_lists_and_ends_their_own_sessions_and_nobody_elses() {
    let (_authority, web) = start("email_in_token = true").await;
    let (first, bob) = (
        ok(web.register(ANN, PASSWORD).await),
        ok(web.register("bob@example.com", PASSWORD).await),
    );
    assert_eq!(jwt::payload(access(&first))["email"], ANN);
    let login = json!({"email": ANN, "password": PASSWORD, "deviceId": "phone"});
    let phone = ok(web
        .with("user-agent", "Phone/1")
        .post("/login", login)
        .await);
    let ann = web.holding(&first);
    let list = ok(ann.get("/sessions").await);
    let [this, other] = &list["sessions"].as_array().unwrap()[..] else {
        panic!("not two sessions: {list}")
    };
    assert_eq!([&this["current"], &other["current"]], [true, false]);
    assert_eq!(
        [&other["deviceId"], &other["userAgent"], &other["ip"]],
        ["phone", "Phone/1", "127.0.0.1"]
    );
    let rest = ok(ann
        .get(&format!(
            "/sessions?pageToken={}",
            this["id"].as_str().unwrap()
        ))
        .await);
    assert_eq!(rest["sessions"], json!([other]));

    let route = format!("/sessions/{}", other["id"].as_str().unwrap());
    refused(
        web.holding(&bob).send("DELETE", &route, Value::Null).await,
        404,
        "NOT_FOUND",
    );
    refused(
        ann.send("DELETE", "/sessions/junk", Value::Null).await,
        400,
        "INVALID_ARGUMENT",
    );
    ok(ann.send("DELETE", &route, Value::Null).await);
    web.finds_ended(&phone).await;

    let third = ok(web.login(ANN, PASSWORD).await);
    ok(web
        .post(
            "/logout",
            json!({"all": true, "refreshToken": third["tokens"]["refreshToken"]}),
        )
        .await);
    web.finds_ended(&first).await;
    web.finds_ended(&third).await;
    ok(web.refresh(&bob).await);
}

#[tokio::test]
async fn only_a_member_switches_to_an_organization_and_the_old_session_ends() {
    let (authority, web) = start("").await;
    let first = ok(web.register(ANN, PASSWORD).await);
    let mut directory = DirectoryServiceClient::with_interceptor(channel(&authority.url()), {
        let key = format!("Bearer {}", authority.admin_key());
        move |mut request: tonic::Request<()>| {
            request
                .metadata_mut()
                .insert("authorization", key.parse().unwrap());
            Ok(request)
        }
    });
    directory
        .create_organization(pb::CreateOrganizationRequest {
            id: "acme".into(),
            name: "Acme".into(),
        })
        .await
        .unwrap();
    let switch = async || {
        web.holding(&first)
            .post("/switch-organization", json!({"organizationID": "acme"}))
            .await
    };
    refused(switch().await, 403, "FORBIDDEN");

    let member = pb::SetMemberRequest {
        organization_id: "acme".into(),
        user: ANN.into(),
        ..Default::default()
    };
    directory.set_member(member).await.unwrap();
    let inside = ok(switch().await);
    assert_eq!(
        inside["user"]["organizations"],
        json!([{"id": "acme", "role": "member"}])
    );
    let claims = jwt::payload(access(&ok(web.refresh(&inside).await)));
    assert_eq!(
        [&claims["organization_id"], &claims["role"]],
        ["acme", "member"]
    );
    web.finds_ended(&first).await;
}

#[tokio::test]
async fn a_user_uploads_a_key_and_opens_what_was_sealed_to_it() {
    let (authority, web) = start("").await;
    let (grant, key) = (ok(web.register(ANN, PASSWORD).await), SecretKey::generate());
    let (ann, public) = (
        web.holding(&grant),
        STANDARD.encode(key.public_key().as_bytes()),
    );
    assert_eq!(
        ok(ann.get("/sealed").await),
        json!({"values": [], "publicKey": ""})
    );
    refused(
        ann.send("PUT", "/public-key", json!({"publicKey": "AAAA"}))
            .await,
        400,
        "INVALID_ARGUMENT",
    );
    ok(ann
        .send("PUT", "/public-key", json!({"publicKey": public}))
        .await);
    let request = pb::PutSealedValueRequest {
        subject: grant["user"]["id"].as_str().unwrap().into(),
        name: "notes/1".into(),
        value: Some(pb::put_sealed_value_request::Value::Plaintext(
            b"hello".into(),
        )),
        ..Default::default()
    };
    authority
        .admin()
        .seals()
        .put_sealed_value(request)
        .await
        .unwrap();

    let list = ok(ann.get("/sealed").await);
    assert_eq!(
        [&list["publicKey"], &list["values"][0]["name"]],
        [&*public, "notes/1"]
    );
    let payload = STANDARD
        .decode(
            ok(ann.get("/sealed/notes%2F1").await)["payload"]
                .as_str()
                .unwrap(),
        )
        .unwrap();
    assert_eq!(key.open(&payload).unwrap().to_vec(), b"hello");
    let bob = web.holding(&ok(web.register("bob@example.com", PASSWORD).await));
    refused(bob.get("/sealed/notes%2F1").await, 404, "NOT_FOUND");
}

#[tokio::test]
async fn only_tokens_from_a_login_to_an_account_are_accepted() {
    let (authority, web) = start("").await;
    let own = ok(web.register(ANN, PASSWORD).await);
    let pair = authority
        .admin()
        .sign_in(own["user"]["id"].as_str().unwrap())
        .await;
    let minted =
        json!({"tokens": {"accessToken": pair.access_token, "refreshToken": pair.refresh_token}});
    refused(web.holding(&minted).get("/me").await, 401, "INVALID_TOKEN");
    refused(
        web.holding(&minted)
            .post("/logout", json!({"all": true}))
            .await,
        401,
        "INVALID_TOKEN",
    );
    refused(web.refresh(&minted).await, 403, "FORBIDDEN");
    let refresh_token = own["tokens"]["refreshToken"].as_str().unwrap();
    for token in [refresh_token, &authority.admin_key(), "junk"] {
        refused(
            web.with("authorization", &format!("Bearer {token}"))
                .get("/me")
                .await,
            401,
            "INVALID_TOKEN",
        );
    }
    assert_eq!(
        refusal(authority.admin().refresh(refresh_token).await),
        Reason::Forbidden
    );
    // Cookies count only in cookie mode.
    refused(
        web.with("cookie", &format!("access_token={}", access(&own)))
            .get("/me")
            .await,
        401,
        "UNAUTHORIZED",
    );
}

#[tokio::test]
async fn a_bad_request_gets_an_error_that_names_what_is_wrong_and_quotes_nothing() {
    let (_authority, web) = start("").await;
    let cases = [
        (format!("{{\"password\": {PASSWORD}}}"), "the body"),
        ("[]".into(), "the body"),
        ("[".repeat(10_000), "the body"),
        (json!({"email": ANN}).to_string(), "password is missing"),
        (
            json!({"email": ANN, "password": 12_345_678}).to_string(),
            "password must be a string",
        ),
        (
            json!({"email": "ann", "password": PASSWORD}).to_string(),
            "email",
        ),
        (
            json!({"email": "ann@example.com\r\nBcc: x@example.com", "password": PASSWORD})
                .to_string(),
            "email",
        ),
        (
            json!({"email": "a\u{200b}nn@example.com", "password": PASSWORD}).to_string(),
            "email",
        ),
        (
            json!({"email": ANN, "password": PASSWORD, "name": "n".repeat(257)}).to_string(),
            "name",
        ),
        (
            json!({"email": ANN, "password": PASSWORD.repeat(60)}).to_string(),
            "1,024 bytes",
        ),
        (" ".repeat(64 * 1024 + 1), "64 KiB"),
    ];
    for (body, named) in cases {
        let message = refused(
            web.raw("POST", "/register", &body).await,
            400,
            "INVALID_ARGUMENT",
        );
        assert!(
            message.contains(named) && !message.contains(PASSWORD),
            "{message}"
        );
    }
    refused(web.raw("GET", "/nothing/here", "").await, 404, "NOT_FOUND");
    refused(
        web.post("/forgot-password", json!({"email": ANN})).await,
        409,
        "FAILED_PRECONDITION",
    );
    ok(web
        .raw(
            "POST",
            "/register",
            &format!(
                "\u{feff}{}\r\n",
                json!({"email": ANN, "password": PASSWORD})
            ),
        )
        .await);
}

#[tokio::test]
async fn two_spellings_of_an_address_make_one_account_even_at_once() {
    let (_authority, web) = start("").await;
    let spellings = [
        "Ann@Example.com",
        "ann@example.com ",
        "\tANN@EXAMPLE.COM",
        "ａnn@example.com",
    ];
    let replies = join_all(spellings.map(|email| web.register(email, PASSWORD))).await;
    let (mut won, lost): (Vec<_>, Vec<_>) =
        replies.into_iter().partition(|reply| reply.status == 200);
    assert_eq!(won.len(), 1, "{lost:?}");
    for reply in lost {
        refused(reply, 409, "USER_EXISTS");
    }
    let user = &ok(won.remove(0))["user"];
    assert_eq!(user["email"], ANN);
    for email in spellings {
        assert_eq!(&ok(web.login(email, PASSWORD).await)["user"], user);
    }
}
