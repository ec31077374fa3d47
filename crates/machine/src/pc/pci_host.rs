//! PCI configuration mechanism 1, on a single bus.

use retake_engine::Core;

use super::board::Board;
use crate::Time;
use crate::slot::PciFunction;

pub const CONFIG_ADDRESS: u16 = 0xcf8;
pub const CONFIG_DATA: u16 = 0xcfc;
pub const CONFIG_DATA_END: u16 = 0xd00;
pub const ADDRESS_WRITABLE: u32 = 0x80ff_fffc;

const ENABLED_ON_BUS_0: u32 = 0x8000;

/// Which of PIRQA# to PIRQD# a function's interrupt pin is wired to. The firmware assumes the same.
pub fn pirq(function: &PciFunction) -> Option<u8> {
    let pin = function.identity.interrupt_pin.checked_sub(1)?;
    Some((function.address / 8 + pin + 3) % 4)
}

impl Board {
    /// The slot, and the offset and size within its configuration space, of an access to the data port.
    fn selected(&self, port: u16, size: u8) -> Option<(usize, u8, u8)> {
        let address = self.latches.pci_address;
        let selected = |function: &PciFunction| address >> 8 == ENABLED_ON_BUS_0 << 8 | u32::from(function.address);
        let slot = self.slots.iter().position(|slot| slot.pci.as_ref().is_some_and(selected))?;
        let byte = (port - CONFIG_DATA) as u8;
        Some((slot, address as u8 & !3 | byte, size.min(4 - byte)))
    }

    pub fn read_config(&self, port: u16, size: u8) -> u32 {
        let selected = self.selected(port, size);
        selected.map_or(u32::MAX, |(slot, offset, size)| self.slots[slot].wiring.config.get(offset, size))
    }

    pub fn write_config(&mut self, core: &mut Core, now: Time, port: u16, size: u8, value: u32) {
        if let Some((slot, offset, size)) = self.selected(port, size) {
            self.write_config_of(slot, core, now, (offset, size), value);
        }
    }

    pub fn write_config_of(&mut self, index: usize, core: &mut Core, now: Time, (offset, size): (u8, u8), value: u32) {
        let slot = &mut self.slots[index];
        let Some(function) = &slot.pci else { return };
        slot.wiring.config.write(&function.identity, offset, size, value);
        self.call(index, core, now, |device, context| device.config_written(context, offset));
        self.rebuild_caches(core);
        self.update_irqs();
    }
}
