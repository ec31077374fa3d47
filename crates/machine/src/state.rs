//! Saved state and its hash.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use xxhash_rust::xxh3::Xxh3;

pub const PAGE_SIZE: usize = 4096;
pub type Page = [u8; PAGE_SIZE];

/// A moment in the history of writes to one [`Machine`](crate::Machine)'s pages. It is no part of the state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub(crate) u64);

impl Epoch {
    /// Before any write, when every page was zero.
    pub const START: Epoch = Epoch(0);
}

/// All of a machine's state but its pages, description and boot images: CBOR parts by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SavedState {
    pub parts: BTreeMap<String, ByteBuf>,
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
