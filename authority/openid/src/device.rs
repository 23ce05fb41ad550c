//! The device flow (RFC 8628), for programs that have no browser.
//!
//! It is the one thing that a stranger can make us store. Each record is small and lasts twenty
//! minutes, and rate limits bound how many there are.

use crate::Requester;
use crate::grants::Approval;
use crate::{Answer, Application, Denial, Offer, Parameters, Provider, Stored, Tokens};
use crate::{new_secret, offer, offer::Wish};
use countersign_accounts::SignedIn;
use countersign_core::model::{Digest, Origin};
use countersign_core::rate_limit::{Charge, ip_key};
use countersign_core::rules::login::new_session_id;
use countersign_core::store::{RecordWrite, retrying};
use countersign_core::{charge, config::Rate};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, ids::Tag};
use serde::{Deserialize, Serialize};
use std::{net::IpAddr, time::Duration};

const PREFIX: &str = "csd_";
const LIFE: Duration = Duration::from_secs(600);
const INTERVAL: Duration = Duration::from_secs(5);
/// A little quicker than the interval, since requests do not arrive evenly.
const POLLS: Rate = Rate {
    count: 1,
    period: Duration::from_secs(3),
};
/// No vowels, so no words, and nothing that looks like a digit.
const LETTERS: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const LENGTH: usize = 8;

#[derive(Serialize, Deserialize)]
struct Pending {
    application: String,
    application_id: Tag,
    device_code: Digest,
    wish: Wish,
    asked_from: Option<IpAddr>,
    expires_at: Time,
    state: State,
}

#[derive(Serialize, Deserialize)]
enum State {
    Waiting,
    Declined,
    Approved(Box<Approval>),
}

pub struct DeviceCodes {
    pub device_code: String,
    /// Like `BCDF-GHJK`.
    pub user_code: String,
    pub life: Duration,
    pub interval: Duration,
}

pub enum DeviceStep {
    ChooseOrganization,
    /// With where the device asked from.
    Confirm(Offer, Option<IpAddr>),
    Approved,
    Declined,
}

/// The user code follows from the device code, so either finds the record.
fn user_code_of(device_code: &str) -> String {
    let hash = Digest::of(format!("user code of {device_code}").as_bytes());
    let mut number = u128::from_be_bytes(hash.0.first_chunk().copied().unwrap_or_default());
    let mut code = String::new();
    for place in 0..LENGTH {
        if place == LENGTH / 2 {
            code.push('-');
        }
        code.push(LETTERS[(number % 20) as usize].into());
        number /= 20;
    }
    code
}

/// The user code may be as it was typed, in any case and with any separators.
fn record_key(user_code: &str) -> String {
    let letters = user_code.chars().filter(|c| c.is_alphanumeric());
    let normal = letters.collect::<String>().to_uppercase();
    format!("device/{}", hex::encode(Digest::of(normal.as_bytes()).0))
}

fn put(key: &str, pending: &Pending) -> RecordWrite {
    // Kept a while longer, so that its device can be told that it has expired.
    RecordWrite::put(key, pending).until(pending.expires_at + LIFE)
}

fn require_device_flow(application: &Application) -> Result<(), Denial> {
    if application.registration.has_device_flow {
        return Ok(());
    }
    let problem = "the application may not use the device flow";
    Err(Denial::new("unauthorized_client", problem))
}

impl Provider {
    pub async fn begin_device_flow(
        &self,
        application: &Application,
        form: &Parameters,
        caller: &Origin,
    ) -> Result<DeviceCodes, Denial> {
        require_device_flow(application)?;
        let wish = self.read_wish(application, form)?;
        let limiter = &self.core.limiter;
        let from = caller.ip.map(ip_key).unwrap_or_default();
        let charges = [
            charge!(limiter, device_codes_per_address, from),
            charge!(limiter, device_codes_per_application, application.name),
        ];
        limiter.take(&charges).await?;
        // It conflicts if the user code is in use.
        let stored = retrying(|| async {
            let device_code = new_secret(PREFIX);
            let user_code = user_code_of(&device_code);
            let pending = Pending {
                application: application.name.clone(),
                application_id: application.id,
                device_code: Digest::of(device_code.as_bytes()),
                wish: wish.clone(),
                asked_from: caller.ip,
                expires_at: self.core.clock.now() + LIFE,
                state: State::Waiting,
            };
            let write = put(&record_key(&user_code), &pending).expecting(0);
            self.write(vec![write]).await?;
            Ok(DeviceCodes {
                device_code,
                user_code,
                life: LIFE,
                interval: INTERVAL,
            })
        });
        Ok(stored.await?)
    }

    /// The user is always asked, since whoever shows them a code may not be their own device.
    pub async fn answer_device(
        &self,
        user_code: &str,
        me: &SignedIn,
        answer: &Answer,
        origin: &Origin,
    ) -> Result<(Application, DeviceStep), Refusal> {
        let key = record_key(user_code);
        let (application, Stored { mut value, version }) = self.waiting(&key, me, origin).await?;
        let Some(organization) = answer.organization(me) else {
            return Ok((application, DeviceStep::ChooseOrganization));
        };
        let offer = self.offer(&application, &value.wish, me, organization)?;
        let step = match answer.consents {
            None => return Ok((application, DeviceStep::Confirm(offer, value.asked_from))),
            Some(false) => {
                value.state = State::Declined;
                DeviceStep::Declined
            }
            Some(true) => {
                self.limit_approvals(me).await?;
                self.give_consent(&application, me, &offer, origin).await?;
                let approval = self.approve(&application, me, offer, None).await?;
                value.state = State::Approved(approval.into());
                DeviceStep::Approved
            }
        };
        self.write(vec![put(&key, &value).expecting(version)])
            .await?;
        Ok((application, step))
    }

    /// A code is short, so wrong ones are counted.
    async fn waiting(
        &self,
        key: &str,
        me: &SignedIn,
        origin: &Origin,
    ) -> Result<(Application, Stored<Pending>), Refusal> {
        let limiter = &self.core.limiter;
        let from = origin.ip.map(ip_key).unwrap_or_default();
        let charges = [
            charge!(limiter, failed_device_codes_per_account, me.user.id),
            charge!(limiter, failed_device_codes_per_address, from),
        ];
        limiter.take(&charges).await?;
        let wrong = || {
            Reason::InvalidArgument
                .because("the code is wrong, has been used, or is over ten minutes old")
        };
        let stored: Stored<Pending> = self.read(key).await?.ok_or_else(wrong)?;
        let pending = &stored.value;
        if !matches!(pending.state, State::Waiting) || self.core.clock.now() >= pending.expires_at {
            return Err(wrong());
        }
        let application = self.application(&pending.application).await?;
        let application = application.filter(|found| found.id == pending.application_id);
        let application = application.ok_or_else(wrong)?;
        limiter.give_back(&charges).await;
        Ok((application, stored))
    }

    pub async fn redeem_device_code(
        &self,
        application: &Application,
        form: &Parameters,
        caller: &Requester<'_>,
    ) -> Result<Tokens, Denial> {
        require_device_flow(application)?;
        application.require_key(caller.key)?;
        let device_code = form.text("device_code")?;
        let key = record_key(&user_code_of(device_code));
        let wrong = || {
            let problem = "the device_code is wrong, has been used, or is another application's";
            Denial::new("invalid_grant", problem)
        };
        let Stored { value, version } = self.read::<Pending>(&key).await?.ok_or_else(wrong)?;
        let is_its_own = value.application_id == application.id;
        if !is_its_own || !value.device_code.matches(device_code.as_bytes()) {
            return Err(wrong());
        }
        if self.core.clock.now() >= value.expires_at {
            let problem = "the device_code is over ten minutes old";
            return Err(Denial::new("expired_token", problem));
        }
        let approval = match value.state {
            State::Approved(approval) => *approval,
            State::Declined => return Err(Denial::new("access_denied", "the user declined")),
            State::Waiting => return Err(self.still_waiting(&key).await),
        };
        let audience = offer::resources(form, &approval.audience)?;
        self.prepare_id_token(application, &approval.scopes).await?;
        let spent = RecordWrite::delete(&key).expecting(version);
        match self.write(vec![spent]).await {
            Err(refusal) if refusal.reason == Reason::Contended => return Err(wrong()),
            written => written?,
        }
        let id = new_session_id();
        self.grant(application, approval, id, audience, None, caller)
            .await
    }

    async fn still_waiting(&self, key: &str) -> Denial {
        let poll = Charge::new("polls", POLLS, &[key.as_bytes()]);
        match self.core.limiter.take(&[poll]).await {
            Ok(()) => Denial::new("authorization_pending", "the user has not answered yet"),
            Err(_) => Denial::new("slow_down", "wait 5 seconds longer between requests"),
        }
    }
}
