//! Registering, signing in and refreshing.

use super::hashing::{Check, Password};
use super::proven::{Method, Proven, Visitor};
use super::{Accounts, User, address, mail::Kind, user};
use countersign_core::charge;
use countersign_core::config::Rate;
use countersign_core::model::{EventKind, Origin, Proof};
use countersign_core::rate_limit::{self, Charge};
use countersign_core::rules::login::{Login, Narrowing, Prechecked};
use countersign_core::rules::refresh::Attempt;
use countersign_core::{Result, tokens::TokenPair};
use countersign_shared::reason::Reason;
use countersign_shared::{claims::Object, ids::SessionId};
use ipnet::IpNet;
use std::sync::Arc;
use tokio::time::{Instant, sleep_until};

/// What a browser is sure to keep of a cookie's name and value.
const COOKIE_BYTES: usize = 4096 - "access_token=".len();

impl Accounts {
    /// The log's revision.
    pub async fn stamp(&self) -> Result<u64> {
        Ok(self.core.store.head().await?.ledger.head.revision)
    }

    /// There are no tokens if the address must be verified first.
    pub async fn register(
        self: &Arc<Self>,
        email: &str,
        password: &str,
        name: &str,
        origin: Origin,
    ) -> Result<(User, Option<TokenPair>)> {
        let (user, proven) = self.enrol(email, password, name, origin.into()).await?;
        match proven {
            Some(proven) => Ok((user, Some(self.log_in(&proven).await?))),
            None => Ok((user, None)),
        }
    }

    /// Stores a user who has registered. They cannot sign in if the address must be verified first.
    pub async fn enrol(
        self: &Arc<Self>,
        email: &str,
        password: &str,
        name: &str,
        visitor: Visitor,
    ) -> Result<(User, Option<Proven>)> {
        let origin = &visitor.origin;
        if !self.settings.open_registration {
            return Err(Reason::Forbidden.because("registration is closed"));
        }
        let address = origin.ip.map(rate_limit::ip_key);
        let charge = address
            .as_ref()
            .and_then(|address| charge!(self.core.limiter, registrations_per_address, address));
        self.core.limiter.take(&[charge]).await?;
        let stamp = self.stamp().await?;
        let mut user = self.new_user(email, Some(password), name).await?;
        user.sign_in.known_addresses.extend(address);
        self.insert(&user, Vec::new(), "registered", origin).await?;
        if self.mailer.is_some() {
            // The account stands even if the mail cannot be queued; the user can ask for another.
            let _ = self
                .mail_link(Kind::Verification, &user.email, origin)
                .await;
        }
        if self.settings.require_verified_email {
            return Ok((user, None));
        }
        let proof = Method::Password.alone(user.created_at);
        let proven = Proven::new(user.clone(), stamp, proof, visitor);
        Ok((user, Some(self.unless_it_needs_more(proven).await?)))
    }

    pub(crate) async fn new_user(
        &self,
        email: &str,
        password: Option<&str>,
        name: &str,
    ) -> Result<User> {
        let email = address::normal(email)?;
        let name = user::name(name)?;
        let password_hash = match password {
            Some(password) => self.new_password(password, &email).await?,
            None => String::new(),
        };
        Ok(User {
            id: user::new_id(),
            email,
            name,
            password_hash,
            created_at: self.core.clock.now(),
            ..User::default()
        })
    }

    pub async fn prove_by_password(
        &self,
        email: &str,
        password: &str,
        visitor: Visitor,
    ) -> Result<Proven> {
        // Before the hash is read, so that a change of password that races with this login is
        // logged above it.
        let stamp = self.stamp().await?;
        let found = self.by_email(email).await?.map(|stored| stored.user);
        let (user, new_hash) = self
            .check_password(email, found, password, &visitor.origin)
            .await?;
        let proof = Method::Password.alone(self.core.clock.now());
        let proven = Proven {
            new_hash,
            ..Proven::new(user, stamp, proof, visitor)
        };
        self.require_verified(&proven)?;
        self.unless_it_needs_more(proven).await
    }

    /// Begins a session that has tokens.
    pub async fn log_in(self: &Arc<Self>, proven: &Proven) -> Result<TokenPair> {
        let origin = proven.visitor.origin.clone();
        let begun = self
            .begin(&proven.user, proven.stamp, &proven.proof, origin, None)
            .await;
        self.finish_login(proven, begun).await
    }

    /// Returns the user, and a new hash if the stored one is outdated. A failure looks the same
    /// with no user.
    pub(crate) async fn check_password(
        &self,
        email: &str,
        user: Option<User>,
        password: &str,
        origin: &Origin,
    ) -> Result<(User, Option<String>)> {
        let email = &address::normal(email)?;
        let password = Password::new(password)?;
        let address = origin.ip.map(rate_limit::ip_key);
        let is_known = user
            .as_ref()
            .zip(address.as_ref())
            .is_some_and(|(user, address)| user.sign_in.known_addresses.contains(address));
        // Taken first and given back on success, so that guesses made at once are all counted.
        let mut charges = [
            address.as_ref().and_then(|address| {
                charge!(
                    self.core.limiter,
                    failed_logins_per_account_and_address,
                    email,
                    address
                )
            }),
            address
                .as_ref()
                .and_then(|address| charge!(self.core.limiter, failed_logins_per_address, address)),
            charge!(self.core.limiter, failed_logins_per_account, email).filter(|_| !is_known),
        ];
        if let Err(refusal) = self.core.limiter.take(&charges).await {
            // However much strangers have guessed, each network keeps one try, which the right
            // password gives back.
            let Some(ip) = origin.ip.filter(|_| charges[2].is_some()) else {
                return Err(refusal);
            };
            let network = IpNet::new_assert(ip, if ip.is_ipv4() { 24 } else { 48 })
                .trunc()
                .to_string();
            let once = Rate {
                count: 1,
                ..self.core.limiter.rates.failed_logins_per_account
            };
            charges[2] = Charge::new(
                "failed_logins_per_account",
                once,
                &[email.as_bytes(), network.as_bytes()],
            );
            self.core
                .limiter
                .take(&charges)
                .await
                .map_err(|_| refusal)?;
        }
        let hash = user
            .as_ref()
            .map(|user| user.password_hash.clone())
            .unwrap_or_default();
        let outcome = match (
            self.hasher
                .run(move || (Instant::now(), password.check(&hash)))
                .await,
            user,
        ) {
            (Ok((_, Check::Right)), Some(user)) => Ok((user, None)),
            (Ok((_, Check::Outdated(hash))), Some(user)) => Ok((user, Some(hash))),
            (Err(overloaded), _) => Err(overloaded),
            (Ok((started, _)), user) => {
                // What was typed is left out: a password sometimes lands in the address's field.
                let (id, why) = user.map_or((String::new(), "no such account"), |user| {
                    (user.id, "a wrong password")
                });
                self.core.store.note(vec![
                    self.event(EventKind::LoginFailed, &id)
                        .origin(origin)
                        .reason(why),
                ]);
                // Imported hashes take other times than ours, which would show that the address has
                // an account.
                sleep_until(started + self.settings.failure_delay).await;
                return Err(
                    Reason::InvalidCredentials.because("the address or the password is wrong")
                );
            }
        };
        self.core.limiter.give_back(&charges).await;
        outcome
    }

    /// What a user's tokens say of them. An empty `organization` is none.
    pub fn claims(&self, user: &User, organization: &str) -> Result<Object> {
        let mut claims = Object::new();
        if self.settings.email_in_token {
            claims.insert("email".into(), user.email.as_str().into());
        }
        if !organization.is_empty() {
            let role = user.role_in(organization)?;
            claims.insert("organization_id".into(), organization.into());
            claims.insert("role".into(), role.into());
        }
        Ok(claims)
    }

    /// `switch` is the session to replace, and the organization to enter.
    pub(crate) async fn begin(
        &self,
        user: &User,
        stamp: u64,
        proof: &Proof,
        origin: Origin,
        switch: Option<(SessionId, &str)>,
    ) -> Result<TokenPair> {
        let organization = switch.map_or("", |(_, organization)| organization);
        let claims = self.claims(user, organization)?;
        let login = Login {
            realm: self.settings.realm.clone(),
            subject: user.id.clone(),
            audience: self.settings.audience.clone(),
            scopes: self.settings.role_scopes.granted_by(&claims),
            claims,
            proof: proof.clone(),
            profile: self.settings.profile.clone(),
            client_id: "accounts".into(),
            origin,
            prechecked: Some(Prechecked {
                id: None,
                stamp,
                replaces: switch.map(|(session, _)| session),
                longest_token: self.settings.cookies.then_some(COOKIE_BYTES),
            }),
            ..Login::default()
        };
        self.core.tokens.issue(&self.owner, login).await
    }

    pub async fn refresh(&self, token: &str, origin: Origin) -> Result<TokenPair> {
        // Its role may have lost a scope since the login.
        let session = self.core.tokens.session_named_by(token).await?;
        if let Some(session) = session.as_ref().filter(|it| it.owner == self.owner.name)
            && !self.settings.second_factor.required_of.is_empty()
            && let Some(user) = self.user(&session.subject).await?
        {
            self.require_enough(&user, &session.proof)?;
        }
        let claims = session.map(|session| session.claims).unwrap_or_default();
        let attempt = Attempt {
            origin,
            narrowing: Narrowing {
                scopes: Some(self.settings.role_scopes.granted_by(&claims)),
                audience: None,
            },
            ..Attempt::default()
        };
        let tokens = &self.core.tokens;
        let pair = tokens.refresh(&self.owner, token, &attempt).await?;
        // Its claims, or its profile's format, may have changed since the login.
        let length = pair.access_token.len();
        if self.settings.cookies && length > COOKIE_BYTES {
            return Err(Reason::FailedPrecondition.because(format!(
                "the access token has grown to {length} bytes, and a cookie holds {COOKIE_BYTES}; sign in again"
            )));
        }
        Ok(pair)
    }
}
