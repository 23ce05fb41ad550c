//! Making private keys, and naming their public halves.

use crate::model::{Algorithm, Digest};
use countersign_shared::{claims::Object, ids, jws};
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::pkcs8::EncodePrivateKey;
use zeroize::Zeroizing;

pub struct PrivateKey {
    /// PKCS #8.
    pub der: Zeroizing<Vec<u8>>,
    /// The members that RFC 7638 hashes, in its order.
    pub public: Object,
}

impl PrivateKey {
    pub fn generate(algorithm: Algorithm) -> anyhow::Result<Self> {
        match algorithm {
            // All but one in four billion random values are a valid scalar.
            Algorithm::Es256 => loop {
                if let Ok(key) = p256::SecretKey::from_slice(Zeroizing::new(ids::random::<32>()).as_ref()) {
                    return Self::from_p256(&key);
                }
            },
        }
    }

    fn from_p256(key: &p256::SecretKey) -> anyhow::Result<Self> {
        let point = key.public_key().to_sec1_point(false);
        let (x, y) = point.as_bytes()[1..].split_at(32);
        let public = members([("crv", "P-256"), ("kty", "EC"), ("x", &jws::encode(x)), ("y", &jws::encode(y))]);
        Ok(Self { der: key.to_pkcs8_der()?.to_bytes(), public })
    }

    /// The RFC 7638 thumbprint.
    pub fn kid(&self) -> String {
        jws::encode(Digest::of(serde_json::Value::from(self.public.clone()).to_string().as_bytes()).0)
    }
}

fn members<const N: usize>(members: [(&str, &str); N]) -> Object {
    members.into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect()
}
