//! Virtio 1.0 with its legacy interface: what every device shares, whatever its transport.
//!
//! A kind of device implements [`VirtioDevice`] and reaches its queues through a [`Link`]. [`Virtio`] wraps
//! it, and maps a transport's registers onto a [`Common`]. Queues are split rings; packed ones are not offered.

mod block;
mod chain;
pub mod mmio;
mod pci;
mod queue;
mod rng;
mod transport;

use serde::{Deserialize, Serialize};

pub use self::block::VirtioBlock;
pub use self::chain::Chain;
use self::queue::{Broken, Queue};
pub use self::rng::VirtioRng;
pub use self::transport::{Transport, Virtio};
use crate::{Context, Time, require};

pub const F_VERSION_1: u64 = 1 << 32;
const F_ANY_LAYOUT: u64 = 1 << 27;
const F_INDIRECT_DESC: u64 = 1 << 28;
const F_EVENT_IDX: u64 = 1 << 29;

const STATUS_DRIVER_OK: u8 = 4;
const STATUS_FEATURES_OK: u8 = 8;
const STATUS_NEEDS_RESET: u8 = 64;

const INTERRUPT_QUEUE: u8 = 1;
const INTERRUPT_CONFIG: u8 = 2;

/// One kind of virtio device. Its serde form is its saved state.
pub trait VirtioDevice: Send {
    /// The specification's device ID.
    const ID: u16;
    /// The transitional PCI device ID.
    const PCI_DEVICE: u16;
    const PCI_CLASS: u32;
    /// Powers of two.
    const QUEUE_SIZES: &'static [u16];

    /// The device's own feature bits, without those of the rings and the transport.
    fn features(&self) -> u64;

    /// Its configuration structure, of at most 108 bytes, which the driver cannot write.
    fn config(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Forgets all requests.
    fn reset(&mut self, _link: &mut Link) {}

    /// The driver has made buffers available in `queue`, or has just become ready.
    fn notified(&mut self, link: &mut Link, queue: usize);

    /// As [`Device::deadline`](crate::Device::deadline).
    fn deadline(&self) -> Time {
        Time::NEVER
    }

    fn on_timer(&mut self, _link: &mut Link) {}

    /// As [`Device::check`](crate::Device::check).
    fn check(&self, _built: &Self) -> Result<(), String> {
        Ok(())
    }

    /// As [`Device::inherit`](crate::Device::inherit).
    fn inherit(&mut self, _replaced: &mut Self) {}
}

/// The registers that all transports have.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Common {
    status: u8,
    interrupts: u8,
    device_feature_select: u32,
    driver_feature_select: u32,
    driver_features: u64,
    queue_select: u16,
    queues: Vec<Queue>,
}

impl Common {
    fn new<D: VirtioDevice>() -> Common {
        Common {
            status: 0,
            interrupts: 0,
            device_feature_select: 0,
            driver_feature_select: 0,
            driver_features: 0,
            queue_select: 0,
            queues: D::QUEUE_SIZES.iter().map(|&size| Queue::new(size)).collect(),
        }
    }

    fn selected(&mut self) -> Option<&mut Queue> {
        self.queues.get_mut(usize::from(self.queue_select))
    }

    fn resize_selected<D: VirtioDevice>(&mut self, size: u16) {
        let fits = D::QUEUE_SIZES.get(usize::from(self.queue_select)).is_some_and(|&most| size <= most);
        if let Some(queue) = self.selected().filter(|_| fits && size.is_power_of_two()) {
            queue.size = size;
        }
    }

    fn device_feature_word(&self, device: &impl VirtioDevice) -> u32 {
        word(offered_features(device), self.device_feature_select)
    }

    fn set_driver_feature_word(&mut self, value: u32) {
        if self.status & STATUS_FEATURES_OK == 0 {
            set_word(&mut self.driver_features, self.driver_feature_select, value);
        }
    }

    fn set_status<D: VirtioDevice>(&mut self, context: &mut dyn Context, device: &mut D, mut status: u8) {
        if status == 0 {
            *self = Common::new::<D>();
            return device.reset(&mut Link::new(context, self));
        }
        if self.driver_features & !offered_features(device) != 0 {
            status &= !STATUS_FEATURES_OK;
        }
        let starts = status & !self.status & STATUS_DRIVER_OK != 0;
        self.status = status | self.status & STATUS_NEEDS_RESET;
        if starts {
            (0..self.queues.len()).for_each(|queue| self.notify(context, device, queue));
        }
    }

    fn notify(&mut self, context: &mut dyn Context, device: &mut impl VirtioDevice, queue: usize) {
        if self.queues.get(queue).is_some_and(|queue| queue.enabled) {
            device.notified(&mut Link::new(context, self), queue);
        }
    }

    fn check<D: VirtioDevice>(&self) -> Result<(), String> {
        let fits = |(queue, &most): (&Queue, &u16)| queue.size.is_power_of_two() && queue.size <= most;
        let valid = self.queues.len() == D::QUEUE_SIZES.len() && self.queues.iter().zip(D::QUEUE_SIZES).all(fits);
        require(valid, "its queues are not those of this device")
    }
}

fn offered_features(device: &impl VirtioDevice) -> u64 {
    device.features() | F_VERSION_1 | F_ANY_LAYOUT | F_INDIRECT_DESC | F_EVENT_IDX
}

/// The lower (0) or upper (1) half of a 64-bit register.
fn word(register: u64, index: u32) -> u32 {
    if index < 2 { (register >> (32 * index)) as u32 } else { 0 }
}

fn set_word(register: &mut u64, index: u32, value: u32) {
    if index < 2 {
        *register = *register & !(0xffff_ffff << (32 * index)) | u64::from(value) << (32 * index);
    }
}

fn read_config(device: &impl VirtioDevice, offset: u64, size: u8) -> u64 {
    crate::little_endian::get(device.config().get(offset as usize..).unwrap_or_default(), size)
}

/// A device's side of its queues, for the length of one call.
pub struct Link<'a> {
    pub context: &'a mut dyn Context,
    common: &'a mut Common,
    /// A buffer may cover the ring that offers it, and so offer itself again without end.
    pops_left: u32,
}

impl<'a> Link<'a> {
    fn new(context: &'a mut dyn Context, common: &'a mut Common) -> Link<'a> {
        let pops_left = common.queues.iter().map(|queue| u32::from(queue.size)).sum();
        Link { context, common, pops_left }
    }

    pub fn negotiated(&self, feature: u64) -> bool {
        self.common.driver_features & feature != 0
    }

    /// Whether the driver has finished setting up, and has not broken a queue since.
    pub fn is_running(&self) -> bool {
        self.common.status & (STATUS_DRIVER_OK | STATUS_NEEDS_RESET) == STATUS_DRIVER_OK
    }

    /// Tells a running driver that the device's configuration has changed.
    pub fn announce_config(&mut self) {
        if self.is_running() {
            self.common.interrupts |= INTERRUPT_CONFIG;
        }
    }

    /// Takes the next buffer. A loop around this always ends. A malformed ring stops the device until it is reset.
    pub fn pop(&mut self, queue: usize) -> Option<Chain> {
        // Legacy drivers use queues before they set DRIVER_OK.
        let legacy = !self.negotiated(F_VERSION_1) && self.common.status & STATUS_NEEDS_RESET == 0;
        if !(legacy || self.is_running()) || self.pops_left == 0 {
            return None;
        }
        let event_index = self.negotiated(F_EVENT_IDX);
        let popped = self.common.queues.get_mut(queue)?.pop(self.context, event_index).unwrap_or_else(|Broken| {
            self.common.status |= STATUS_NEEDS_RESET;
            self.common.interrupts |= INTERRUPT_CONFIG;
            None
        });
        self.pops_left -= u32::from(popped.is_some());
        popped
    }

    /// Puts back the last `count` buffers taken, unused.
    pub fn unpop(&mut self, queue: usize, count: u16) {
        if let Some(queue) = self.common.queues.get_mut(queue) {
            queue.unpop(count);
        }
    }

    /// Hands a buffer back with `written` bytes in it, and interrupts if the driver wants that.
    pub fn push(&mut self, queue: usize, chain: &Chain, written: u32) {
        let event_index = self.negotiated(F_EVENT_IDX);
        let Some(queue) = self.common.queues.get_mut(queue) else { return };
        if queue.push(self.context, chain, written, event_index) {
            self.common.interrupts |= INTERRUPT_QUEUE;
        }
    }
}
