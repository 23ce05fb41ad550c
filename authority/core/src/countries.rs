//! The country of an IP address, from a database in MaxMind's format.

use crate::model::{Country, Origin};
use anyhow::{Context, ensure};
use maxminddb::{LookupResult, Reader, path};
use std::{net::IpAddr, path::Path};

const MOST_BYTES: u64 = 1 << 30;
/// Of its networks, how many may come before the first that has a country.
const SAMPLE: usize = 10_000;

/// With no database, it knows none.
#[derive(Default)]
pub struct Countries(Option<Reader<Vec<u8>>>);

fn country_in(found: &LookupResult<Vec<u8>>) -> Option<Country> {
    // MaxMind's and DB-IP's layout, and then those of IPinfo and others.
    let places = [
        &path!["country", "iso_code"][..],
        &path!["country_code"],
        &path!["country"],
    ];
    let read = |place| found.decode_path::<&str>(place).ok()??.try_into().ok();
    places.into_iter().find_map(read)
}

fn open(path: &Path) -> anyhow::Result<Reader<Vec<u8>>> {
    ensure!(path.metadata()?.len() <= MOST_BYTES, "it is over 1 GiB");
    let reader = Reader::from_source(std::fs::read(path)?);
    let reader = reader.context("it is not an .mmdb file; if it is an archive, unpack it")?;
    let mut sample = reader.networks(Default::default())?.take(SAMPLE).flatten();
    ensure!(
        sample.any(|found| country_in(&found).is_some()),
        "it has no countries; use a Country or City database"
    );
    drop(sample);
    Ok(reader)
}

impl Countries {
    pub fn read(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        let unusable = || format!("cannot use the country_database {}", path.display());
        Ok(Self(Some(open(path).with_context(unusable)?)))
    }

    pub fn of(&self, address: Option<IpAddr>) -> Option<Country> {
        country_in(&self.0.as_ref()?.lookup(address?).ok()?)
    }

    pub fn locate(&self, origin: Origin) -> Origin {
        Origin {
            country: self.of(origin.ip),
            ..origin
        }
    }
}
