//! The chips of our boards. Each is a plain state struct that knows nothing of the processor or the host.
//!
//! Most are a [`Device`], which a board plugs in. The interrupt controllers are wired by the board itself.

pub mod acpi_pm;
pub mod calendar;
pub mod chipset;
mod device;
pub mod disk;
pub mod floppy;
pub mod fw_cfg;
pub mod gic;
pub mod hpet;
pub mod i8042;
pub mod ide;
pub mod io_apic;
mod little_endian;
pub mod local_apic;
pub mod network;
mod output;
pub mod pci;
pub mod pic;
pub mod pit;
pub mod primecell;
mod ps2_keyboard;
mod ps2_mouse;
pub mod rtc;
mod serial_line;
pub mod sound;
mod time;
pub mod uart;
pub mod usb;
pub mod vga;
pub mod virtio;

pub use device::{Address, Context, Device, Signal, Space, Window, all_ones, require};
pub use output::Output;
pub use time::{Frequency, Time};
