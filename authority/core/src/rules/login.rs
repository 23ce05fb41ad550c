//! How a session begins.

use crate::config::Profile;
use crate::model::{Origin, Proof, Session};
use countersign_shared::{claims::Object, clock::Time, ids::SessionId};
use std::{borrow::Cow, time::Duration};

/// A request to start a session, checked and with its defaults filled in.
#[derive(Clone, Debug, Default)]
pub struct Login {
    pub realm: String,
    pub subject: String,
    pub audience: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Object,
    pub proof: Proof,
    /// The thumbprint of the DPoP key that its tokens are to be bound to.
    pub bound_to: Option<String>,
    pub profile: String,
    pub client_id: String,
    pub origin: Origin,
    pub access_ttl: Option<Duration>,
    pub refresh_ttl: Option<Duration>,
    pub replace_existing: bool,
    pub prechecked: Option<Prechecked>,
    pub parent: Option<SessionId>,
    /// Of its first access token.
    pub narrowing: Narrowing,
}

/// What one access token keeps of its session's scopes and audiences. `None` keeps all.
#[derive(Clone, Debug, Default)]
pub struct Narrowing {
    pub scopes: Option<Vec<String>>,
    pub audience: Option<Vec<String>>,
}

impl Narrowing {
    /// The session as that token shows it. It can only lose by this.
    pub fn apply<'a>(&self, session: &'a Session) -> Cow<'a, Session> {
        let mut shown = Cow::Borrowed(session);
        if let Some(kept) = &self.scopes {
            shown.to_mut().scopes.retain(|scope| kept.contains(scope));
        }
        if let Some(kept) = &self.audience {
            shown.to_mut().audience.retain(|name| kept.contains(name));
        }
        shown
    }
}

/// For a login whose user has been checked in this process, as an account's is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prechecked {
    /// The session's id, if that had to be stored before the session was.
    pub id: Option<SessionId>,
    /// The log's revision from before that check.
    pub stamp: u64,
    /// The most bytes that its access token may have, if it must fit in a cookie.
    pub longest_token: Option<usize>,
    /// A session that this one continues. It ends, and this one lasts no longer than it would have.
    pub replaces: Option<SessionId>,
}

/// It starts with the time, so that order by id is order by age.
pub fn new_session_id() -> SessionId {
    SessionId(uuid::Uuid::now_v7().into_bytes())
}

/// The id of a session that others may be begun from. It is a UUID of version 8 and not 7, which
/// shows even while the session cannot be read.
pub fn new_parent_id() -> SessionId {
    let mut id = new_session_id();
    id.0[6] = 0x80 | (id.0[6] & 0x0f);
    id
}

pub fn is_parent_id(id: SessionId) -> bool {
    id.0[6] >> 4 == 8
}

/// The session that a login asks for, with lifetimes cut to the profile's. Its id, owner and
/// secrets are left unset.
pub fn begin(login: Login, profile: &Profile, now: Time) -> Session {
    let granted =
        |asked: Option<Duration>, most: Duration| asked.map_or(most, |asked| asked.min(most));
    let refresh_ttl = granted(login.refresh_ttl, profile.refresh_ttl).as_secs();
    // A whole second, as it caps `exp`.
    let ends_at =
        Time::from_seconds(now.seconds()) + Duration::from_secs(profile.max_lifetime.as_secs());
    Session {
        version: 1,
        realm: login.realm,
        subject: login.subject,
        client_id: login.client_id,
        profile: login.profile,
        audience: login.audience,
        scopes: login.scopes,
        claims: login.claims,
        proof: login.proof,
        bound_to: login.bound_to,
        exclusive: profile.exclusive_device && !login.origin.device_id.is_empty(),
        stateless: profile.stateless,
        origin: login.origin,
        parent: login.parent,
        access_ttl: granted(login.access_ttl, profile.access_ttl).as_secs(),
        refresh_ttl,
        created_at: now,
        refreshed_at: now,
        expires_at: ends_at.min(now + Duration::from_secs(refresh_ttl)),
        ends_at,
        ..Session::default()
    }
}
