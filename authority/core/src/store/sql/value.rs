//! What a statement is given. Text goes as bytes.

use crate::model::LeaseId;
use countersign_shared::{clock::Time, ids::SessionId, ids::Tag, revocation::Target};

/// Prepared statements on a connection. Each is prepared for a score of row counts.
pub const STATEMENTS: usize = 512;

#[derive(Clone, Debug)]
pub enum Value {
    Int(i64),
    Bytes(Option<Vec<u8>>),
}

macro_rules! values {
    ($($name:ident: $type:ty => $value:expr,)*) => {
        $(impl From<$type> for Value {
            fn from($name: $type) -> Self {
                $value
            }
        })*
    };
}

values! {
    number: u64 => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    number: usize => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    flag: bool => Self::Int(flag.into()),
    time: Time => Self::Int(time.0),
    bytes: Vec<u8> => Self::Bytes(Some(bytes)),
    text: &str => text.as_bytes().to_vec().into(),
    id: SessionId => id.0.to_vec().into(),
    id: &LeaseId => id.0.clone().into(),
    tag: Tag => tag.0.to_vec().into(),
    target: Target => target.0.to_vec().into(),
    target: Option<Target> => Self::Bytes(target.map(|target| target.0.to_vec())),
}
