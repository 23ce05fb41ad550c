use super::*;
use percent_encoding::percent_decode_str;
use proptest::{prelude::*, test_runner::RngSeed};

fn rules() -> Rules {
    let text = r#"routes = [
        { path = "/public", access = "public" },
        { path = "/public/admin", scopes = "inner" },
        { path = "/admin", scopes = "admin" },
        { path = "/admin/docs", methods = "get", access = "optional" },
        { path = "/", exact = true, access = "public" },
    ]"#;
    Rules::from_toml(text).unwrap()
}

/// The access and the scopes that a request needs, or `None` if it is refused outright.
fn needs(rules: &Rules, method: &str, path: &str) -> Option<(Access, String)> {
    let ruling = rules.ruling([method].into_iter(), path.as_bytes()).ok()?;
    Some((
        ruling.access,
        ruling
            .routes
            .iter()
            .flat_map(|route| route.scopes.clone())
            .collect::<Vec<_>>()
            .join(" "),
    ))
}

#[test]
fn the_longest_prefix_of_whole_segments_decides() {
    use Access::*;
    let rules = rules();
    for (method, path, access, scopes) in [
        ("GET", "/", Public, ""),
        ("GET", "/other", Protected, ""),
        (
            "PUT",
            "/public/a%20b/%C4%8D/.well-known/?q=/../admin",
            Public,
            "",
        ),
        ("GET", "/publicity", Protected, ""),
        ("GET", "/Public", Protected, ""),
        ("GET", "/%70ublic", Protected, ""),
        ("GET", "/public//a", Protected, ""),
        ("GET", "/public/a%2fb", Protected, ""),
        ("GET", "/public/ADMIN", Protected, "inner"),
        ("GET", "//admin;v=1/a", Protected, "admin"),
        ("HEAD", "/admin/docs/a", Optional, ""),
        ("POST", "/admin/docs/a", Protected, "admin"),
    ] {
        assert_eq!(
            needs(&rules, method, path),
            Some((access, scopes.into())),
            "{method} {path}"
        );
    }
    for path in [
        "/public/../admin",
        "/public/%2e%2E/admin",
        "/public/..;/admin",
        "/public/%252e%252e%255cadmin",
        "public",
    ] {
        assert_eq!(needs(&rules, "GET", path), None, "{path}");
    }
}

#[test]
fn a_parameter_is_one_segment_and_only_a_route_that_refines_another_replaces_it() {
    use Access::*;
    let text = r#"routes = [
        { path = "/orgs/{id}/billing", scopes = "billing" },
        { path = "/orgs/demo/billing", access = "public" },
        { path = "/orgs/:id", exact = true, access = "optional" },
        { path = "/{language}/docs", access = "public" },
        { path = "/admin", scopes = "admin" },
        { path = "/%7Bliteral%7D", scopes = "braces" },
    ]"#;
    let rules = Rules::from_toml(text).unwrap();
    for (path, access, scopes) in [
        ("/orgs/acme/billing/2024", Protected, "billing"),
        ("/orgs/demo/billing", Public, ""),
        ("/orgs/DEMO/billing", Protected, "billing"),
        ("/orgs/acme/", Optional, ""),
        ("/orgs", Protected, ""),
        ("/orgs/acme/team/billing", Protected, ""),
        ("/orgs/acme/a%2Fb/billing", Protected, ""),
        ("/orgs/a%2Fb/billing", Protected, "billing"),
        ("/orgs//billing", Protected, "billing"),
        ("/en/docs", Public, ""),
        ("/e%2Fn/docs", Protected, ""),
        ("/admin/docs", Protected, "admin"),
        ("/%7bliteral%7d", Protected, "braces"),
    ] {
        assert_eq!(
            needs(&rules, "GET", path),
            Some((access, scopes.into())),
            "{path}"
        );
    }
}

#[test]
fn a_path_in_the_syntax_of_another_router_is_refused() {
    let loads = |path: &str| Rules::from_toml(&format!("routes = [{{path = '{path}'}}]")).is_ok();
    let foreign = "/<id> /<int:id> /[id] /{id:int} /{id}.json /{*rest} /{rest...} /{} /{id /:id? /:id(x) /:a.:b /@:user \
                   /a(.:format) /(a|b) /(group)/a /a$ /a/.+ /a/[0-9]+ /v[0-9] /v:version /a/+ /a/** /${id} /{a}/:a /a,/b /a\u{200b} /a\u{a0}b";
    assert_eq!(
        foreign
            .split(' ')
            .filter(|path| loads(path))
            .collect::<Vec<_>>(),
        [""; 0]
    );
    for path in [
        "/v1/things:batchGet",
        "/$metadata",
        "/Products(1)",
        "/@ann",
        "/a.B/C",
        "/a b",
        "/č",
        "/%3Aid",
        "/c++",
        "/a[1]",
    ] {
        assert!(loads(path), "{path}");
    }
}

/// The segments that a server with these habits would route by.
fn routed(
    path: &str,
    [decodings, cuts_first, cuts_last, backslash, merges, folds]: [u8; 6],
) -> Vec<String> {
    let cut = |text: &str| {
        text.split('/')
            .map(|segment| segment.split(';').next().unwrap())
            .collect::<Vec<_>>()
            .join("/")
    };
    let mut text = if cuts_first % 2 == 1 {
        cut(path)
    } else {
        path.into()
    };
    for _ in 0..decodings % 3 {
        text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
    }
    text = if backslash % 2 == 1 {
        text.replace('\\', "/")
    } else {
        text
    };
    text = if cuts_last % 2 == 1 { cut(&text) } else { text };
    text = if folds % 2 == 1 {
        text.to_lowercase()
    } else {
        text
    };
    let mut segments = Vec::new();
    for segment in text.split('/').skip(1) {
        match segment {
            ".." => drop(segments.pop()),
            "." => {}
            "" if merges % 2 == 1 => {}
            name => segments.push(name.to_owned()),
        }
    }
    segments
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_server_routes_a_request_to_more_than_it_was_checked_for(
        start in "/(public/|admin/)?",
        parts in prop::collection::vec(prop::sample::select(vec![
            "/", "/", "/", "public", "admin", "Admin", "%61dmin", "a", ".", "..", "%2e", "%2f", "%252f", "%5c", "\\", ";", "%3b", "%25",
        ]), 0..6),
        habits: [u8; 6],
    ) {
        static RULES: std::sync::LazyLock<Rules> = std::sync::LazyLock::new(rules);
        let path = start + &parts.concat();
        let Some((access, scopes)) = needs(&RULES, "POST", &path) else { return Ok(()) };
        let segments = routed(&path, habits);
        match segments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["public", "admin", ..] => prop_assert!(scopes.contains("inner"), "{path}"),
            ["admin", ..] => prop_assert!(scopes.contains("admin"), "{path}"),
            ["public", ..] | [] | [""] => {}
            _ => prop_assert_eq!(access, Access::Protected, "{}", path),
        }
    }

    #[test]
    fn no_server_finds_another_organization_in_a_path_than_the_one_that_was_checked(
        parts in prop::collection::vec(prop::sample::select(vec![
            "/", "/", "/billing", "/billing", "a", "b", "%61", "%2f", "%252f", "\\", ";", "%3b", "%20",
        ]), 1..6),
        habits: [u8; 6],
    ) {
        static RULES: std::sync::LazyLock<Rules> = std::sync::LazyLock::new(|| {
            Rules::from_toml("routes = [{path = '/orgs/{id}/billing', path_claims = {id = 'org'}}]").unwrap()
        });
        let path = format!("/orgs/{}", parts.concat());
        let Ok(ruling) = RULES.ruling(["GET"].into_iter(), path.as_bytes()) else { return Ok(()) };
        if let ["orgs", id, "billing", ..] = routed(&path, habits).iter().map(String::as_str).collect::<Vec<_>>()[..] {
            let id = percent_decode_str(id).decode_utf8_lossy();
            prop_assert!(ruling.segments.iter().any(|(_, checked)| checked.as_ref().is_none_or(|own| *own == id)), "{path}");
        }
    }
}

#[test]
fn a_route_that_loses_a_demand_unawares_gets_a_warning() {
    let general =
        "{path = '/admin', scopes = 'admin'}, {path = '/orgs/{id}', path_claims = {id = 'org'}}";
    for (route, expected) in [
        (
            "path = '/admin/events', close_at_expiry = false",
            "the scopes of",
        ),
        ("path = '/orgs/acme/reports'", "the path_claims of"),
        ("path = '/teams/$id'", "matches $id only"),
        ("path = '/admin/events', scopes = 'events'", ""),
        ("path = '/admin/health', access = 'public'", ""),
        ("path = '/orgs/new', path_claims = {}", ""),
        ("path = '/orgs/{id}/reports'", ""),
    ] {
        let said = Rules::from_toml(&format!("routes = [{general}, {{{route}}}]"))
            .unwrap()
            .warnings()
            .concat();
        assert!(
            said.contains(expected) && said.is_empty() == expected.is_empty(),
            "{route}: {said}"
        );
    }
}

#[test]
fn a_setting_that_has_slipped_below_claim_headers_is_refused() {
    let error = Rules::from_toml("[claim_headers]\ntoken_query = 't'")
        .err()
        .unwrap();
    assert!(
        error.to_string().contains("above [claim_headers]"),
        "{error}"
    );
}
