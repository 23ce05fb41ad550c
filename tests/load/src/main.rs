//! The gRPC load and the stand-in servers of `tests/bench/run`.

mod authority;
mod churn;
mod delay;
mod drive;
mod empty_tonic;
mod events;
mod grpc;
mod issue;
mod refresh;
mod revoke;
mod serve;
mod token_file;
mod users;
mod verify;
mod watch;

use clap::Parser;

/// Loads Countersign from one thread. A load checks every reply, and ends by printing one line of
/// JSON.
#[derive(Parser)]
enum Command {
    /// Starts sessions, each of a subject of its own
    Issue(issue::Flags),
    /// Refreshes the sessions of a pool, in a random order
    Refresh(refresh::Flags),
    /// Revokes random token ids
    Revoke(revoke::Flags),
    /// Calls a sidecar's Verify with each token of a file in turn
    Verify(verify::Flags),
    /// The same, as Envoy's ext_authz filter would
    ExtAuthz(verify::Flags),
    /// Takes sessions through their life: issue, verify, refresh, revoke
    Churn(churn::Flags),
    /// Holds Watch streams that only ack and ping, until it is stopped
    Watch(watch::Flags),
    /// Answers every HTTP/1.1 request with an empty 200, until it is stopped
    Serve(serve::Flags),
    /// Answers Verify and ext_authz with replies of a sidecar's size, until it is stopped
    EmptyTonic(empty_tonic::Flags),
    /// Carries TCP connections over a long distance, until it is stopped
    Delay(delay::Flags),
    /// Imports accounts, or uses them
    Users(users::Flags),
    /// Lists the audit events of a subject or a session
    Events(events::Flags),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    countersign_shared::process::raise_file_limit();
    let summary = match Command::parse() {
        Command::Issue(flags) => issue::run(flags).await?,
        Command::Refresh(flags) => refresh::run(flags).await?,
        Command::Revoke(flags) => revoke::run(flags).await?,
        Command::Verify(flags) => verify::run(flags, verify::by_verify).await?,
        Command::ExtAuthz(flags) => verify::run(flags, verify::by_ext_authz).await?,
        Command::Churn(flags) => churn::run(flags).await?,
        Command::Users(flags) => users::run(flags).await?,
        Command::Events(flags) => events::run(flags).await?,
        Command::EmptyTonic(flags) => return empty_tonic::run(flags).await,
        Command::Delay(flags) => return delay::run(&flags),
        Command::Watch(flags) => return watch::run(flags).await,
        Command::Serve(flags) => return serve::run(flags).await,
    };
    println!("{summary}");
    Ok(())
}
