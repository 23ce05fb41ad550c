//! The gRPC load and the stand-in servers of `tests/bench/run`.

mod authority;
mod churn;
mod drive;
mod grpc;
mod issue;
mod refresh;
mod revoke;
mod serve;
mod token_file;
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
        Command::Watch(flags) => return watch::run(flags).await,
        Command::Serve(flags) => return serve::run(flags).await,
    };
    println!("{summary}");
    Ok(())
}
