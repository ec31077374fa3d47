//! Each chip by itself, against what its data sheet says.

mod ac97;
mod acpi_pm;
mod apic;
mod bench;
mod disks;
mod gic;
mod hpet;
mod i8042;
mod network;
mod noise;
mod pci;
mod pic;
mod pit;
mod primecell;
mod rtc;
mod uart;
mod usb;
mod vga;
