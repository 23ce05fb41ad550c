//! Puts secrets into a keyring, wrapped under the master key.

use super::data_key::{self, DataKey};
use super::{master::MasterKey, private_key::PrivateKey};
use crate::model::{Demand, Keyring, MacKey, Purpose, StoredKey, Succession};
use crate::rules::schedule;
use countersign_shared::{clock::Time, ids};
use zeroize::Zeroizing;

pub const FILTER_LABEL: &str = "opaque filter";

pub fn mac_label(id: u32) -> String {
    format!("mac/{id}")
}

pub fn stored(key: &PrivateKey, master: &MasterKey, now: Time) -> anyhow::Result<StoredKey> {
    let kid = key.kid.clone();
    let public = key.public.clone();
    let private = master.wrap(&key.kid, &key.bytes)?;
    let published = None;
    let activated_at = None;
    let destroy_at = None;
    Ok(StoredKey {
        kid,
        public,
        private,
        created_at: now,
        is_generated: false,
        published,
        activated_at,
        destroy_at,
    })
}

/// For a key that the authority has just made.
pub fn generated(key: &PrivateKey, master: &MasterKey, now: Time) -> anyhow::Result<StoredKey> {
    Ok(StoredKey {
        is_generated: true,
        ..stored(key, master, now)?
    })
}

pub fn new_mac(id: u32, master: &MasterKey) -> anyhow::Result<MacKey> {
    Ok(MacKey {
        id,
        secret: master.wrap(&mac_label(id), Zeroizing::new(ids::random::<32>()).as_ref())?,
        destroy_at: None,
    })
}

/// The first keyring. Its keys are active at once, as nobody can have cached a JWKS without them.
pub fn first(
    purposes: impl IntoIterator<Item = Purpose>,
    master: &MasterKey,
    now: Time,
) -> anyhow::Result<Keyring> {
    let mut sets = Vec::new();
    for purpose in purposes {
        let generate =
            || generated(&PrivateKey::generate(purpose.algorithm)?, master, now).map(Some);
        let mut set = Succession {
            next: generate()?,
            ..Succession::new(purpose.clone(), Demand::Now)
        };
        schedule::activate(&mut set, now);
        sets.push(Succession {
            next: generate()?,
            ..set
        });
    }
    Ok(Keyring {
        master: master.fingerprint().into(),
        sets,
        macs: vec![new_mac(1, master)?],
        opaque_filter: master.wrap(FILTER_LABEL, Zeroizing::new(ids::random::<32>()).as_ref())?,
        data_key: Some(DataKey::generate(master)?),
        revoked: Vec::new(),
    })
}

pub fn rewrap(ring: &mut Keyring, from: &MasterKey, to: &MasterKey) -> anyhow::Result<()> {
    let keys = ring
        .sets
        .iter_mut()
        .flat_map(Succession::keys_mut)
        .map(|key| (key.kid.clone(), &mut key.private));
    let macs = ring
        .macs
        .iter_mut()
        .map(|key| (mac_label(key.id), &mut key.secret));
    let data_key = ring
        .data_key
        .as_mut()
        .map(|key| (data_key::LABEL.into(), key));
    for (label, wrapped) in keys
        .chain(macs)
        .chain(data_key)
        .chain([(FILTER_LABEL.into(), &mut ring.opaque_filter)])
    {
        *wrapped = to.wrap(&label, &from.unwrap(&label, wrapped)?)?;
    }
    ring.master = to.fingerprint().into();
    Ok(())
}
