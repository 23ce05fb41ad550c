//! Where Redis is, and how its master is found.

use anyhow::{Context, anyhow, bail, ensure};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
    TlsCertificates,
};
use secrecy::{ExposeSecret, SecretString};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(3);
/// A Sentinel that is slower than this is passed over for the next.
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(1);

/// It is never printed whole, as it holds passwords.
#[derive(Clone)]
pub struct RedisAddress {
    /// With Sentinels, all but the host and port.
    server: ConnectionInfo,
    /// The name of the master, and the Sentinels to ask about it.
    sentinels: Option<(String, Vec<ConnectionInfo>)>,
    /// PEM.
    roots: Option<Vec<u8>>,
}

impl RedisAddress {
    pub fn parse(
        url: &str,
        password: Option<SecretString>,
        sentinel_password: Option<SecretString>,
        roots: Option<Vec<u8>>,
    ) -> anyhow::Result<Self> {
        const FORM: &str = "--redis-url is not a URL like redis://HOST:6379/0, rediss://HOST or redis+sentinel://HOST:26379,HOST:26379/NAME";
        let info = |url: String, password: &Option<SecretString>| {
            let info = url.into_connection_info().map_err(|_| anyhow!(FORM))?;
            let mut settings = info.redis_settings().clone();
            if let Some(password) = password {
                settings = settings.set_password(password.expose_secret());
            }
            anyhow::Ok(
                info.set_redis_settings(settings)
                    .set_tcp_settings(TcpSettings::default().set_nodelay(true)),
            )
        };
        check_parameters(url)?;
        ensure!(
            roots.is_none() || url.starts_with("rediss"),
            "--redis-ca-file needs a URL that starts with rediss"
        );
        let Some((scheme, rest)) = url.split_once("+sentinel://") else {
            ensure!(
                sentinel_password.is_none(),
                "--redis-sentinel-password-file needs a redis+sentinel:// URL"
            );
            return Ok(Self {
                server: info(url.into(), &password)?,
                sentinels: None,
                roots,
            });
        };
        let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/').context(FORM)?;
        let (name, database) = path.split_once('/').unwrap_or((path, ""));
        ensure!(!name.is_empty(), FORM);
        let sentinels = hosts.split(',').map(|host| {
            let port = if host.ends_with(']') || !host.contains(':') {
                ":26379"
            } else {
                ""
            };
            info(format!("{scheme}://{host}{port}"), &sentinel_password)
        });
        let sentinels = Some((name.into(), sentinels.collect::<anyhow::Result<_>>()?));
        Ok(Self {
            server: info(format!("{scheme}://{login}localhost/{database}"), &password)?,
            sentinels,
            roots,
        })
    }

    /// Names the server with no secret, and in the same way after a failover.
    pub fn place(&self) -> String {
        let database = self.server.redis_settings().db();
        match &self.sentinels {
            Some((name, _)) => format!("{name}/{database}"),
            None => format!("{}/{database}", self.server.addr()),
        }
    }

    async fn open(
        &self,
        info: ConnectionInfo,
        patience: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        let client = match &self.roots {
            Some(roots) => Client::build_with_tls(
                info,
                TlsCertificates {
                    client_tls: None,
                    root_cert: Some(roots.clone()),
                },
            )?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(patience))
            .set_response_timeout(Some(patience));
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }
}

/// The library ignores what it does not know, such as the `ssl=true` by which other clients are
/// told to use TLS.
fn check_parameters(url: &str) -> anyhow::Result<()> {
    ensure!(
        !url.contains('#'),
        "--redis-url has a `#`; write it as %23, and trust a certificate with --redis-ca-file"
    );
    let known: &[&str] = if url.contains("unix:") {
        &["protocol", "db", "user", "pass"]
    } else {
        &["protocol"]
    };
    let query = url.split_once('?').map_or("", |(_, query)| query);
    ensure!(
        form_urlencoded::parse(query.as_bytes()).all(|(name, _)| known.contains(&&*name)),
        "--redis-url has a parameter that would be ignored; for TLS write rediss://, and use the --redis-* flags"
    );
    Ok(())
}

/// Finds the master. It keeps to one Sentinel for as long as that one's answers work.
pub struct Finder {
    address: RedisAddress,
    sentinel: Option<MultiplexedConnection>,
    turn: usize,
}

impl Finder {
    pub fn new(address: RedisAddress) -> Self {
        Self {
            address,
            sentinel: None,
            turn: 0,
        }
    }

    async fn master(&mut self) -> anyhow::Result<ConnectionInfo> {
        let server = self.address.server.clone();
        let Some((name, sentinels)) = self.address.sentinels.clone() else {
            return Ok(server);
        };
        let mut failure = anyhow!("no Sentinel is named");
        for _ in 0..sentinels.len() {
            match self
                .ask(&name, &sentinels[self.turn % sentinels.len()])
                .await
            {
                Ok((host, port)) => {
                    let address = match server.addr().clone() {
                        ConnectionAddr::TcpTls {
                            insecure,
                            tls_params,
                            ..
                        } => ConnectionAddr::TcpTls {
                            host,
                            port,
                            insecure,
                            tls_params,
                        },
                        _ => ConnectionAddr::Tcp(host, port),
                    };
                    return Ok(server.set_addr(address));
                }
                Err(error) => failure = error.context("no Sentinel names the master"),
            }
            self.move_on();
        }
        Err(failure)
    }

    async fn ask(
        &mut self,
        name: &str,
        sentinel: &ConnectionInfo,
    ) -> anyhow::Result<(String, u16)> {
        let connection = match &mut self.sentinel {
            Some(connection) => connection,
            none => none.insert(
                self.address
                    .open(sentinel.clone(), SENTINEL_TIMEOUT)
                    .await?,
            ),
        };
        let master: Option<_> = redis::cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(name)
            .query_async(connection)
            .await?;
        master.with_context(|| format!("it does not know {name:?}"))
    }

    pub fn move_on(&mut self) {
        self.sentinel = None;
        self.turn += 1;
    }

    /// A connection to the master, which is `current` if that still is one.
    pub async fn connect(&mut self, current: Option<Server>) -> anyhow::Result<Server> {
        let master = match (self.master().await, &current) {
            (Ok(master), _) => master,
            // Sentinels that are down take nothing from a master that is up.
            (Err(_), Some(current)) => current.info.clone(),
            (Err(error), None) => return Err(error),
        };
        let mut server = match current.filter(|current| current.info.addr() == master.addr()) {
            Some(current) => current,
            None => Server {
                connection: self.address.open(master.clone(), TIMEOUT).await?,
                info: master,
            },
        };
        let about: redis::InfoDict = redis::cmd("INFO")
            .arg("replication")
            .query_async(&mut server.connection)
            .await?;
        if about
            .get::<String>("role")
            .is_some_and(|role| role != "master")
        {
            bail!("{} is a replica, not the master", server.info.addr());
        }
        Ok(server)
    }
}

#[derive(Clone)]
pub struct Server {
    info: ConnectionInfo,
    pub connection: MultiplexedConnection,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> anyhow::Result<RedisAddress> {
        RedisAddress::parse(url, None, None, None)
    }

    #[test]
    fn a_sentinel_url_gives_its_password_to_the_master_alone() {
        let address = parse("redis+sentinel://:p%40ss@a,b:1,[::1]/main/2").unwrap();
        let (name, sentinels) = address.sentinels.clone().unwrap();
        let hosts: Vec<_> = sentinels
            .iter()
            .map(|sentinel| sentinel.addr().clone())
            .collect();
        let expected = [("a", 26379), ("b", 1), ("::1", 26379)]
            .map(|(host, port)| ConnectionAddr::Tcp(host.into(), port));
        assert_eq!(
            (name.as_str(), &hosts[..], address.place().as_str()),
            ("main", &expected[..], "main/2")
        );
        assert_eq!(address.server.redis_settings().password(), Some("p@ss"));
        assert!(
            sentinels
                .iter()
                .all(|sentinel| sentinel.redis_settings().password().is_none())
        );
    }

    #[test]
    fn an_error_does_not_quote_the_url() {
        for url in [
            "http://:hunter2@a",
            "redis://:hunter2@a:port",
            "redis+sentinel://:hunter2@a",
            "redis+sentinel://:hunter2@a/",
            "redis://a?ssl=true&password=hunter2",
            "rediss://:hunter2@a#insecure",
        ] {
            assert!(!format!("{:#}", parse(url).err().unwrap()).contains("hunter2"));
        }
    }
}
