//! Which devices a description gives a PC, and where they sit. A new device is plugged in here.
//!
//! Names and PCI addresses are part of a recording: a machine that could be described before must keep its own.

use retake_devices::acpi_pm::AcpiPm;
use retake_devices::chipset::{HostBridge, IsaBridge};
use retake_devices::hpet::Hpet;
use retake_devices::i8042::I8042;
use retake_devices::pci::CLASS_VGA;
use retake_devices::pit::Pit;
use retake_devices::rtc::Rtc;
use retake_devices::uart::{self, Uart};

use super::layout::Layout;
use super::{firmware, storage};
use crate::catalog::Slots;
use crate::slot::{PciFunction, Slot};
use crate::{BootImages, Description, Error};

/// The slots that the board itself looks into.
pub const HOST_BRIDGE: usize = 0;
pub const ISA_BRIDGE: usize = 1;
pub const PIT: usize = 2;
pub const RTC: usize = 3;

/// The PIIX3's device number. Its function 1 is for IDE, and 2 for USB.
pub const PIIX: u8 = 1;
const FIRST_CARD: u8 = 2;

pub fn devices(description: &Description, images: &BootImages, layout: &Layout) -> Result<Vec<Slot>, Error> {
    let mut slots = Slots::new(layout.device_memory_offset(), FIRST_CARD, Vec::new());
    slots.plug_pci("i440fx", Some((0, 0)), HostBridge::default())?;
    slots.plug_pci("piix3", Some((PIIX, 0)), IsaBridge::default())?;
    slots.plug("pit", Pit::default());
    slots.plug("rtc", Rtc::default());
    slots.plug_pci("acpi", Some((PIIX, 3)), AcpiPm::default())?;
    slots.plug("hpet", Hpet::default());
    slots.plug("i8042", I8042::default());
    if usize::from(description.serial_ports) > uart::PC_PORTS.len() {
        return Err(Error::Description(format!(
            "a PC has at most four serial ports, not {}",
            description.serial_ports
        )));
    }
    for number in 0..description.serial_ports {
        slots.plug(&format!("serial{number}"), Uart::new(number));
    }
    slots.plug_cards(description, Some((PIIX, 2)))?;
    storage::plug(&mut slots, description)?;

    // This one describes the others, so it comes last.
    if images.kernel.is_empty() {
        let fw_cfg = firmware::fw_cfg(description, images, layout, &slots.slots);
        slots.plug("fw_cfg", fw_cfg);
    }
    Ok(slots.slots)
}

pub fn vga(slots: &[Slot]) -> Option<&PciFunction> {
    slots.iter().filter_map(|slot| slot.pci.as_ref()).find(|function| function.identity.class == CLASS_VGA)
}
