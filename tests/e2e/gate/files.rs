//! Rules in files and flags: reloading and checking them.

use crate::prelude::*;

async fn reload(proxy: &mut Fronted, config: &str, logged: &str) {
    let before = proxy.sidecar.log().matches(logged).count();
    proxy.configure(config);
    proxy.sidecar.process().signal(Signal::HUP);
    eventually(logged, async || {
        proxy.sidecar.log().matches(logged).count() > before
    })
    .await;
}

async fn check(config: &str, args: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    run(sidecar_command()
        .args(["check", "--config"])
        .arg(file.path())
        .args(args))
    .await
}

#[tokio::test]
async fn sighup_reloads_the_rules_and_a_bad_file_keeps_the_old_ones() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::builder(&authority).flag("--public-path", "/health");
    let mut proxy = Fronted::start(sidecar, "claim_headers = {x-who = 'sub'}").await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let statuses = async |proxy: &Fronted| {
        join_all(
            ["/health/live", "/healthy", "/new"].map(async |path| proxy.get(path, "").await.status),
        )
        .await
    };
    assert_eq!(statuses(&proxy).await, [200, 401, 401]);
    assert_eq!(
        proxy.get("/", &token).await.json()["headers"]["x-who"],
        "ann"
    );

    let good = "claim_headers = {x-who = 'iss'}\nroutes = [{path = '/new', access = 'public'}]";
    reload(&mut proxy, good, "reloaded the rules").await;
    assert_eq!(statuses(&proxy).await, [200, 401, 200]);
    assert_eq!(
        proxy.get("/", &token).await.json()["headers"]["x-who"],
        ISSUER
    );

    for bad in [
        "routes = [",
        "routes = [{path = '/', acess = 'public'}]",
        "routes = [{path = '/health'}]",
    ] {
        reload(&mut proxy, bad, "the old ones stay").await;
        assert_eq!(statuses(&proxy).await, [200, 401, 200]);
    }
    assert!(!proxy.sidecar.log().contains("need a restart"));
    reload(&mut proxy, "max_staleness = '1m'", "need a restart").await;
    assert_eq!(statuses(&proxy).await, [200, 401, 401]);
}

#[tokio::test]
async fn check_explains_which_rule_a_request_meets() {
    let config = "public_path = ['/health']
        routes = [{path = '/admin', methods = ['POST'], scopes = ['admin'], claims = {role = ['a', 'b']}}]";
    for (args, expected) in [
        (&[][..], "is valid"),
        (&["/health/live"], "public: it needs no token"),
        (&["/admin"], "meets no route"),
        (
            &["--method", "POST", "/admin/x"],
            "/admin (POST): protected, needs the scope admin, needs `role` to be a or b",
        ),
        (&["/HEALTH"], "must satisfy every reading"),
        (
            &["/health/../admin"],
            "refused: the path has a `.` or `..` segment",
        ),
    ] {
        let report = check(config, args).await.success();
        assert!(report.contains(expected), "{args:?}: {report}");
    }
}

#[tokio::test]
async fn check_names_what_is_wrong_with_a_file() {
    for (config, expected) in [
        ("routes = [{path = '/a/*'}]", "routes[0].path"),
        ("routes = [{path = '/a/<id>'}]", "would never match"),
        (
            "routes = [{path = '/a/{x}'}, {path = '/a/:y'}]",
            "routes[1].path",
        ),
        (
            "routes = [{path = '/a/{x}', path_claims = {y = 'sub'}}]",
            "routes[0].path_claims",
        ),
        (
            "routes = [{path = '/{x}', access = 'public', path_claims = {x = 'sub'}}]",
            "routes[0].access",
        ),
        (
            "routes = [{path = '/a', methods = ['POTS']}]",
            "did you mean POST?",
        ),
        (
            "routes = [{path = '/a', methods = ['ALL']}]",
            "routes[0].methods",
        ),
        ("cors_origins = ['app.test']", "cors_origins"),
        ("routes = [{path = 'a'}]", "routes[0].path"),
        ("routes = [{path = '/a'}, {path = '/A/'}]", "routes[1].path"),
        ("routes = [{path = '/a', scope = ['x']}]", "scope"),
        (
            "routes = [{path = '/a', methods = ['*']}]",
            "routes[0].methods",
        ),
        (
            "routes = [{path = '/a', methods = []}]",
            "routes[0].methods",
        ),
        (
            "routes = [{path = '/a', access = 'optional', scopes = ['x']}]",
            "routes[0].access",
        ),
        (
            "claim_headers = {x_auth_subject = 'name'}",
            "claim_headers.x_auth_subject",
        ),
        ("claim_headers = {host = 'name'}", "claim_headers.host"),
        ("trusted_origins = ['https://app.test']", "token_cookie"),
        ("public_path = ['health']", "--public-path"),
        ("upstream_timeout = 'soon'", "upstream_timeout"),
        ("rutes = []", "rutes"),
    ] {
        let error = check(config, &[]).await.failure();
        assert!(error.contains(expected), "{config}: {error}");
    }
}

#[tokio::test]
async fn a_more_specific_route_keeps_path_claims_unless_it_says_otherwise() {
    for (route, path, is_kept) in [
        (
            "path = '/orgs/:org/pay', scopes = 'pay'",
            "/orgs/acme/pay",
            true,
        ),
        (
            "path = '/orgs/{id}', methods = 'GET', scopes = 'read'",
            "/orgs/acme",
            true,
        ),
        ("path = '/orgs/{id}', exact = true", "/orgs/acme", true),
        (
            "path = '/orgs/{id}/users/{user}', path_claims = {user = 'sub'}",
            "/orgs/acme/users/ann",
            true,
        ),
        (
            "path = '/orgs/{id}/join', path_claims = {}",
            "/orgs/acme/join",
            false,
        ),
        (
            "path = '/orgs/{id}/logo', access = 'public'",
            "/orgs/acme/logo",
            false,
        ),
        ("path = '/orgs/new'", "/orgs/new", false),
    ] {
        let config = format!(
            "routes = [{{path = '/orgs/{{id}}', path_claims = {{id = 'org'}}}}, {{{route}}}]"
        );
        assert_eq!(
            check(&config, &[path])
                .await
                .success()
                .contains("needs `org` to be"),
            is_kept,
            "{route}"
        );
    }
}

#[tokio::test]
async fn the_example_file_is_valid_with_everything_in_it_turned_on() {
    let example = include_str!("../../../deploy/sidecar.toml");
    let lines = example.lines().map(|line| {
        line.strip_prefix('#')
            .filter(|rest| !rest.starts_with(' '))
            .unwrap_or(line)
    });
    check(&lines.collect::<Vec<_>>().join("\n"), &[])
        .await
        .success();
}
