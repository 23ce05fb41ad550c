//! A reader's terminal: an empty directory, our programs on the `PATH`, and free ports in place of
//! the default ones.

use crate::prelude::*;
use std::path::{Path, PathBuf};
use std::{env, net::SocketAddr, process::Command};
use tempfile::TempDir;

const DEFAULT_PORTS: [u16; 6] = [7400, 7401, 7410, 7411, 8000, 8080];
/// Languages of fenced blocks that hold no commands.
const NOT_SHELL: [&str; 4] = ["text", "toml", "json", "yaml"];

/// A command that keeps running, the default port of each listener's flag, and what it logs once it
/// is ready.
type ServerCommand = (&'static str, &'static [(&'static str, u16)], &'static str);
const SERVERS: [ServerCommand; 3] = [
    (
        "countersign serve",
        &[("grpc-listen", 7400), ("http-listen", 7401)],
        "listening grpc=",
    ),
    (
        "countersign-sidecar",
        &[("grpc-listen", 7410), ("http-listen", 7411)],
        "current authority=",
    ),
    (
        "countersign dev",
        &[
            ("grpc-listen", 7400),
            ("http-listen", 7401),
            ("sidecar-grpc-listen", 7410),
            ("sidecar-http-listen", 7411),
        ],
        "current authority=",
    ),
];

const TRIAL_ON_PATH: &str = r#"export PATH="$PWD/target/trial:$PATH""#;

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

/// The fenced blocks of one language. A block that may hold commands under another name fails the
/// test.
pub fn blocks<'a>(markdown: &'a str, wanted: &str) -> Vec<&'a str> {
    assert!(!markdown.contains("~~~"), "fence blocks with backticks");
    let fenced = markdown
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap());
    let known = fenced.inspect(|(language, _)| {
        assert!(
            *language == "sh" || NOT_SHELL.contains(language),
            "no test knows how to treat a block of `{language}`"
        )
    });
    known
        .filter(|(language, _)| *language == wanted)
        .map(|(_, body)| body)
        .collect()
}

/// One line for each command.
pub fn commands(block: &str) -> Vec<String> {
    let joined = block.replace("\\\n", "");
    joined
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(Into::into)
        .collect()
}

pub struct Terminal {
    servers: Vec<Process>,
    /// The `export` lines so far.
    exports: String,
    ports: [Port; 6],
    parent: TempDir,
}

impl Terminal {
    pub fn open() -> Self {
        let ports = DEFAULT_PORTS.map(|_| Port::claim());
        let terminal = Self {
            servers: Vec::new(),
            exports: String::new(),
            ports,
            parent: TempDir::new().unwrap(),
        };
        std::fs::create_dir(terminal.dir()).unwrap();
        terminal
    }

    /// Where commands run. Its parent is temporary too.
    pub fn dir(&self) -> PathBuf {
        self.parent.path().join("work")
    }

    pub fn instead_of(&self, default: u16) -> SocketAddr {
        self.ports[DEFAULT_PORTS
            .iter()
            .position(|port| *port == default)
            .unwrap()]
        .address()
    }

    /// The server that was started last.
    pub fn latest(&self) -> &Process {
        self.servers.last().unwrap()
    }

    /// Runs a command to its end and returns its output, or a server until it is ready.
    pub async fn enter(&mut self, line: &str) -> String {
        if let Some(server) = SERVERS.iter().find(|(start, ..)| line.starts_with(start)) {
            self.start(line, server).await;
            return String::new();
        }
        match line.split([' ', '=']).next() {
            // The tests' own build is on the `PATH` already.
            _ if line == TRIAL_ON_PATH => {}
            Some("export") => self.exports += &format!("{line}\n"),
            Some(name @ ("TOKEN" | "KEY")) => {
                let value = self
                    .run(".", &format!("printf %s {}", &line[name.len() + 1..]))
                    .await;
                self.exports += &format!("{name}='{value}'\n");
            }
            Some("python3" | "node") => self.start_service(line).await,
            Some("countersign" | "curl" | "echo" | "mkdir" | "openssl") => {
                return self.run(".", line).await;
            }
            _ => panic!("no test knows how to treat `{line}`"),
        }
        String::new()
    }

    async fn start_service(&mut self, line: &str) {
        let address = self.instead_of(8000);
        let line = line.strip_suffix(" 8000").expect("its port is last");
        self.servers.push(Process::spawn(
            &mut self.shell(&format!("{line} {}", address.port())),
        ));
        eventually("the service", async || {
            tokio::net::TcpStream::connect(address).await.is_ok()
        })
        .await;
    }

    /// The output of a command that must succeed.
    pub async fn run(&self, folder: &str, line: &str) -> String {
        run(self.shell(line).current_dir(self.dir().join(folder)))
            .await
            .success()
    }

    async fn start(&mut self, line: &str, (start, listeners, ready): &ServerCommand) {
        let help = self.run(".", &format!("{start} --help")).await;
        let mut shell = self.shell(line);
        for (flag, port) in *listeners {
            // The documents' addresses are right only while these are the defaults.
            let default = help
                .split_once(&format!(" --{flag} <"))
                .and_then(|(_, rest)| rest.split_once("[default: "));
            assert!(
                default
                    .unwrap()
                    .1
                    .starts_with(&format!("127.0.0.1:{port}]")),
                "--{flag} has a new default"
            );
            let variable = format!("COUNTERSIGN_{}", flag.replace('-', "_").to_uppercase());
            shell.env(variable, self.instead_of(*port).to_string());
        }
        let mut server = Process::spawn(&mut shell);
        eventually(ready, async || {
            assert!(!server.has_exited(), "`{line}` ended");
            server.stderr().contains(ready)
        })
        .await;
        self.servers.push(server);
    }

    fn shell(&self, line: &str) -> Command {
        // With `exec`, killing the shell kills the server.
        let script = self.on_free_ports(&format!("{}exec {line}", self.exports));
        let programs = Path::new(authority_command().get_program())
            .parent()
            .unwrap()
            .to_owned();
        let path = env::join_paths(
            [programs]
                .into_iter()
                .chain(env::split_paths(&env::var_os("PATH").unwrap())),
        );
        let mut shell = command("sh");
        shell
            .arg("-ec")
            .arg(script)
            .current_dir(self.dir())
            .env("PATH", path.unwrap());
        shell.env(
            "COUNTERSIGN_AUTHORITY",
            format!("http://{}", self.instead_of(7400)),
        );
        shell.env(
            "COUNTERSIGN_SIDECAR",
            format!("http://{}", self.instead_of(7410)),
        );
        shell
    }

    /// Fails on any other port, which may be some other program's.
    pub fn on_free_ports(&self, script: &str) -> String {
        let mut parts = script.split(':');
        let mut moved = parts.next().unwrap().to_owned();
        for part in parts {
            let rest = part.trim_start_matches(|c: char| c.is_ascii_digit());
            let Ok(port) = part[..part.len() - rest.len()].parse() else {
                moved += &format!(":{part}");
                continue;
            };
            let is_local = moved.ends_with("127.0.0.1") || moved.ends_with("localhost");
            assert!(
                is_local && DEFAULT_PORTS.contains(&port),
                "no test knows how to treat port {port} in `{script}`"
            );
            moved += &format!(":{}{rest}", self.instead_of(port).port());
        }
        moved
    }
}
