//! Synchronous exceptions, as values.

/// Values of ESR_EL1.EC. Those that come in pairs are given for an exception from EL0, and are one more from EL1.
pub(crate) mod class {
    pub const UNKNOWN: u8 = 0x00;
    pub const WAIT: u8 = 0x01;
    pub const FLOAT_ACCESS: u8 = 0x07;
    pub const ILLEGAL_STATE: u8 = 0x0e;
    pub const SVC: u8 = 0x15;
    pub const SYSTEM_ACCESS: u8 = 0x18;
    pub const INSTRUCTION_ABORT: u8 = 0x20;
    pub const PC_ALIGNMENT: u8 = 0x22;
    pub const DATA_ABORT: u8 = 0x24;
    pub const BREAKPOINT: u8 = 0x30;
    pub const SOFTWARE_STEP: u8 = 0x32;
    pub const WATCHPOINT: u8 = 0x34;
    pub const BRK: u8 = 0x3c;
    pub const PAIRED: [u8; 5] = [INSTRUCTION_ABORT, DATA_ABORT, BREAKPOINT, SOFTWARE_STEP, WATCHPOINT];
}

/// An abort's status codes. The first four take the level in their low bits.
pub(crate) mod status {
    pub const ADDRESS_SIZE: u32 = 0x00;
    pub const TRANSLATION: u32 = 0x04;
    pub const ACCESS_FLAG: u32 = 0x08;
    pub const PERMISSION: u32 = 0x0c;
    pub const EXTERNAL: u32 = 0x10;
    pub const ALIGNMENT: u32 = 0x21;
    pub const DEBUG: u32 = 0x22;
    pub const WRITE: u32 = 1 << 6;
}

/// In a syndrome: the instruction was unconditional.
pub(crate) const ALWAYS: u32 = 0x1e << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub class: u8,
    pub syndrome: u32,
    /// What FAR_EL1 gets.
    pub address: Option<u64>,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;

impl Fault {
    pub const UNDEFINED: Fault = Fault::new(class::UNKNOWN, 0);

    pub const fn new(class: u8, syndrome: u32) -> Fault {
        Fault { class, syndrome, address: None }
    }

    pub const fn at(class: u8, syndrome: u32, address: u64) -> Fault {
        Fault { class, syndrome, address: Some(address) }
    }
}

/// An encoding is undefined unless this holds.
#[inline]
pub(crate) fn require(valid: bool) -> Result {
    if valid { Ok(()) } else { Err(Fault::UNDEFINED) }
}
