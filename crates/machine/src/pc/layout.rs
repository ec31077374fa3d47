//! The physical address space.
//!
//! The machine's pages are RAM, then the firmware, then each device's own memory. RAM that does not fit below the PCI
//! hole continues at 4 GiB.

use retake_devices::chipset::HostBridge;
use retake_devices::pci::ConfigSpace;
use retake_engine::Region;

pub const MIB: u64 = 1 << 20;
pub const FOUR_GIB: u64 = 1 << 32;
pub const VGA_WINDOW: u64 = 0xa_0000;
pub const OPTION_ROMS: u64 = 0xc_0000;
/// From here to 1 MiB, the end of the firmware shows wherever shadow RAM is off.
pub const BIOS_AREA: u64 = 0xe_0000;
/// Where PCI memory ends, and the chipset's own registers start.
pub const PCI_HOLE_END: u64 = 0xfec0_0000;

const PCI_HOLE_OF_LARGE_MACHINES: u64 = 3 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The bytes of RAM below and above 4 GiB.
    pub low: u64,
    pub high: u64,
    pub firmware: u64,
}

#[derive(Clone, Copy)]
pub enum E820 {
    Ram = 1,
    Reserved = 2,
}

impl E820 {
    pub fn entry(self, start: u64, length: u64) -> Vec<u8> {
        [&start.to_le_bytes()[..], &length.to_le_bytes(), &(self as u32).to_le_bytes()].concat()
    }
}

impl Layout {
    pub fn new(memory_mib: u32, firmware: u64) -> Layout {
        let ram = u64::from(memory_mib) * MIB;
        let low = ram.min(PCI_HOLE_OF_LARGE_MACHINES);
        Layout { low, high: ram - low, firmware }
    }

    pub fn firmware_offset(&self) -> usize {
        (self.low + self.high) as usize
    }

    pub fn device_memory_offset(&self) -> usize {
        self.firmware_offset() + self.firmware as usize
    }

    /// The regions that never move, the busiest first.
    pub fn fixed_regions(&self) -> Vec<Region> {
        let region =
            |start, length, offset: u64, writable| Region { start, length, ram_offset: offset as usize, writable };
        let regions = [
            region(MIB, self.low - MIB, MIB, true),
            region(FOUR_GIB, self.high, self.low, true),
            region(0, VGA_WINDOW, 0, true),
            region(FOUR_GIB - self.firmware, self.firmware, self.low + self.high, false),
        ];
        regions.into_iter().filter(|region| region.length != 0).collect()
    }

    /// Where the firmware that shows at an address below 1 MiB lies among the pages.
    pub fn firmware_alias(&self, address: u64) -> Option<usize> {
        let from_end = MIB - address;
        (address >= BIOS_AREA && from_end <= self.firmware).then(|| self.device_memory_offset() - from_end as usize)
    }

    /// The e820 entry of the RAM above 4 GiB, if there is any.
    pub fn high_e820(&self) -> Option<Vec<u8>> {
        (self.high != 0).then(|| E820::Ram.entry(FOUR_GIB, self.high))
    }
}

/// Where RAM and the firmware appear.
pub fn memory_map(layout: &Layout, host_bridge: &ConfigSpace) -> Vec<Region> {
    let mut regions = layout.fixed_regions();
    for shadow in HostBridge::shadows(host_bridge) {
        let offset = if shadow.reads_ram { Some(shadow.base as usize) } else { layout.firmware_alias(shadow.base) };
        let Some(ram_offset) = offset else { continue };
        let writable = shadow.reads_ram && shadow.writes_ram;
        let continues = |last: &Region| {
            (last.start + last.length, last.ram_offset + last.length as usize, last.writable)
                == (shadow.base, ram_offset, writable)
        };
        match regions.last_mut() {
            Some(last) if continues(last) => last.length += shadow.length,
            _ => regions.push(Region { start: shadow.base, length: shadow.length, ram_offset, writable }),
        }
    }
    regions
}
