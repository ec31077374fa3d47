//! PCI configuration mechanism 1, on a single bus.

use retake_engine::Core;

use super::Board;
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
    /// The function, and the offset and size within its configuration space, of an access to the data port.
    fn selected(&self, port: u16, size: u8) -> Option<(u8, (u8, u8))> {
        let (address, byte) = (self.platform.latches.pci_address, (port - CONFIG_DATA) as u8);
        (address >> 16 == ENABLED_ON_BUS_0)
            .then(|| ((address >> 8) as u8, (address as u8 & !3 | byte, size.min(4 - byte))))
    }

    pub(super) fn read_config_data(&self, port: u16, size: u8) -> u32 {
        self.selected(port, size).map_or(u32::MAX, |(function, register)| self.read_config(function, register))
    }

    pub(super) fn write_config_data(&mut self, core: &mut Core, now: Time, port: u16, size: u8, value: u32) {
        if let Some((function, register)) = self.selected(port, size) {
            self.write_config(core, now, function, register, value);
        }
    }
}
