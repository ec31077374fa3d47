//! Each chip by itself, against what its data sheet says.

mod acpi_pm;
mod apic;
mod bench;
mod hpet;
mod i8042;
mod pci;
mod pic;
mod pit;
mod rtc;
mod uart;
