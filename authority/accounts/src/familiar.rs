//! The countries and devices that a user has signed in from.

use crate::Visitor;
use countersign_core::model::{Country, Digest};
use countersign_shared::clock::Time;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Of each kind. The one that was used longest ago makes room.
const MOST: usize = 32;
const TRUSTED_FOR: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Familiar {
    countries: Vec<Country>,
    devices: Vec<Device>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Device {
    mark: Digest,
    /// A second factor was shown in this browser, and need not be again until then.
    trusted_until: Time,
}

/// `None` if nothing tells it from other devices.
fn mark(
    Visitor {
        browser, origin, ..
    }: &Visitor,
) -> Option<Digest> {
    let without_versions = origin.user_agent.replace(|c: char| c.is_ascii_digit(), "");
    let named = [&origin.device_id, &without_versions]
        .into_iter()
        .find(|name| !name.is_empty());
    // The prefix keeps a name from passing for a browser's secret.
    browser.or(named.map(|name| Digest::of(format!("named {name}").as_bytes())))
}

fn make_latest<T>(all: &mut Vec<T>, latest: T, is_same: impl Fn(&T, &T) -> bool) {
    all.retain(|other| !is_same(other, &latest));
    all.push(latest);
    all.drain(..all.len().saturating_sub(MOST));
}

impl Familiar {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn device(&self, mark: Digest) -> Option<&Device> {
        self.devices.iter().find(|device| device.mark == mark)
    }

    fn is_new_country(&self, visitor: &Visitor) -> bool {
        visitor
            .origin
            .country
            .is_some_and(|country| !self.countries.contains(&country))
    }

    /// The first of each kind is no surprise.
    pub(crate) fn is_surprised_by(&self, visitor: &Visitor) -> bool {
        let is_new_device = mark(visitor).is_some_and(|mark| self.device(mark).is_none());
        (is_new_device && !self.devices.is_empty())
            || (self.is_new_country(visitor) && !self.countries.is_empty())
    }

    /// Only a browser can be trusted: a device's id or user agent is no secret.
    pub(crate) fn trusts(&self, visitor: &Visitor, now: Time) -> bool {
        let device = visitor.browser.and_then(|mark| self.device(mark));
        device.is_some_and(|device| now < device.trusted_until) && !self.is_new_country(visitor)
    }

    pub(crate) fn learn(&mut self, visitor: &Visitor, has_shown_factor: bool, now: Time) {
        if let Some(country) = visitor.origin.country {
            make_latest(&mut self.countries, country, Country::eq);
        }
        let Some(mark) = mark(visitor) else {
            return;
        };
        let trusted_until = match (has_shown_factor, self.device(mark)) {
            (true, _) => now + TRUSTED_FOR,
            (false, known) => known.map(|device| device.trusted_until).unwrap_or_default(),
        };
        let device = Device {
            mark,
            trusted_until,
        };
        make_latest(&mut self.devices, device, |one, other| {
            one.mark == other.mark
        });
    }

    pub(crate) fn distrust(&mut self) {
        for device in &mut self.devices {
            device.trusted_until = Time::default();
        }
    }
}
