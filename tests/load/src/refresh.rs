//! `refresh`.

use crate::authority::{self, Authority};
use crate::drive::{Plan, Summary};
use crate::{grpc::Server, token_file};
use anyhow::Context;
use std::{cell::RefCell, collections::VecDeque, path::PathBuf};

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    #[command(flatten)]
    plan: Plan,
    /// The pool, from `issue --sessions`. It is rewritten with the latest tokens
    #[arg(long, value_name = "FILE")]
    sessions: Option<PathBuf>,
    /// With no file, first start this many sessions
    #[arg(long, default_value_t = 20_000, conflicts_with = "sessions")]
    pool: usize,
}

pub async fn run(flags: Flags) -> anyhow::Result<Summary> {
    let server = flags.authority.server()?;
    let mut pool = match &flags.sessions {
        Some(file) => token_file::read(file)?,
        None => start_sessions(&server, flags.pool).await?,
    };
    // In the order of their issue, neighbours could share a page of the store.
    fastrand::shuffle(&mut pool);
    // A session is out of the pool during its call, so no two calls race.
    let pool = RefCell::new(VecDeque::from(pool));
    let call = async |connection: &mut _, _| {
        let token = pool
            .borrow_mut()
            .pop_front()
            .context("the pool has fewer sessions than calls in flight")?;
        let pair = authority::refresh(connection, token).await?;
        pool.borrow_mut().push_back(pair.refresh_token);
        Ok(())
    };
    let summary = flags.plan.drive(&server, call).await?;
    if let Some(file) = &flags.sessions {
        token_file::write(file, pool.take())?;
    }
    Ok(summary)
}

async fn start_sessions(server: &Server, count: usize) -> anyhow::Result<Vec<String>> {
    let pool = RefCell::new(Vec::new());
    let call = async |connection: &mut _, _| {
        let pair = authority::issue(connection, "default").await?;
        pool.borrow_mut().push(pair.refresh_token);
        Ok(())
    };
    Plan::fill(count).drive(server, call).await?;
    Ok(pool.take())
}
