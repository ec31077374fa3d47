//! A virtio device behind its transport.

use serde::{Deserialize, Serialize};

use super::{Common, Link, VirtioDevice};
use crate::pci::Identity;
use crate::{Address, Context, Device, Time, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transport {
    Pci,
    Mmio,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Virtio<D> {
    transport: Transport,
    pub(super) common: Common,
    pub(super) device: D,
}

impl<D: VirtioDevice> Virtio<D> {
    pub fn new(transport: Transport, device: D) -> Virtio<D> {
        Virtio { transport, common: Common::new::<D>(), device }
    }

    pub fn device(&self) -> &D {
        &self.device
    }

    /// Calls the device from outside, as for an input, and raises any interrupt that comes of it.
    pub fn with_device<R>(&mut self, context: &mut dyn Context, action: impl FnOnce(&mut D, &mut Link) -> R) -> R {
        let result = action(&mut self.device, &mut Link::new(context, &mut self.common));
        self.update_interrupt(context);
        result
    }

    fn update_interrupt(&self, context: &mut dyn Context) {
        match self.transport {
            Transport::Pci => context.set_pci_irq(self.common.interrupts != 0),
            Transport::Mmio => context.set_irq(0, self.common.interrupts != 0),
        }
    }
}

impl<D: VirtioDevice> Device for Virtio<D> {
    fn pci(&self) -> Option<Identity> {
        (self.transport == Transport::Pci).then(Self::identity)
    }

    fn reset(&mut self, context: &mut dyn Context) {
        self.common.set_status(context, &mut self.device, 0);
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        let value = match self.transport {
            Transport::Pci => self.read_pci(address, size),
            Transport::Mmio => self.read_mmio(address.offset(), size),
        };
        self.update_interrupt(context);
        value
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        match self.transport {
            Transport::Pci => self.write_pci(context, address, size, value),
            Transport::Mmio => self.write_mmio(context, address.offset(), value as u32),
        }
        self.update_interrupt(context);
    }

    fn deadline(&self) -> Time {
        self.device.deadline()
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.with_device(context, D::on_timer);
    }

    fn check(&self, built: &Self) -> Result<(), String> {
        require(self.transport == built.transport, "it has another transport")?;
        self.common.check::<D>()?;
        self.device.check(&built.device)
    }

    fn inherit(&mut self, replaced: &mut Self) {
        self.device.inherit(&mut replaced.device);
    }
}
