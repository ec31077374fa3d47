//! What the firmware is told about the machine, through the CMOS RAM and fw_cfg.

use std::collections::BTreeMap;

use retake_devices::fw_cfg::{self, FwCfg};
use retake_devices::rtc::Rtc;
use retake_devices::uart;
use retake_engine::Core;

use super::Board;
use super::layout::{E820, Layout, MIB};
use super::{acpi, catalog, storage};
use crate::slot::Slot;
use crate::{BootImages, Description, Error, Time};

const KIB: u64 = 1 << 10;
const FIRMWARE_UNIT: u64 = 64 * KIB;
const MAX_FIRMWARE: u64 = 16 * MIB;
const MAX_VGA_FIRMWARE: u64 = 128 * KIB;
const OPTION_ROM_SIGNATURE: [u8; 2] = [0x55, 0xaa];

const CMOS_EQUIPMENT: usize = 0x14;
const CMOS_BASE_MEMORY: usize = 0x15;
const CMOS_EXTENDED_MEMORY: [usize; 2] = [0x17, 0x30];
const CMOS_MEMORY_ABOVE_16_MIB: usize = 0x34;
const CMOS_THIRD_BOOT_DEVICE: usize = 0x38;
const CMOS_FIRST_BOOT_DEVICES: usize = 0x3d;
const CMOS_MEMORY_ABOVE_4_GIB: usize = 0x5b;
const CMOS_OTHER_PROCESSORS: usize = 0x5f;
const EQUIPMENT_FPU_AND_MOUSE: u8 = 0x06;

/// Checks the firmware images, and gives the size of the main one.
pub fn size(images: &BootImages) -> Result<u64, Error> {
    let size = images.firmware.len() as u64;
    let vga = &images.vga_firmware;
    let complaint = if images.kernel.is_empty() && size == 0 {
        "there is nothing to boot: the machine has neither a kernel nor firmware".into()
    } else if images.kernel.is_empty() && !(images.initrd.is_empty() && images.command_line.is_empty()) {
        "an initrd or a kernel command line needs a kernel".into()
    } else if !size.is_multiple_of(FIRMWARE_UNIT) || size > MAX_FIRMWARE {
        format!("the firmware has {size} bytes, but a PC's is a multiple of 64 KiB and at most 16 MiB")
    } else if !vga.is_empty() && (!vga.starts_with(&OPTION_ROM_SIGNATURE) || vga.len() as u64 > MAX_VGA_FIRMWARE) {
        "the VGA firmware is not an option ROM of at most 128 KiB".into()
    } else {
        return Ok(size);
    };
    Err(Error::Firmware(complaint))
}

/// The CMOS codes of the three devices to boot from.
pub fn boot_devices(order: &str) -> Result<[u8; 3], Error> {
    let refusal =
        || Error::Description(format!("the boot order {order:?} is not one to three of the letters a, c, d and n"));
    let mut devices = [0; 3];
    for (index, letter) in order.chars().enumerate() {
        let code = "acdn".find(letter).ok_or_else(refusal)? as u8 + 1;
        *devices.get_mut(index).ok_or_else(refusal)? = code;
    }
    if order.is_empty() { Err(refusal()) } else { Ok(devices) }
}

pub fn fill_cmos(board: &mut Board, core: &mut Core, now: Time, description: &Description, boot_order: &str) {
    let Layout { low, high, .. } = board.platform.layout;
    let word = |value: u64| (value.min(0xffff) as u16).to_le_bytes();
    let [first, second, third] = boot_devices(boot_order).unwrap_or_default();
    board.with(0, core, now, |rtc: &mut Rtc, _| {
        rtc.set_ram(CMOS_EQUIPMENT, &[EQUIPMENT_FPU_AND_MOUSE | storage::equipment(description)]);
        storage::fill_cmos(rtc, description);
        rtc.set_ram(CMOS_BASE_MEMORY, &word(640));
        for index in CMOS_EXTENDED_MEMORY {
            rtc.set_ram(index, &word((low - MIB) / KIB));
        }
        rtc.set_ram(CMOS_MEMORY_ABOVE_16_MIB, &word(low.saturating_sub(16 * MIB) / (64 * KIB)));
        rtc.set_ram(CMOS_MEMORY_ABOVE_4_GIB, &(high / (64 * KIB)).to_le_bytes()[..3]);
        rtc.set_ram(CMOS_FIRST_BOOT_DEVICES, &[second << 4 | first]);
        rtc.set_ram(CMOS_THIRD_BOOT_DEVICE, &[third << 4]);
        rtc.set_ram(CMOS_OTHER_PROCESSORS, &[description.processors as u8 - 1]);
    });
}

pub fn fw_cfg(description: &Description, images: &BootImages, layout: &Layout, slots: &[Slot]) -> FwCfg {
    let processors = (description.processors as u16).to_le_bytes().to_vec();
    let items = BTreeMap::from([
        (fw_cfg::RAM_SIZE, (layout.low + layout.high).to_le_bytes().to_vec()),
        (fw_cfg::NB_CPUS, processors.clone()),
        (fw_cfg::MAX_CPUS, processors),
        (fw_cfg::BOOT_MENU, vec![description.boot_menu.into(), 0]),
    ]);
    let e820 = [E820::Ram.entry(0, layout.low), layout.high_e820().unwrap_or_default()].concat();
    let mut files = vec![("etc/e820".to_string(), e820)];
    files.extend(acpi::Tables::new(description, layout, slots).firmware_files());
    files.extend(storage::boot_order(description, slots));
    if description.firmware_console && description.serial_ports > 0 {
        files.push(("etc/sercon-port".into(), uart::PC_PORTS[0].0.to_le_bytes().to_vec()));
    }
    if let Some(vga) = catalog::vga(slots).filter(|_| !images.vga_firmware.is_empty()) {
        // The firmware takes a file of this name in place of the card's own ROM.
        let name = format!("pci{:04x},{:04x}.rom", vga.identity.vendor, vga.identity.device);
        files.push((name, images.vga_firmware.clone()));
    }
    FwCfg::new(items, files)
}
