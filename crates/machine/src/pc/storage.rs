//! The PC's disk controllers, and what its firmware is told about their drives.

use retake_devices::disk::Geometry;
use retake_devices::floppy::{Floppy, Format};
use retake_devices::ide::{Ide, IdeDrive};
use retake_devices::rtc::Rtc;

use super::catalog::PIIX;
use crate::catalog::{Slots, refuse, virtio_name};
use crate::slot::Slot;
use crate::{Attachment, Description, Error};

const CMOS_FLOPPY_TYPES: usize = 0x10;
const CMOS_DISK_TYPES: usize = 0x12;
const CMOS_EXTENDED_DISK_TYPES: usize = 0x19;
const CMOS_DISK_PARAMETERS: [usize; 2] = [0x1b, 0x24];
const CMOS_DISK_TRANSLATIONS: usize = 0x39;
const USER_DEFINED_DISK: u8 = 47;
const TRANSLATION_LBA: u8 = 1;
const MAX_BIOS_CYLINDERS: u16 = 1024;

pub fn plug(slots: &mut Slots, description: &Description) -> Result<(), Error> {
    let (mut ide, mut floppies) = (<[Option<IdeDrive>; 4]>::default(), [None; 2]);
    for (number, drive) in (0..).zip(&description.drives) {
        let serial = if drive.serial.is_empty() { format!("RT{:05}", number + 1) } else { drive.serial.clone() };
        let placed = match drive.attachment {
            Attachment::IdeDisk(place) => take_place(&mut ide, place, IdeDrive::hard_disk(number, &serial)),
            Attachment::IdeCd(place) => take_place(&mut ide, place, IdeDrive::cd(number, &serial)),
            Attachment::Floppy(place) => take_place(&mut floppies, place, number),
            Attachment::Virtio | Attachment::VirtioMmio | Attachment::VirtioCd => true,
        };
        if !placed {
            return Err(refuse(drive, "is in a place that is taken, or that a PC lacks"));
        }
    }
    if floppies != [None; 2] {
        slots.plug("floppy", Floppy::new(floppies));
    }
    slots.plug_pci("ide", Some((PIIX, 1)), Ide::new(ide))
}

fn take_place<T>(places: &mut [Option<T>], place: u8, drive: T) -> bool {
    places.get_mut(usize::from(place)).is_some_and(|place| place.replace(drive).is_none())
}

/// The number of floppy drives.
pub fn floppies(description: &Description) -> u8 {
    description.drives.iter().filter(|drive| matches!(drive.attachment, Attachment::Floppy(_))).count() as u8
}

/// The floppy drives' bits of the equipment byte.
pub fn equipment(description: &Description) -> u8 {
    floppies(description).checked_sub(1).map_or(0, |others| others << 6 | 1)
}

pub fn fill_cmos(rtc: &mut Rtc, description: &Description) {
    let (mut floppy_types, mut disk_types, mut translations) = (0, 0, 0);
    for drive in &description.drives {
        match drive.attachment {
            Attachment::Floppy(place) => floppy_types |= Format::of(drive.medium).drive_type << 4 >> (4 * place),
            Attachment::IdeDisk(place) => {
                let Geometry { heads, sectors } = Geometry::USUAL;
                let cylinders = Geometry::USUAL.cylinders(drive.medium.unwrap_or_default().sectors);
                if cylinders > MAX_BIOS_CYLINDERS {
                    translations |= TRANSLATION_LBA << (2 * place);
                }
                if let Some(&parameters) = CMOS_DISK_PARAMETERS.get(usize::from(place)) {
                    // No write precompensation, more than eight heads, and the last cylinder to land on.
                    let [low, high] = cylinders.to_le_bytes();
                    rtc.set_ram(parameters, &[low, high, heads, 0xff, 0xff, 0xc8, low, high, sectors]);
                    rtc.set_ram(CMOS_EXTENDED_DISK_TYPES + usize::from(place), &[USER_DEFINED_DISK]);
                    disk_types |= 0xf0 >> (4 * place);
                }
            }
            Attachment::IdeCd(_) | Attachment::Virtio | Attachment::VirtioMmio | Attachment::VirtioCd => {}
        }
    }
    rtc.set_ram(CMOS_FLOPPY_TYPES, &[floppy_types]);
    rtc.set_ram(CMOS_DISK_TYPES, &[disk_types]);
    rtc.set_ram(CMOS_DISK_TRANSLATIONS, &[translations]);
}

/// The firmware's file of Open Firmware paths to boot from, if any drive has a boot index.
pub fn boot_order(description: &Description, slots: &[Slot]) -> Option<(String, Vec<u8>)> {
    let path = |number: u8, attachment| match attachment {
        Attachment::IdeDisk(place) | Attachment::IdeCd(place) => {
            Some(format!("/pci@i0cf8/ide@{PIIX},1/drive@{}/disk@{}", place / 2, place % 2))
        }
        Attachment::Floppy(place) => Some(format!("/pci@i0cf8/isa@{PIIX}/fdc@03f0/floppy@{place}")),
        Attachment::Virtio | Attachment::VirtioMmio | Attachment::VirtioCd => {
            let function = slots.iter().find(|slot| slot.name == virtio_name(number))?.pci.as_ref()?;
            Some(format!("/pci@i0cf8/scsi@{:x}/disk@0,0", function.address / 8))
        }
    };
    let drives = (0..).zip(&description.drives);
    let mut paths: Vec<_> =
        drives.filter_map(|(number, drive)| drive.boot_index.zip(path(number, drive.attachment))).collect();
    paths.sort();
    let lines: Vec<_> = paths.into_iter().map(|(_, path)| path).collect();
    (!lines.is_empty()).then(|| ("bootorder".into(), format!("{}\0", lines.join("\n")).into_bytes()))
}
