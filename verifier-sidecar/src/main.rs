use clap::{CommandFactory, FromArgMatches, Parser};
use countersign_shared::{process, settings, text, traces};
use countersign_sidecar::{Clock, Flags, Gate, Rules, Sidecar};
use std::{ffi::OsString, path::PathBuf, process::ExitCode};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Validates a configuration file, and explains which rule a request meets
#[derive(Parser)]
#[command(name = "countersign-sidecar check")]
struct Check {
    #[arg(long, env = "COUNTERSIGN_CONFIG", value_name = "FILE")]
    config: PathBuf,
    /// The request's method
    #[arg(long, default_value = "GET")]
    method: String,
    /// The request's path
    path: Option<String>,
}

/// Prints shell completions
#[derive(Parser)]
#[command(name = "countersign-sidecar completions")]
struct Completions {
    shell: clap_complete::Shell,
}

fn complete(Completions { shell }: Completions) -> anyhow::Result<()> {
    let mut script = Vec::new();
    let mut command = Flags::command().subcommand(Check::command().name("check"));
    clap_complete::generate(shell, &mut command, "countersign-sidecar", &mut script);
    Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
}

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    let outcome = match args.get(1).and_then(|first| first.to_str()) {
        Some("check") => check(Check::parse_from(&args[1..])),
        Some("completions") => complete(Completions::parse_from(&args[1..])),
        _ => run(args),
    };
    outcome.map_or_else(
        |error| match error.downcast::<clap::Error>() {
            Ok(usage) => usage.exit(),
            Err(error) => {
                eprintln!("error: {}", text::printable(&format!("{error:#}")));
                ExitCode::FAILURE
            }
        },
        |()| ExitCode::SUCCESS,
    )
}

fn check(
    Check {
        config,
        method,
        path,
    }: Check,
) -> anyhow::Result<()> {
    let (command, file) = settings::layer(
        Flags::command(),
        &["--config".into(), config.clone().into()],
        &settings::environment(),
    )?;
    let setting = |name: &str| -> Vec<String> {
        let flag = command.get_arguments().filter(|flag| flag.get_id() == name);
        flag.flat_map(clap::Arg::get_default_values)
            .map(|value| value.to_string_lossy().into_owned())
            .collect()
    };
    let rules = Rules::from_file(&file, &setting("public_path"))?;
    for warning in rules.warnings().iter() {
        eprintln!("warning: {}", text::printable(warning));
    }
    for most in setting("max_staleness") {
        rules.check_staleness(
            &file,
            settings::parse_duration(&most).map_err(anyhow::Error::msg)?,
        )?;
    }
    let report = path.map_or_else(
        || format!("{} is valid", config.display()),
        |path| rules.explain(&method, &path),
    );
    for line in report.lines() {
        println!("{}", text::printable(line));
    }
    Ok(())
}

fn read(args: &[OsString]) -> anyhow::Result<Flags> {
    let (command, file) = settings::layer(Flags::command(), args, &settings::environment())?;
    // A misspelt key is a better thing to report than the flag that it leaves unset.
    Rules::from_file(&file, &[])?;
    Ok(Flags::from_arg_matches(
        &command.try_get_matches_from(args)?,
    )?)
}

fn run(args: Vec<OsString>) -> anyhow::Result<()> {
    let flags = read(&args)?;
    flags.log.install();
    let _traces = traces::Export::start("countersign-sidecar")?;
    process::raise_file_limit();

    process::runtime(flags.workers())?.block_on(async {
        let stop = process::stop_on_signal()?;
        let hangups = signal(SignalKind::hangup())?;
        let sidecar = Sidecar::start(&flags, Clock::system()).await?;
        tokio::spawn(reload(hangups, args, flags, sidecar.gate().clone()));
        sidecar.serve(stop).await;
        Ok(())
    })
}

fn read_again(args: &[OsString]) -> anyhow::Result<(Rules, Flags)> {
    let flags = read(args)?;
    if let Some(path) = &flags.config {
        // That is what a failed template leaves, and it would drop every guard.
        anyhow::ensure!(
            !text::read(path)?.trim().is_empty(),
            "{} is empty",
            path.display()
        );
    }
    Ok((Rules::load(&flags)?, flags))
}

async fn reload(mut hangups: Signal, args: Vec<OsString>, running: Flags, gate: Gate) {
    while hangups.recv().await.is_some() {
        match read_again(&args) {
            Ok((rules, mut flags)) => {
                gate.set_rules(rules);
                tracing::info!("reloaded the rules");
                flags.public_path.clone_from(&running.public_path);
                if format!("{flags:?}") != format!("{running:?}") {
                    tracing::warn!(
                        "settings other than the rules have changed; they need a restart"
                    );
                }
            }
            Err(error) => {
                tracing::error!(cause = ?format!("{error:#}"), "cannot reload the rules; the old ones stay")
            }
        }
    }
}
