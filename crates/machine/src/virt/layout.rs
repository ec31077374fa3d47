//! The physical address space and the interrupt numbers, which are those of QEMU's board.

use retake_devices::primecell;
use retake_devices::virtio::mmio;

use crate::slot::Placement;

pub const MIB: u64 = 1 << 20;

pub const GIC_DISTRIBUTOR: u64 = 0x0800_0000;
pub const GIC_INTERFACE: u64 = 0x0801_0000;
pub const GIC_LENGTH: u64 = 0x1_0000;
/// The last two are our own.
pub const UARTS: [Placement; 4] =
    [primecell(0x0900_0000, 1), primecell(0x0904_0000, 8), primecell(0x0904_1000, 12), primecell(0x0904_2000, 13)];
pub const RTC: Placement = primecell(0x0901_0000, 2);
pub const GPIO: Placement = primecell(0x0903_0000, 7);
pub const VIRTIO: u64 = 0x0a00_0000;
pub const VIRTIO_TRANSPORTS: u8 = 32;
pub const VIRTIO_END: u64 = VIRTIO + VIRTIO_TRANSPORTS as u64 * mmio::LENGTH;
pub const PCI_MEMORY: u64 = 0x1000_0000;
pub const PCI_PORTS: u64 = 0x3eff_0000;
/// Where QEMU's `highmem=off` has the configuration spaces. A device tree of the user's may name either place.
pub const LOW_ECAM: u64 = 0x3f00_0000;
pub const RAM: u64 = 0x4000_0000;
pub const ECAM: u64 = 0x40_1000_0000;
/// That of one bus.
pub const ECAM_LENGTH: u64 = MIB;

const FIRST_PCI_SPI: u8 = 3;
const FIRST_VIRTIO_SPI: u8 = 16;
/// The PPIs of the secure, physical, virtual and hypervisor's timers. The first and the last do not exist.
pub const TIMER_PPIS: [u8; 4] = [13, 14, 11, 10];

const fn primecell(base: u64, interrupt: u8) -> Placement {
    Placement { base, length: primecell::LENGTH, interrupt }
}

pub fn virtio_transport(number: u8) -> Placement {
    Placement {
        base: VIRTIO + u64::from(number) * mmio::LENGTH,
        length: mmio::LENGTH,
        interrupt: FIRST_VIRTIO_SPI + number,
    }
}

/// The SPI of a PCI device's interrupt pin, which counts from 1.
pub fn pci_spi(device: u8, pin: u8) -> u8 {
    FIRST_PCI_SPI + (device + pin + 3) % 4
}
