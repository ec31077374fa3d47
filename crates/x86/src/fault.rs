//! Exceptions, as values.

pub(crate) mod vector {
    pub const DIVIDE_ERROR: u8 = 0;
    pub const DEBUG: u8 = 1;
    pub const NMI: u8 = 2;
    pub const BREAKPOINT: u8 = 3;
    pub const OVERFLOW: u8 = 4;
    pub const BOUND_RANGE: u8 = 5;
    pub const INVALID_OPCODE: u8 = 6;
    pub const DEVICE_NOT_AVAILABLE: u8 = 7;
    pub const DOUBLE_FAULT: u8 = 8;
    pub const INVALID_TSS: u8 = 10;
    pub const NOT_PRESENT: u8 = 11;
    pub const STACK_FAULT: u8 = 12;
    pub const GENERAL_PROTECTION: u8 = 13;
    pub const PAGE_FAULT: u8 = 14;
    pub const X87_ERROR: u8 = 16;
    pub const ALIGNMENT_CHECK: u8 = 17;
    pub const SIMD_ERROR: u8 = 19;
}

/// An exception that an instruction raises in place of completing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub vector: u8,
    pub error_code: Option<u32>,
    /// For a page fault, what CR2 gets on delivery. For #GP, the address if it was not canonical.
    pub address: u64,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;

impl Fault {
    pub const DE: Fault = Fault::new(vector::DIVIDE_ERROR);
    pub const DB: Fault = Fault::new(vector::DEBUG);
    pub const DF: Fault = Fault::with_code(vector::DOUBLE_FAULT, 0);
    pub const BR: Fault = Fault::new(vector::BOUND_RANGE);
    pub const UD: Fault = Fault::new(vector::INVALID_OPCODE);
    pub const NM: Fault = Fault::new(vector::DEVICE_NOT_AVAILABLE);
    pub const SS0: Fault = Fault::with_code(vector::STACK_FAULT, 0);
    pub const GP0: Fault = Fault::with_code(vector::GENERAL_PROTECTION, 0);
    pub const MF: Fault = Fault::new(vector::X87_ERROR);
    pub const AC: Fault = Fault::with_code(vector::ALIGNMENT_CHECK, 0);
    pub const XM: Fault = Fault::new(vector::SIMD_ERROR);

    pub const fn new(vector: u8) -> Fault {
        Fault { vector, error_code: None, address: 0 }
    }

    pub const fn with_code(vector: u8, error_code: u32) -> Fault {
        Fault { vector, error_code: Some(error_code), address: 0 }
    }

    /// A fault whose error code names a selector.
    pub const fn with_selector(vector: u8, selector: u16) -> Fault {
        Fault::with_code(vector, selector as u32 & !3)
    }

    pub const fn gp(selector: u16) -> Fault {
        Fault::with_selector(vector::GENERAL_PROTECTION, selector)
    }

    /// Raises this fault unless the condition holds.
    #[inline]
    pub fn unless(self, condition: bool) -> Result {
        if condition { Ok(()) } else { Err(self) }
    }
}
