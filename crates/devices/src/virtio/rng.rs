//! virtio-rng. It draws on the machine's own generator, so its bytes replay without being logged.

use serde::{Deserialize, Serialize};

use super::{Link, VirtioDevice};

/// A device may fill less of a buffer than was offered.
const MAX_BYTES: u64 = 512;

#[derive(Default, Serialize, Deserialize)]
pub struct VirtioRng {}

impl VirtioDevice for VirtioRng {
    const ID: u16 = 4;
    const PCI_DEVICE: u16 = 0x1005;
    const PCI_CLASS: u32 = 0x00_ff_00;
    const QUEUE_SIZES: &'static [u16] = &[8];

    fn features(&self) -> u64 {
        0
    }

    fn notified(&mut self, link: &mut Link, queue: usize) {
        while let Some(chain) = link.pop(queue) {
            let words = chain.writable_length().min(MAX_BYTES).div_ceil(8);
            let bytes: Vec<u8> = (0..words).flat_map(|_| link.context.random().to_le_bytes()).collect();
            let written = chain.write(link.context, 0, &bytes);
            link.push(queue, &chain, written as u32);
        }
    }
}
