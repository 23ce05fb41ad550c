//! Reads `--database-url`, which may name several hosts as libpq's does.

use super::{trust, value::STATEMENTS};
use anyhow::{Context, anyhow, bail, ensure};
use secrecy::{ExposeSecret, SecretString};
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use std::time::Duration;

const FORM: &str =
    "--database-url is not a URL like postgres://USER@HOST,HOST/DATABASE?sslmode=verify-full";
const MOST_HOSTS: usize = 16;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

/// Those that the library reads.
const PASSED_ON: &[&str] = &[
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];
/// Those that have a value for each host.
const LISTS: [&str; 3] = ["host", "hostaddr", "port"];
const OURS: [&str; 3] = ["target_session_attrs", "connect_timeout", "pgbouncer"];
/// Some of libpq's others. A refusal may name these, as they cannot be part of a password.
const UNSUPPORTED: &[&str] = &[
    "channel_binding",
    "client_encoding",
    "gssencmode",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "load_balance_hosts",
    "passfile",
    "service",
    "sslcrl",
    "sslnegotiation",
    "tcp_user_timeout",
];

pub struct Hosts {
    /// At least one.
    pub each: Vec<PgConnectOptions>,
    pub connect_timeout: Duration,
    /// The URL says that a pooler in transaction mode is in the way.
    pub has_pooler: bool,
}

/// No error quotes the URL, which may hold a password.
pub fn parse(url: &str, password: Option<&SecretString>) -> anyhow::Result<Hosts> {
    let rest = url
        .strip_prefix("postgres://")
        .or_else(|| url.strip_prefix("postgresql://"))
        .context(FORM)?;
    // The library would drop all that follows, `sslmode` included.
    ensure!(
        !rest.contains('#'),
        "--database-url has a `#`; write it as %23"
    );
    let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, path) = address.split_at(address.find('/').unwrap_or(address.len()));
    let (user, named) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let named: Vec<_> = named.split(',').collect();

    let mut common = Vec::new();
    let mut lists = Vec::new();
    let mut connect_timeout = CONNECT_TIMEOUT;
    let mut has_pooler = false;
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "target_session_attrs" => ensure!(
                matches!(&*value, "read-write" | "primary" | "any"),
                "--database-url: target_session_attrs must be read-write, since only the primary is ever used"
            ),
            "connect_timeout" => {
                let seconds = value
                    .parse()
                    .ok()
                    .filter(|seconds| (1..=60).contains(seconds));
                connect_timeout = Duration::from_secs(
                    seconds.context("--database-url: connect_timeout must be 1 to 60")?,
                );
            }
            "pgbouncer" => {
                ensure!(
                    value == "true",
                    "--database-url: pgbouncer must be true, or be left out"
                );
                has_pooler = true;
            }
            list if LISTS.contains(&list) => {
                lists.push((name, Vec::from_iter(value.split(',').map(String::from))))
            }
            known if PASSED_ON.contains(&known) => common.push((name, value)),
            other if UNSUPPORTED.contains(&other) => {
                bail!("--database-url: {other} is not supported; leave it out")
            }
            // The library would ignore it, be it a misspelt `sslmode`, and log its value, be it a
            // password.
            _ => {
                let known = [PASSED_ON, &LISTS, &OURS].concat().join(", ");
                return Err(anyhow!(
                    "--database-url has a parameter that is not one of {known}"
                ));
            }
        }
    }

    // As in libpq, the parameter `host` replaces the URL's hosts, and one port serves for all.
    let length = |wanted: &str| {
        lists
            .iter()
            .rfind(|(name, _)| name == wanted)
            .map(|(_, values)| values.len())
    };
    let count = length("host").or(length("hostaddr")).unwrap_or(named.len());
    let fits = |name: &str, length: usize| length == count || (length == 1 && name == "port");
    ensure!(
        fits("port", named.len()) && lists.iter().all(|(name, values)| fits(name, values.len())),
        "--database-url must have one port or as many as it has hosts, and as many of hostaddr as of host"
    );
    ensure!(
        count <= MOST_HOSTS,
        "--database-url has more than {MOST_HOSTS} hosts"
    );
    ensure!(named.len() == 1 || !named.contains(&""), FORM);

    let given = |wanted: &str| {
        common
            .iter()
            .rfind(|(name, _)| name == wanted)
            .map(|(_, value)| &**value)
    };
    let roots = given("sslrootcert");
    let has_mode = given("sslmode").is_some();
    let mut each = Vec::new();
    for at in 0..count {
        let own = lists
            .iter()
            .map(|(name, values)| (name, &values[at % values.len()]));
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(&common)
            .extend_pairs(own.filter(|(_, value)| !value.is_empty()));
        let host = named[at % named.len()];
        // The library wants a host before a port or after a user, even one that a parameter
        // replaces.
        let is_replaced = length("host").or(length("hostaddr")).is_some();
        let stand_in = if is_replaced && (host.is_empty() || host.starts_with(':')) {
            "localhost"
        } else {
            ""
        };
        let single = format!("postgres://{user}{stand_in}{host}{path}?{}", query.finish());
        let options = trust::apply(single.parse().map_err(|_| anyhow!(FORM))?, roots, has_mode);
        each.push(complete(options.context("--database-url")?, password));
    }
    Ok(Hosts {
        each,
        connect_timeout,
        has_pooler,
    })
}

fn complete(mut options: PgConnectOptions, password: Option<&SecretString>) -> PgConnectOptions {
    if let Some(password) = password {
        options = options.password(password.expose_secret());
    }
    if options.get_application_name().is_none() {
        options = options.application_name("countersign");
    }
    // Poolers refuse start-up parameters that they do not know.
    options
        .extra_float_digits(None)
        .statement_cache_capacity(STATEMENTS)
        .disable_statement_logging()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    fn places(url: &str) -> anyhow::Result<String> {
        let place = |host: &PgConnectOptions| format!("{}:{}", host.get_host(), host.get_port());
        Ok(parse(url, None)?
            .each
            .iter()
            .map(place)
            .collect::<Vec<_>>()
            .join(" "))
    }

    #[test]
    fn hosts_are_read_as_libpq_reads_them() {
        for (url, expected) in [
            (
                "postgres://me:a,b@one:1,two:2/db?target_session_attrs=read-write&connect_timeout=5",
                "one:1 two:2",
            ),
            ("postgresql://[::1]:1,two:2", "[::1]:1 two:2"),
            ("postgres://one,two/db?port=7", "one:7 two:7"),
            ("postgres:///db?host=one,two&port=1,2", "one:1 two:2"),
            ("postgres://me@/db?host=one,two&port=1,2", "one:1 two:2"),
            ("postgres://me@:7/db?host=one", "one:7"),
            ("postgres://unused:7/db?host=one%2Ctwo", "one:7 two:7"),
        ] {
            assert_eq!(places(url).unwrap(), expected);
        }
        for (url, words) in [
            ("postgres://one,two/db?port=1,2,3", "as many"),
            ("postgres://one,,two/db", "not a URL"),
            (
                "postgres://one,two/db?target_session_attrs=standby",
                "only the primary",
            ),
            (
                "postgres://one/db?channel_binding=require",
                "channel_binding is not",
            ),
            ("postgres://one/db?connect_timeout=0", "1 to 60"),
            ("postgres://one/db?pgbouncer=yes", "must be true"),
        ] {
            assert!(
                places(url).unwrap_err().to_string().contains(words),
                "{url}"
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_url_panics_or_is_quoted(rest in "([a,:@/?&=%1\\[\\]]|host=|port=|hunter2){0,20}") {
            match parse(&format!("postgres://{rest}"), None) {
                Ok(hosts) => prop_assert!(!hosts.each.is_empty()),
                Err(error) => prop_assert!(!error.to_string().contains("hunter2")),
            }
        }
    }
}
