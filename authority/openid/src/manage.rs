//! Registering, listing and changing applications.

use crate::outside::is_document_url;
use crate::parameters::invalid;
use crate::{Application, Provider, Registration, Stored, new_secret};
use countersign_core::Result;
use countersign_core::model::{Client, ClientKey, Digest, Event, EventKind};
use countersign_core::store::{Change, RecordWrite, retrying};
use countersign_shared::ids::{self, Tag};
use countersign_shared::reason::Reason;
use secrecy::SecretString;
use std::time::Duration;

const APPLICATIONS: &str = "application/";
const SECRET_PREFIX: &str = "css_";
const MOST_OLD_SECRETS: usize = 4;
/// The most of a registration that an event holds.
const DETAIL_BYTES: usize = 4096;
/// The size at which a page ends, so that it stays within the 4 MiB that gRPC clients accept.
const PAGE_BYTES: usize = 3 << 20;

pub(crate) fn record_key(name: &str) -> String {
    format!("{APPLICATIONS}{name}")
}

pub(crate) fn make_secret() -> (SecretString, ClientKey) {
    let secret = new_secret(SECRET_PREFIX);
    let stored = ClientKey {
        digest: Digest::of(secret.as_bytes()),
        expires_at: None,
    };
    (secret.into(), stored)
}

fn may_manage(caller: &Client, application: &Application) -> bool {
    let audiences = &application.registration.audiences;
    caller.require_audiences(audiences).is_ok()
}

impl Provider {
    /// `name` may be any text.
    pub async fn application(&self, name: &str) -> Result<Option<Application>> {
        if ids::check_name(name).is_err() && !is_document_url(name) {
            return Ok(None);
        }
        let stored = self.read(&record_key(name)).await?;
        Ok(stored.and_then(|stored| self.as_configured(stored.value)))
    }

    /// Returns its secret too, unless it is public.
    pub async fn create_application(
        &self,
        caller: &Client,
        name: &str,
        is_public: bool,
        mut registration: Registration,
    ) -> Result<(Application, Option<SecretString>)> {
        if name == "accounts" {
            return Err(invalid("name", "is the client_id of the account routes"));
        }
        self.complete(caller, &mut registration).await?;
        let (secret, stored) = (!is_public).then(make_secret).unzip();
        let application = Application {
            name: name.into(),
            id: Tag::random(),
            created_at: self.core.clock.now(),
            is_public,
            secrets: Vec::from_iter(stored),
            registration,
            outside: None,
        };
        let kind = EventKind::ApplicationCreated;
        match self.store_application(&application, 0, kind).await {
            Ok(()) => Ok((application, secret)),
            Err(refusal) if refusal.reason == Reason::Contended => {
                Err(Reason::AlreadyExists.because(format!("an application named `{name}` exists")))
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Those that the caller may manage, and the name that the next page follows, if any does.
    pub async fn list_applications(
        &self,
        caller: &Client,
        after: &str,
        size: usize,
    ) -> Result<(Vec<Application>, String)> {
        self.accounts.admit(caller)?;
        let store = &self.core.store;
        let after = record_key(after);
        let records = store.records(APPLICATIONS, &after, size + 1).await?;
        let mut page = Vec::new();
        let mut bytes = 0;
        let mut last = String::new();
        for (place, record) in records.iter().enumerate() {
            if place == size || bytes > PAGE_BYTES {
                return Ok((page, last));
            }
            let application: Application = record.parse()?;
            bytes += record.body.len();
            last.clone_from(&application.name);
            if may_manage(caller, &application) {
                page.push(application);
            }
        }
        Ok((page, String::new()))
    }

    pub async fn update_application(
        &self,
        caller: &Client,
        name: &str,
        edit: impl Fn(&mut Registration),
    ) -> Result<Application> {
        retrying(|| async {
            let Stored { mut value, version } = self.managed(caller, name).await?;
            edit(&mut value.registration);
            self.complete(caller, &mut value.registration).await?;
            self.store_application(&value, version, EventKind::ApplicationUpdated)
                .await?;
            Ok(value)
        })
        .await
    }

    /// Its older secrets work until the overlap has passed.
    pub async fn rotate_application_secret(
        &self,
        caller: &Client,
        name: &str,
        overlap: Duration,
    ) -> Result<(Application, SecretString)> {
        let (secret, stored) = make_secret();
        let rotated = retrying(|| async {
            let Stored { mut value, version } = self.managed(caller, name).await?;
            if value.is_public {
                return Err(
                    Reason::FailedPrecondition.because("a public application has no secret")
                );
            }
            let now = self.core.clock.now();
            let end = now + overlap;
            for old in &mut value.secrets {
                old.expires_at = Some(old.expires_at.map_or(end, |earlier| earlier.min(end)));
            }
            value.secrets.retain(|old| old.works_at(now));
            if value.secrets.len() > MOST_OLD_SECRETS {
                return Err(Reason::FailedPrecondition.because(
                    "4 older secrets are still in overlap; wait, or rotate with an overlap of zero",
                ));
            }
            value.secrets.push(stored.clone());
            self.store_application(&value, version, EventKind::ApplicationSecretRotated)
                .await?;
            Ok(value)
        });
        Ok((rotated.await?, secret))
    }

    pub(crate) async fn managed(&self, caller: &Client, name: &str) -> Result<Stored<Application>> {
        self.accounts.admit(caller)?;
        let stored = self.read(&record_key(name)).await?;
        let stored = stored.filter(|stored| may_manage(caller, &stored.value));
        stored.ok_or_else(|| {
            Reason::NotFound.because(format!(
                "no application that the caller may manage is named `{name}`"
            ))
        })
    }

    /// Fills in the defaults, checks the whole, and makes the key that its ID tokens need.
    async fn complete(&self, caller: &Client, registration: &mut Registration) -> Result<()> {
        self.accounts.admit(caller)?;
        if registration.audiences.is_empty() {
            let default = &self.accounts.settings.audience;
            registration.audiences.clone_from(default);
        }
        caller.require_audiences(&registration.audiences)?;
        registration.check(self.issuer())?;
        // If this takes too long, the first sign-in waits for the rest.
        let algorithm = registration.id_token_algorithm;
        let _ = self.core.keys.require_id_key(algorithm).await;
        Ok(())
    }

    async fn store_application(
        &self,
        application: &Application,
        version: u64,
        kind: EventKind,
    ) -> Result<()> {
        if application.outside.is_some() {
            return Err(Reason::FailedPrecondition
                .because("no admin has registered the application, so it can only be deleted"));
        }
        let write = RecordWrite::put(record_key(&application.name), application);
        let change = Change {
            records: vec![write.expecting(version)],
            events: vec![self.application_event(kind, application)],
            ..Change::default()
        };
        self.core.store.commit(change).await?;
        Ok(())
    }

    pub(crate) fn application_event(&self, kind: EventKind, application: &Application) -> Event {
        let mut detail = serde_json::json!(application.registration).to_string();
        detail.truncate(detail.floor_char_boundary(DETAIL_BYTES));
        let event = self.accounts.event(kind, "");
        event.target(&application.name).detail(detail)
    }
}
