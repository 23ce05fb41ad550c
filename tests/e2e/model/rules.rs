//! The model: docs/sessions.md, with no store, log or concurrency. Times are in seconds.

use crate::prelude::*;
use std::collections::HashSet;

const ACCESS_TTL: u64 = 200;
const IDLE_TIMEOUT: u64 = 300;
const LIFETIME: u64 = 500;
const GRACE: u64 = 10;

#[derive(Debug)]
pub struct Profile {
    pub name: &'static str,
    limit: usize,
    rejects: bool,
    exclusive: bool,
}

pub const PROFILES: &[Profile] = &[
    Profile {
        name: "default",
        limit: 0,
        rejects: false,
        exclusive: false,
    },
    Profile {
        name: "single",
        limit: 1,
        rejects: true,
        exclusive: false,
    },
    Profile {
        name: "pair",
        limit: 2,
        rejects: false,
        exclusive: false,
    },
    Profile {
        name: "kiosk",
        limit: 1,
        rejects: false,
        exclusive: true,
    },
];

pub fn config() -> String {
    let profile = |Profile {
                       name,
                       limit,
                       rejects,
                       exclusive,
                   }: &Profile| {
        let on_limit = if *rejects { "reject" } else { "evict_oldest" };
        format!(
            "[profiles.{name}]
            access_ttl = '{ACCESS_TTL}s'
            refresh_ttl = '{IDLE_TIMEOUT}s'
            max_lifetime = '{LIFETIME}s'
            refresh_grace = '{GRACE}s'
            max_sessions = {limit}
            on_limit = '{on_limit}'
            exclusive_device = {exclusive}\n"
        )
    };
    // Sweeps run all the while, and must change no answer.
    let general = "clock_leeway = '0s'\nsweep_every = '20ms'\nmax_verifier_staleness = '7d'\n";
    PROFILES
        .iter()
        .map(profile)
        .fold(general.to_owned(), |config, profile| config + &profile)
}

pub struct Session {
    pub subject: String,
    pub device: String,
    pub generation: usize,
    profile: &'static Profile,
    created: u64,
    refreshed: u64,
    ended: bool,
}

pub struct Token {
    session: usize,
    expires: u64,
    pub revoked: bool,
}

/// Sessions and access tokens are known by their places in these lists.
#[derive(Default)]
pub struct Model {
    pub now: u64,
    pub sessions: Vec<Session>,
    pub tokens: Vec<Token>,
    pub disabled: HashSet<String>,
}

impl Model {
    pub fn is_live(&self, at: usize) -> bool {
        let session = &self.sessions[at];
        !session.ended
            && self.now < (session.refreshed + IDLE_TIMEOUT).min(session.created + LIFETIME)
    }

    /// Oldest first.
    pub fn live(&self, wanted: impl Fn(&Session) -> bool) -> Vec<usize> {
        (0..self.sessions.len())
            .filter(|&at| self.is_live(at) && wanted(&self.sessions[at]))
            .collect()
    }

    pub fn accepts(&self, token: usize) -> bool {
        let token = &self.tokens[token];
        !token.revoked && !self.sessions[token.session].ended && self.now < token.expires
    }

    pub fn end(&mut self, sessions: impl IntoIterator<Item = usize>) {
        sessions
            .into_iter()
            .for_each(|at| self.sessions[at].ended = true);
    }

    pub fn login(
        &mut self,
        subject: &str,
        device: &str,
        profile: &'static Profile,
        replace: bool,
    ) -> Verdict {
        if self.disabled.contains(subject) {
            return Err(Reason::SubjectDisabled);
        }
        let here = |old: &Session| !device.is_empty() && old.device == device;
        let rival =
            |old: &Session| old.subject != subject && (old.profile.exclusive || profile.exclusive);
        if !self.live(|old| here(old) && rival(old)).is_empty() {
            return Err(Reason::DeviceOccupied);
        }
        let counted = self
            .live(|old| old.subject == subject && old.profile.name == profile.name && !here(old));
        if profile.limit > 0 && counted.len() == profile.limit {
            if profile.rejects && !replace {
                return Err(Reason::SessionLimit);
            }
            self.end([counted[0]]);
        }
        self.end(self.live(|old| here(old) && old.subject == subject));
        let (subject, device, now) = (subject.into(), device.into(), self.now);
        self.sessions.push(Session {
            subject,
            device,
            generation: 0,
            profile,
            created: now,
            refreshed: now,
            ended: false,
        });
        self.mint(self.sessions.len() - 1);
        Ok(())
    }

    /// For a live session.
    pub fn refresh(&mut self, at: usize, generation: usize, device: &str) -> Verdict {
        let session = &mut self.sessions[at];
        let is_retry = generation + 1 == session.generation && self.now < session.refreshed + GRACE;
        if generation < session.generation && !is_retry {
            session.ended = true;
            return Err(Reason::TokenReused);
        }
        if !device.is_empty() && !session.device.is_empty() && device != session.device {
            return Err(Reason::DeviceMismatch);
        }
        if !is_retry {
            (session.generation, session.refreshed) = (generation + 1, self.now);
        }
        self.mint(at);
        Ok(())
    }

    fn mint(&mut self, session: usize) {
        let expires = (self.now + ACCESS_TTL).min(self.sessions[session].created + LIFETIME);
        self.tokens.push(Token {
            session,
            expires,
            revoked: false,
        });
    }
}
