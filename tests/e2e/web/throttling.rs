use super::*;
use countersign_shared::clock::Clock;
use tokio::task::JoinSet;

/// Behind a trusted proxy, on a clock that stands still.
async fn limited(limits: &str) -> (Authority, Visitor, Clock) {
    let clock = frozen_clock();
    let config = format!(
        "trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\n{}[rate_limits]\n{limits}",
        config("")
    );
    let (authority, web) = launch(Authority::builder().config(config).clock(&clock)).await;
    (authority, web, clock)
}

impl Visitor {
    fn at(&self, address: &str) -> Self {
        self.with("x-forwarded-for", address)
    }
}

#[tokio::test]
async fn guesses_made_at_once_are_all_counted_and_retry_after_says_when_to_come_back() {
    let (_authority, web, clock) = limited("failed_logins_per_account_and_address = '2/2m'").await;
    ok(web.register(ANN, PASSWORD).await);
    for _ in 0..3 {
        ok(web.login(ANN, PASSWORD).await);
    }
    for email in [ANN, "nobody@example.com"] {
        let replies = join_all([(); 5].map(|()| web.login(email, NEW_PASSWORD))).await;
        let mut statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
        statuses.sort_unstable();
        assert_eq!(statuses, [401, 401, 429, 429, 429], "{email}");
    }
    let reply = web.login("ANN@example.com", PASSWORD).await;
    assert_eq!(reply.header("retry-after"), "60");
    refused(reply, 429, "RATE_LIMITED");
    ok(web.at("192.0.2.1").login(ANN, PASSWORD).await);
    clock.advance(MINUTE);
    ok(web.login(ANN, PASSWORD).await);
}

#[tokio::test]
async fn strangers_cannot_lock_a_user_out_of_a_usual_address_or_a_new_one() {
    let (_authority, web, clock) = limited("failed_logins_per_account = '2/2m'").await;
    let (home, work, hotel) = (
        web.at("192.0.2.1"),
        web.at("192.0.2.2"),
        web.at("192.0.2.3"),
    );
    ok(home.register(ANN, PASSWORD).await);
    ok(work.login(ANN, PASSWORD).await);
    for (stranger, status) in [(1, 401), (2, 401), (3, 401), (4, 429)] {
        assert_eq!(
            web.at(&format!("203.0.113.{stranger}"))
                .login(ANN, NEW_PASSWORD)
                .await
                .status,
            status
        );
    }
    ok(home.login(ANN, PASSWORD).await);
    ok(work.login(ANN, PASSWORD).await);
    ok(hotel.login(ANN, PASSWORD).await);

    // A new network has one try, and then waits its turn.
    let station = web.at("198.51.100.1");
    refused(
        station.login(ANN, NEW_PASSWORD).await,
        401,
        "INVALID_CREDENTIALS",
    );
    refused(station.login(ANN, PASSWORD).await, 429, "RATE_LIMITED");
    clock.advance(MINUTE);
    ok(station.login(ANN, PASSWORD).await);
}

#[tokio::test]
async fn one_address_or_ipv6_network_is_limited_across_accounts() {
    let (_authority, web, _) =
        limited("failed_logins_per_address = '2/1h'\nregistrations_per_address = '1/1h'").await;
    for (n, status) in [401, 401, 429].into_iter().enumerate() {
        let reply = web
            .at(&format!("2001:db8::{n}"))
            .login(&format!("user{n}@example.com"), PASSWORD)
            .await;
        assert_eq!(reply.status, status);
    }
    assert_eq!(
        web.at("2001:db8:0:1::1").login(ANN, PASSWORD).await.status,
        401
    );
    ok(web.register(ANN, PASSWORD).await);
    refused(
        web.register("bob@example.com", PASSWORD).await,
        429,
        "RATE_LIMITED",
    );
}

#[tokio::test]
async fn forwarded_headers_count_only_from_trusted_proxies() {
    let ((_trusting, proxied, _), (_wary, direct)) = (limited("").await, start("").await);
    let cases = [
        (&direct, "192.0.2.1", "127.0.0.1"),
        (&proxied, "192.0.2.1", "192.0.2.1"),
        (
            &proxied,
            "203.0.113.9, 192.0.2.1:4711, 10.1.2.3",
            "192.0.2.1",
        ),
        (&proxied, "192.0.2.1, unknown", "127.0.0.1"),
    ];
    for (n, (web, header, believed)) in cases.into_iter().enumerate() {
        let grant = ok(web
            .at(header)
            .register(&format!("user{n}@example.com"), PASSWORD)
            .await);
        assert_eq!(
            ok(web.holding(&grant).get("/sessions").await)["sessions"][0]["ip"],
            believed,
            "{header}"
        );
    }
    for (web, proto, has_hsts) in [
        (&proxied, "https", true),
        (&proxied, "http", false),
        (&direct, "https", false),
    ] {
        let reply = web.with("x-forwarded-proto", proto).get("/me").await;
        assert_eq!(
            reply.headers.contains_key("strict-transport-security"),
            has_hsts,
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn a_flood_of_logins_is_shed_while_refresh_still_answers() {
    countersign_shared::process::raise_file_limit();
    let off = ["account", "address", "account_and_address"]
        .map(|party| format!("failed_logins_per_{party} = 'off'\n"));
    let (mut authority, web) = start(&format!("[rate_limits]\n{}", off.concat())).await;
    let mut grant = ok(web.register(ANN, PASSWORD).await);
    let before = authority.process().memory();

    // More callers than the queue holds. Each keeps a login waiting until it is turned away, so the
    // queue stays full.
    let threads = (std::thread::available_parallelism().unwrap().get() / 2).clamp(1, 16);
    let mut flood = JoinSet::new();
    for web in vec![web.clone(); threads * 129 + 64] {
        flood.spawn(async move {
            loop {
                let reply = web.login("nobody@example.com", PASSWORD).await;
                if reply.status != 401 {
                    return reply;
                }
            }
        });
    }
    refused(
        in_time("a login to be shed", flood.join_next())
            .await
            .unwrap()
            .unwrap(),
        503,
        "OVERLOADED",
    );
    for _ in 0..3 {
        grant = ok(web.refresh(&grant).await);
    }
    // A hash takes 19 MiB: hashing them all at once would take gigabytes.
    assert!(authority.process().memory() < before + (threads as u64 * 64 + 128) * 1024);
}
