//! PostgreSQL, its standby, and each replica's way to them.

use super::cluster::SIZE;
use crate::{Postgres, Proxy, WrongClock, switch_over};
use std::time::Duration;

const STANDBY_LAG: Duration = Duration::from_secs(2);

pub struct Database {
    pub primary: Postgres,
    standby: Postgres,
    pub clock: WrongClock,
    /// By replica. One link stands for a name that follows the primary. The last replica has a link
    /// to each server.
    pub links: Vec<Vec<Proxy>>,
}

impl Database {
    pub async fn start() -> Option<Self> {
        let clock = WrongClock::new()?;
        let primary = Postgres::on_clock(&clock).await?;
        let standby = primary.standby(STANDBY_LAG).await;
        let mut links = Vec::new();
        for _ in 1..SIZE {
            links.push(vec![Proxy::to(primary.address()).await]);
        }
        links.push(vec![
            Proxy::to(standby.address()).await,
            Proxy::to(primary.address()).await,
        ]);
        Some(Self {
            primary,
            standby,
            clock,
            links,
        })
    }

    pub fn url(&self, replica: usize) -> String {
        Postgres::url_of_several(&Vec::from_iter(
            self.links[replica].iter().map(Proxy::address),
        ))
    }

    /// The name goes on leading to the old primary, now a standby, until [`Self::mend`].
    pub async fn switch_over(&mut self) {
        // After a step of the clock, PostgreSQL may put off reconnecting and applying for as long
        // as the step was.
        self.standby.stop().await;
        self.standby.follow(&self.primary, Duration::ZERO).await;
        switch_over(&mut self.primary, &mut self.standby, STANDBY_LAG).await;
    }

    pub fn mend(&self) {
        self.clock.set_ahead(0);
        self.links.iter().flatten().for_each(Proxy::heal);
        for links in &self.links {
            if let [name] = &links[..] {
                name.redirect(self.primary.address());
            }
        }
    }
}
