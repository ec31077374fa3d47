//! Saved state and its hash.

use std::collections::BTreeMap;

use ciborium::Value;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use xxhash_rust::xxh3::Xxh3;

use crate::{Error, PAGE_SIZE};

pub type Page = [u8; PAGE_SIZE];

/// All of a machine's state but its pages, description and boot images: CBOR parts by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SavedState {
    pub parts: BTreeMap<String, ByteBuf>,
}

impl SavedState {
    pub(crate) fn part<T: DeserializeOwned>(&self, name: &str) -> Result<T, Error> {
        let bytes = self.parts.get(name).ok_or_else(|| invalid(name, "it is missing"))?;
        ciborium::from_reader(bytes.as_slice()).map_err(|error| match error {
            ciborium::de::Error::Semantic(_, reason) => invalid(name, reason.escape_debug().to_string()),
            _ => invalid(name, "it is not well-formed CBOR"),
        })
    }
}

pub(crate) fn invalid(part: &str, reason: impl Into<String>) -> Error {
    Error::State { part: part.escape_debug().to_string(), reason: reason.into() }
}

/// A part of the state, as saving and hashing see it.
pub(crate) trait Part {
    fn to_cbor(&self) -> Vec<u8>;
    fn to_value(&self) -> Value;
}

impl<T: Serialize> Part for T {
    fn to_cbor(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        ciborium::into_writer(self, &mut bytes).expect("state is plain data, and a Vec takes any length");
        bytes
    }

    fn to_value(&self) -> Value {
        Value::serialized(self).expect("state is plain data")
    }
}

/// A hash of each part of the state: `clock`, `ram`, `cpu0`, `pit`, and so on. One machine always has the same parts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct StateHash {
    pub parts: BTreeMap<String, u64>,
}

impl StateHash {
    /// One hash of the whole machine.
    pub fn combined(&self) -> u64 {
        let mut hasher = Xxh3::new();
        for (name, hash) in &self.parts {
            hasher.update(name.as_bytes());
            hasher.update(&[0]);
            hasher.update(&hash.to_le_bytes());
        }
        hasher.digest()
    }
}
