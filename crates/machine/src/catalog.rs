//! Plugging devices into a board, and the cards that fit any board.
//!
//! Names and addresses are part of a recording: a machine that could be described before must keep its own.

use retake_devices::floppy::Format;
use retake_devices::network::Nic;
use retake_devices::sound::Ac97;
use retake_devices::usb::Uhci;
use retake_devices::vga::Vga;
use retake_devices::virtio::{Transport, Virtio, VirtioBlock, VirtioRng};

use crate::drive::MAX_DRIVES;
use crate::slot::{PciFunction, Placement, Plugged, Slot, Wiring};
use crate::{Attachment, Description, DriveDescription, Error, Medium, PAGE_SIZE, Time};

const PCI_DEVICES: u8 = 32;
const MAX_TEXT_BYTES: usize = 127;

pub struct Slots {
    pub slots: Vec<Slot>,
    memory_end: usize,
    first_card: u8,
    /// The free places for virtio-mmio devices, which are taken from the end.
    transports: Vec<Placement>,
}

impl Slots {
    /// The devices' own memory starts at `memory_end` among the pages.
    pub fn new(memory_end: usize, first_card: u8, transports: Vec<Placement>) -> Slots {
        Slots { slots: Vec::new(), memory_end, first_card, transports }
    }

    /// Adds a device with fixed addresses. `name` is that of its part of the state.
    pub fn plug(&mut self, name: &str, device: impl Plugged) -> &mut Slot {
        let start = self.memory_end;
        self.memory_end += (device.memory_size() as usize).next_multiple_of(PAGE_SIZE);
        self.slots.push_mut(Slot {
            name: name.into(),
            device: Box::new(device),
            pci: None,
            placement: None,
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
            .or_else(|| Some(((self.first_card..PCI_DEVICES).find(free)?, 0)))
            .ok_or_else(|| Error::Description(format!("no PCI slot is left for {name}")))?;
        let pci = device.pci().map(|identity| PciFunction { address: number * 8 + function, identity });
        self.plug(name, device).pci = pci;
        Ok(())
    }

    /// Adds a PCI card, or else a virtio-mmio device.
    fn plug_card(&mut self, name: &str, device: impl Plugged) -> Result<(), Error> {
        if device.pci().is_some() {
            return self.plug_pci(name, None, device);
        }
        let refuse = || {
            Error::Description(format!("this machine has no free virtio-mmio transport for {name}; use a PCI device"))
        };
        self.plug(name, device).placement = Some(self.transports.pop().ok_or_else(refuse)?);
        Ok(())
    }

    /// Checks every drive too. `usb_at` is the place of a USB controller that is part of the chipset.
    pub fn plug_cards(&mut self, description: &Description, usb_at: Option<(u8, u8)>) -> Result<(), Error> {
        if description.vga {
            self.plug_card("vga", Vga::default())?;
        }
        if description.usb || description.usb_tablet {
            self.plug_pci("uhci", usb_at, Uhci::new(description.usb_tablet))?;
        }
        for (number, &card) in (0..=u8::MAX).zip(&description.network_cards) {
            self.plug_card(&format!("net{number}"), Nic::new(number, card))?;
        }
        if description.ac97 {
            self.plug_card("ac97", Ac97::default())?;
        }
        if description.virtio_rng {
            self.plug_card("virtio-rng", Virtio::new(Transport::Pci, VirtioRng::default()))?;
        }
        if description.virtio_mmio_rng {
            self.plug_card("virtio-mmio-rng", Virtio::new(Transport::Mmio, VirtioRng::default()))?;
        }
        if description.drives.len() > MAX_DRIVES {
            return Err(Error::Description(format!("a machine has at most {MAX_DRIVES} drives")));
        }
        for (number, drive) in (0..).zip(&description.drives) {
            check(drive).map_err(|reason| refuse(drive, reason))?;
            let (transport, medium) = match drive.attachment {
                Attachment::Virtio => (Transport::Pci, drive.medium.unwrap_or_default()),
                Attachment::VirtioMmio => (Transport::Mmio, drive.medium.unwrap_or_default()),
                Attachment::VirtioCd => (Transport::Pci, VirtioBlock::disc(drive.medium)),
                _ => continue,
            };
            let device = VirtioBlock::new(number, medium, &drive.serial);
            self.plug_card(&virtio_name(number), Virtio::new(transport, device))?;
        }
        Ok(())
    }
}

pub fn virtio_name(drive: u8) -> String {
    format!("virtio-blk{drive}")
}

pub fn refuse(drive: &DriveDescription, reason: &str) -> Error {
    Error::Description(format!("the drive {:?} {reason}", drive.name))
}

fn check(drive: &DriveDescription) -> Result<(), &'static str> {
    let is_plain = |text: &String| text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control);
    match drive.medium {
        _ if ![&drive.name, &drive.serial].into_iter().all(is_plain) => Err("has an unusable name or serial number"),
        None if !drive.attachment.is_removable() => Err("needs an image"),
        Some(medium) => drive.attachment.check(medium),
        None => Ok(()),
    }
}

impl Attachment {
    /// Whether such a drive takes `medium`. The reason follows the drive's name.
    pub fn check(self, medium: Medium) -> Result<(), &'static str> {
        match self {
            Attachment::Floppy(_) if medium.sectors > Format::MAX_SECTORS => Err("takes no image larger than 2880 KiB"),
            _ if medium.sectors > Medium::MAX_SECTORS => Err("takes no image of 128 PiB or more"),
            _ => Ok(()),
        }
    }
}
