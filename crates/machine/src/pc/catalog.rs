//! Which devices a description gives a PC, and where they sit. A new device is plugged in here.
//!
//! Names and PCI addresses are part of a recording: a machine that could be described before must keep its own.

use retake_devices::acpi_pm::AcpiPm;
use retake_devices::chipset::{HostBridge, IsaBridge};
use retake_devices::hpet::Hpet;
use retake_devices::i8042::I8042;
use retake_devices::network::Nic;
use retake_devices::pci::CLASS_VGA;
use retake_devices::pit::Pit;
use retake_devices::rtc::Rtc;
use retake_devices::sound::Ac97;
use retake_devices::uart::{self, Uart};
use retake_devices::usb::Uhci;
use retake_devices::vga::Vga;
use retake_devices::virtio::{VirtioPci, VirtioRng};

use super::layout::Layout;
use super::{firmware, storage};
use crate::slot::{PciFunction, Plugged, Slot, Wiring};
use crate::{BootImages, Description, Error, PAGE_SIZE, Time};

/// The slots that the board itself looks into.
pub const HOST_BRIDGE: usize = 0;
pub const ISA_BRIDGE: usize = 1;
pub const PIT: usize = 2;
pub const RTC: usize = 3;

/// The PIIX3's device number. Its function 1 is for IDE, and 2 for USB.
pub const PIIX: u8 = 1;
const FIRST_CARD: u8 = 2;
const PCI_DEVICES: u8 = 32;

pub fn devices(description: &Description, images: &BootImages, layout: &Layout) -> Result<Vec<Slot>, Error> {
    let mut slots = Slots { slots: Vec::new(), memory_end: layout.device_memory_offset() };
    slots.plug_pci("i440fx", Some((0, 0)), HostBridge::default())?;
    slots.plug_pci("piix3", Some((PIIX, 0)), IsaBridge::default())?;
    slots.plug("pit", Pit::default());
    slots.plug("rtc", Rtc::default());
    slots.plug_pci("acpi", Some((PIIX, 3)), AcpiPm::default())?;
    slots.plug("hpet", Hpet::default());
    slots.plug("i8042", I8042::default());
    if description.vga {
        slots.plug_pci("vga", None, Vga::default())?;
    }
    if description.usb || description.usb_tablet {
        slots.plug_pci("uhci", Some((PIIX, 2)), Uhci::new(description.usb_tablet))?;
    }
    if usize::from(description.serial_ports) > uart::PC_PORTS.len() {
        return Err(Error::Description(format!(
            "a PC has at most four serial ports, not {}",
            description.serial_ports
        )));
    }
    for number in 0..description.serial_ports {
        slots.plug(&format!("serial{number}"), Uart::new(number));
    }
    for (number, &card) in (0..).zip(&description.network_cards) {
        slots.plug_pci(&format!("net{number}"), None, Nic::new(number, card))?;
    }
    if description.ac97 {
        slots.plug_pci("ac97", None, Ac97::default())?;
    }
    if description.virtio_rng {
        slots.plug_pci("virtio-rng", None, VirtioPci::new(VirtioRng::default()))?;
    }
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

pub struct Slots {
    slots: Vec<Slot>,
    memory_end: usize,
}

impl Slots {
    /// Adds a device with fixed addresses. `name` is that of its part of the state.
    pub fn plug(&mut self, name: &str, device: impl Plugged) -> &mut Slot {
        let start = self.memory_end;
        self.memory_end += (device.memory_size() as usize).next_multiple_of(PAGE_SIZE);
        self.slots.push_mut(Slot {
            name: name.into(),
            device: Box::new(device),
            pci: None,
            wiring: Wiring::default(),
            memory: start..self.memory_end,
            deadline: Time::NEVER,
        })
    }

    /// Adds a PCI function at a device and function number, or else as a card in the first free slot.
    pub fn plug_pci(&mut self, name: &str, at: Option<(u8, u8)>, device: impl Plugged) -> Result<(), Error> {
        let functions = || self.slots.iter().filter_map(|slot| slot.pci.as_ref());
        let free = |number: &u8| functions().all(|function| function.address / 8 != *number);
        let (number, function) = at
            .or_else(|| Some(((FIRST_CARD..PCI_DEVICES).find(free)?, 0)))
            .ok_or_else(|| Error::Description(format!("no PCI slot is left for {name}")))?;
        let pci = device.pci().map(|identity| PciFunction { address: number * 8 + function, identity });
        self.plug(name, device).pci = pci;
        Ok(())
    }
}
