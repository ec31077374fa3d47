//! The one door into a machine.

use serde::{Deserialize, Serialize};

use crate::{Medium, Time};

/// Something from outside. Applying one is a step, and one for a device that the machine lacks does nothing else.
///
/// Recordings store these as CBOR under the names here, so variants and fields are added but never renamed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Input {
    /// Bytes for a serial port. Those past [`Machine::serial_room`](crate::Machine::serial_room) are dropped.
    Serial {
        port: u8,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    SerialBreak {
        port: u8,
    },
    /// A key by its scan code in set 1, with 0x80 in place of the 0xE0 prefix (the "qnum" of QEMU and VNC).
    Key {
        code: u8,
        down: bool,
    },
    /// Relative motion, rightwards, downwards and towards the user, and the buttons now held: bit 0 left, 1 right,
    /// 2 middle, 3 and 4 the side buttons.
    Mouse {
        dx: i32,
        dy: i32,
        wheel: i32,
        buttons: u8,
    },
    /// An Ethernet frame without its check sequence. One past [`Machine::frame_room`](crate::Machine::frame_room) is
    /// dropped.
    Frame {
        card: u8,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// Sound to be recorded next: 16-bit little-endian stereo at `rate` hertz. Samples past
    /// [`Machine::microphone_room`](crate::Machine::microphone_room) are dropped.
    Microphone {
        rate: u32,
        #[serde(with = "serde_bytes")]
        samples: Vec<u8>,
    },
    /// The pen of the USB tablet, from 0 to [`TABLET_MAX`](crate::TABLET_MAX) across the screen. The rest is as for
    /// the mouse.
    Tablet {
        x: u16,
        y: u16,
        wheel: i32,
        buttons: u8,
    },
    /// Stirs the generator behind the guest's random numbers. Before the first instruction it also seeds the kernel.
    Entropy {
        #[serde(with = "serde_bytes")]
        seed: [u8; 32],
    },
    /// Sets the real-time clock.
    WallClock {
        unix_seconds: i64,
        nanos: u32,
    },
    /// An idle wait cut short: time advances by `after`, but not past the next timer.
    Wake {
        after: Time,
    },
    /// Changes what a step costs, within [`Machine::STEP_COSTS`](crate::Machine::STEP_COSTS).
    StepCost {
        cost: Time,
    },
    /// Puts a medium into a CD or floppy drive, by its place in the description, or takes it out. Its overlay goes.
    ChangeMedium {
        drive: u8,
        medium: Option<Medium>,
    },
    /// While the stubs are armed, a breakpoint instruction with the magic value in its register raises no exception,
    /// and is an [`Event::Stub`](crate::Event::Stub). This outlasts a reset.
    ArmStubs {
        armed: bool,
    },
    Reset,
    PowerButton,
    Quit,
    /// A debugger's write to a register, by its name in [`Machine::registers`](crate::Machine::registers). A value that
    /// the processor cannot hold changes nothing.
    WriteRegister {
        processor: u32,
        name: String,
        value: u128,
    },
    /// A debugger's write to RAM.
    WriteMemory {
        physical_address: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
}
