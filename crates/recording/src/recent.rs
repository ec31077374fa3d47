//! Remembers where pages were stored lately, by their contents. Guests rewrite pages with what they held before,
//! and each new process makes much the same pages as the last.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;

use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::{Page, Slot};

/// Two generations of this size take 13 MB.
const GENERATION: usize = 220_000;

/// As two words, since a `u128` would pad each entry.
type Key = [u64; 2];

pub struct RecentPages {
    /// Random, so that a guest cannot prepare two pages with one key.
    seed: u64,
    /// The young generation, then the old.
    generations: Mutex<[HashMap<Key, Slot>; 2]>,
}

impl Default for RecentPages {
    fn default() -> Self {
        Self { seed: RandomState::new().hash_one(()), generations: Mutex::default() }
    }
}

impl RecentPages {
    pub fn key(&self, page: &Page) -> Key {
        let hash = xxh3_128_with_seed(page, self.seed);
        [hash as u64, (hash >> 64) as u64]
    }

    pub fn find(&self, key: Key) -> Option<Slot> {
        let slot = *self.generations.lock().ok()?.iter().find_map(|generation| generation.get(&key))?;
        self.remember(key, slot);
        Some(slot)
    }

    pub fn remember(&self, key: Key, slot: Slot) {
        let Ok(mut generations) = self.generations.lock() else { return };
        if generations[0].len() >= GENERATION {
            generations.swap(0, 1);
            generations[0].clear();
        }
        generations[0].insert(key, slot);
    }
}
