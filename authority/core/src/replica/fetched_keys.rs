//! The last good keys that were fetched from another issuer, as they are stored.

use crate::config::Issuer;
use crate::secrets::foreign;
use crate::store::{self, Store};
use countersign_proto::v1 as pb;
use serde::{Deserialize, Serialize};

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Fetched {
    url: String,
    /// The `kid`, algorithm and JWK of each.
    pub keys: Vec<(String, String, String)>,
    /// The `issuer` member of each.
    #[serde(default)]
    key_issuers: Vec<String>,
}

impl Fetched {
    pub fn new(url: &str, keys: Vec<foreign::Key>) -> Self {
        let split = |foreign::Key { sent, issuer }| ((sent.kid, sent.algorithm, sent.jwk), issuer);
        let (keys, key_issuers) = keys.into_iter().map(split).unzip();
        Self {
            url: url.into(),
            keys,
            key_issuers,
        }
    }

    fn into_keys(self) -> impl Iterator<Item = foreign::Key> {
        let issuers = self
            .key_issuers
            .into_iter()
            .chain(std::iter::repeat(String::new()));
        self.keys
            .into_iter()
            .zip(issuers)
            .map(|((kid, algorithm, jwk), issuer)| foreign::Key {
                sent: pb::VerificationKey {
                    kid,
                    algorithm,
                    jwk,
                    ..Default::default()
                },
                issuer,
            })
    }
}

pub fn record(realm: &str) -> String {
    format!("issuer/{realm}")
}

/// Adds the stored keys to the issuers that are fetched from.
pub async fn add_stored(
    store: &dyn Store,
    issuers: &[Issuer],
    sent: &mut [pb::ForeignIssuer],
) -> store::Result<()> {
    for issuer in issuers {
        let Some(url) = issuer.url() else { continue };
        let stored = store
            .record(&record(&issuer.realm))
            .await?
            .map(|record| record.parse::<Fetched>())
            .transpose()?;
        let keys = stored
            .filter(|stored| stored.url == url)
            .into_iter()
            .flat_map(Fetched::into_keys);
        let allowed: Vec<_> = keys
            .filter(|key| issuer.algorithms.contains(&key.sent.algorithm))
            .collect();
        let spellings = sent.iter_mut().filter(|sent| sent.realm == issuer.realm);
        spellings
            .zip(foreign::with_keys(issuer, &allowed))
            .for_each(|(sent, whole)| *sent = whole);
    }
    Ok(())
}
