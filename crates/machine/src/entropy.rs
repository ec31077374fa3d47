//! The generator behind the guest's random numbers. Guests make keys from it, so it is a cryptographic one.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entropy {
    #[serde(with = "serde_bytes")]
    key: [u8; 32],
    counter: u64,
    /// The kernel has not run yet, so its random seed can still be replaced.
    pub kernel_unstarted: bool,
}

impl Entropy {
    pub fn stir(&mut self, seed: &[u8; 32]) {
        self.key = blake3::keyed_hash(&self.key, seed).into();
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        self.counter = self.counter.wrapping_add(1);
        let mut bytes = [0; N];
        blake3::Hasher::new_keyed(&self.key).update(&self.counter.to_le_bytes()).finalize_xof().fill(&mut bytes);
        bytes
    }

    pub fn word(&mut self) -> u64 {
        u64::from_le_bytes(self.bytes())
    }
}
