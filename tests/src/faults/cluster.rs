//! Three replicas, three sidecars, their stores, and the links between them.

use super::client::Client;
use super::database::Database;
use super::history::Event;
use super::schedule::{Fault, Round};
use super::sentinel::RedisGroup;
use super::{LIMITS, Sessions, formats};
use crate::{
    Authority, Process, Proxy, Sidecar, SidecarBuilder, Signal, WrongClock, command, eventually,
    jwt, run,
};
use countersign_shared::ids;
use futures_util::future::join_all;
use std::path::PathBuf;
use tempfile::{NamedTempFile, TempDir};

/// How many replicas there are, and how many sidecars.
pub const SIZE: usize = 3;

pub struct Cluster {
    pub admin_key: String,
    pub sidecars: Vec<Sidecar>,
    pub replicas: Vec<Replica>,
    /// By sidecar, then by replica.
    links: Vec<Vec<Proxy>>,
    redis: Option<RedisGroup>,
    database: Database,
    /// Started by [`Fault::CopySidecar`]. No client asks it.
    copy: Option<Sidecar>,
    state_dirs: TempDir,
    _master_key: NamedTempFile,
}

pub struct Replica {
    process: Process,
    pub authority: Authority,
    clock: WrongClock,
}

impl Replica {
    /// Starts it again if a store was too slow for it, as a supervisor would. Any other failure
    /// fails the test.
    async fn launch(authority: &Authority) -> Process {
        let mut process = Process::spawn(&mut authority.command());
        eventually("a replica to listen", async || {
            if process.has_exited() {
                let log = process.stderr();
                let was_slow = ["no answer in time", "timed out", "timeout"]
                    .iter()
                    .any(|cause| log.contains(cause));
                assert!(was_slow, "a replica did not start");
                process = Process::spawn(&mut authority.command());
            }
            process.stderr().contains("listening grpc=")
        })
        .await;
        process
    }
}

impl Cluster {
    /// The replicas start together, on an empty database.
    pub async fn start(sessions: Sessions) -> Option<Self> {
        let database = Database::start().await?;
        let redis = if sessions == Sessions::Redis {
            Some(RedisGroup::start().await?)
        } else {
            None
        };
        let (admin_key, master_key) = (
            format!("csk_{}", jwt::encode(ids::random::<32>())),
            NamedTempFile::new().unwrap(),
        );
        std::fs::write(&master_key, hex::encode(ids::random::<32>())).unwrap();

        let config = format!(
            "sweep_every = '1s'\nkeys.jwks_max_age = '0s'\n{}",
            formats::profiles()
        );
        let mut builder = Authority::builder()
            .flag("--master-key-file", master_key.path())
            .config(config);
        if let Some(redis) = &redis {
            builder = builder.flag("--redis-url", redis.url());
        }
        let replicas = join_all((0..SIZE).map(async |number| {
            let clock = WrongClock::new().unwrap();
            let authority = builder
                .clone()
                .flag("--database-url", database.url(number))
                .wrong_clock(&clock)
                .build();
            // Whichever comes first makes this the admin's key.
            std::fs::create_dir(authority.data_dir()).unwrap();
            std::fs::write(authority.admin_key_file(), &admin_key).unwrap();
            Replica {
                process: Replica::launch(&authority).await,
                authority,
                clock,
            }
        }))
        .await;

        let mut cluster = Self {
            admin_key,
            sidecars: Vec::new(),
            replicas,
            links: Vec::new(),
            redis,
            database,
            copy: None,
            state_dirs: TempDir::new().unwrap(),
            _master_key: master_key,
        };
        for number in 0..SIZE {
            let own = join_all(
                cluster
                    .replicas
                    .iter()
                    .map(|replica| Proxy::to(replica.authority.grpc())),
            )
            .await;
            let sidecar = cluster
                .sidecar(number, cluster.state_dir(number))
                .via(own.iter().map(Proxy::url));
            cluster.sidecars.push(sidecar.spawn().await);
            cluster.links.push(own);
        }
        cluster.ready().await;
        Some(cluster)
    }

    fn sidecar(&self, number: usize, state_dir: PathBuf) -> SidecarBuilder {
        SidecarBuilder::new("", &self.admin_key)
            .flag("--name", format!("sidecar-{number}"))
            .flag(
                "--max-staleness",
                format!("{}ms", LIMITS.max_staleness.as_millis()),
            )
            .flag("--state-dir", state_dir)
    }

    fn state_dir(&self, sidecar: usize) -> PathBuf {
        self.state_dirs.path().join(sidecar.to_string())
    }

    pub async fn ready(&self) {
        for replica in &self.replicas {
            replica.authority.ready().await;
        }
        for sidecar in &self.sidecars {
            sidecar.ready().await;
        }
    }

    /// Brings a round's faults about, holds them, and ends them. Only what it killed is started
    /// again.
    pub async fn suffer(&mut self, round: &Round, client: &Client) {
        let start = client.now();
        // These are calls, which the other faults may hold up until they are mended.
        let on_keys = join_all(
            round
                .faults
                .iter()
                .map(async |&(fault, replica)| match fault {
                    Fault::RotateKey => client.rotate_key(replica, round.algorithm).await,
                    Fault::RevokeKey => client.revoke_key(replica, round.algorithm).await,
                    _ => {}
                }),
        );
        tokio::join!(self.break_and_mend(round, client), on_keys);
        round
            .faults
            .iter()
            .for_each(|&(fault, target)| client.record(start, Event::Fault { fault, target }));
    }

    async fn break_and_mend(&mut self, round: &Round, client: &Client) {
        let (start, mut blackouts) = (client.now(), Vec::new());
        for &(fault, target) in &round.faults {
            self.inflict(fault, target, round).await;
            match fault {
                Fault::BlackHoleSidecar | Fault::CopySidecar => {
                    blackouts.push((target, client.now()))
                }
                Fault::CrashPostgres => {
                    blackouts.extend((0..SIZE).map(|sidecar| (sidecar, client.now())))
                }
                _ => {}
            }
        }
        tokio::join!(
            tokio::time::sleep(round.hold),
            self.lose_sessions(round, client)
        );
        for (sidecar, start) in blackouts {
            // However the clients are scheduled, one call comes this late in the blackout.
            if round.faults.contains(&(Fault::BlackHoleSidecar, sidecar)) {
                client
                    .verify(sidecar, client.access_token(client.sessions() - 1, 0))
                    .await;
            }
            client.record(start, Event::Blackout { sidecar });
        }
        self.mend(round).await;
        if round
            .faults
            .iter()
            .any(|(fault, _)| *fault == Fault::StepDatabaseClock)
        {
            client.record(start, Event::ClockStep);
        }
    }

    async fn inflict(&mut self, fault: Fault, target: usize, round: &Round) {
        let replica = &mut self.replicas[target];
        match fault {
            Fault::KillReplica => {
                replica.process.signal(Signal::KILL);
                replica.process.finish().await;
            }
            Fault::FreezeReplica => replica.process.freeze(),
            Fault::KillSidecar => {
                self.sidecars[target].kill().await;
                std::fs::remove_dir_all(self.state_dir(target)).unwrap();
            }
            Fault::ReplaceSidecar => {
                self.sidecars[target].kill().await;
                self.sidecars[target].respawn().await;
            }
            Fault::CopySidecar => self.copy_sidecar(target).await,
            Fault::FreezeSidecar => self.sidecars[target].freeze(),
            Fault::CrashPostgres => self.database.primary.crash(),
            Fault::SwitchOver => self.database.switch_over().await,
            Fault::DropDatabaseConnections => {
                self.database.links[target].iter().for_each(Proxy::strand)
            }
            Fault::DropSidecarConnections => self.links[target].iter().for_each(Proxy::strand),
            Fault::StepDatabaseClock => self.database.clock.set_ahead(round.step),
            Fault::StepReplicaClock => replica.clock.set_ahead(round.step),
            Fault::BlackHoleSidecar => self.links[target].iter().for_each(Proxy::black_hole),
            Fault::BlackHoleReplica => self
                .links
                .iter()
                .for_each(|links| links[target].black_hole()),
            Fault::BlackHoleDatabase => self.database.links[target]
                .iter()
                .for_each(Proxy::black_hole),
            Fault::DelaySidecar => self.links[target]
                .iter()
                .for_each(|link| link.delay(round.delay)),
            Fault::DelayDatabase => self.database.links[target]
                .iter()
                .for_each(|link| link.delay(round.delay / 10)),
            // They take time of their own, while the others are in force.
            Fault::EmptyRedis | Fault::FailOverRedis | Fault::RotateKey | Fault::RevokeKey => {}
        }
    }

    async fn copy_sidecar(&mut self, original: usize) {
        let dir = self.state_dirs.path().join("copy");
        let _ = std::fs::remove_dir_all(&dir);
        run(command("cp")
            .arg("-a")
            .arg(self.state_dir(original))
            .arg(&dir))
        .await
        .success();
        self.links[original].iter().for_each(Proxy::black_hole);
        let copy = self
            .sidecar(original, dir)
            .via(self.replicas.iter().map(|replica| replica.authority.url()));
        self.copy = Some(copy.spawn().await);
    }

    async fn lose_sessions(&mut self, round: &Round, client: &Client) {
        let Some(redis) = &mut self.redis else { return };
        for &(fault, variant) in &round.faults {
            let start = client.now();
            match fault {
                Fault::EmptyRedis => redis.empty().await,
                Fault::FailOverRedis => redis.fail_over(variant == 0).await,
                _ => continue,
            }
            client.record(start, Event::RedisLoss);
        }
    }

    async fn mend(&mut self, round: &Round) {
        self.links.iter().flatten().for_each(Proxy::heal);
        self.replicas
            .iter()
            .for_each(|replica| replica.clock.set_ahead(0));
        self.database.mend();
        self.copy = None;
        for &(fault, target) in &round.faults {
            match fault {
                Fault::FreezeReplica => self.replicas[target].process.signal(Signal::CONT),
                Fault::FreezeSidecar => self.sidecars[target].thaw(),
                Fault::KillSidecar => self.sidecars[target].respawn().await,
                Fault::CrashPostgres => self.database.primary.restart().await,
                _ => {}
            }
        }
        // Last, since a replica does not start without its stores.
        for &(_, target) in round
            .faults
            .iter()
            .filter(|(fault, _)| *fault == Fault::KillReplica)
        {
            let replica = &mut self.replicas[target];
            replica.process = Replica::launch(&replica.authority).await;
        }
    }
}
