use clap::{CommandFactory, FromArgMatches};
use countersign_shared::{clock::Clock, listen, settings, text};
use countersign_sidecar::{Flags, Sidecar};
use std::process::ExitCode;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct NoOtherKeys {}

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("error: {}", text::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run() -> anyhow::Result<()> {
    let args: Vec<_> = std::env::args_os().collect();
    let (command, file) = settings::layer(Flags::command(), &args, &settings::environment())?;
    file.deserialize::<NoOtherKeys>()?;
    let flags = Flags::from_arg_matches(&command.get_matches_from(args))?;
    flags.log.install();
    listen::raise_file_limit();

    let mut runtime = match flags.workers() {
        // One worker needs no work stealing, and is faster without it.
        1 => tokio::runtime::Builder::new_current_thread(),
        workers => {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            builder.worker_threads(workers);
            builder
        }
    };
    runtime.enable_all().build()?.block_on(async {
        let stop = listen::stop_on_signal()?;
        Sidecar::start(&flags, Clock::system()).await?.serve(stop).await;
        Ok(())
    })
}
