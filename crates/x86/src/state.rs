//! One processor's architectural state.

use serde::{Deserialize, Serialize};

use crate::model::Model;
pub use crate::x87::X87;

pub mod rflags {
    pub const CF: u32 = 1 << 0;
    pub const ALWAYS_SET: u32 = 1 << 1;
    pub const PF: u32 = 1 << 2;
    pub const AF: u32 = 1 << 4;
    pub const ZF: u32 = 1 << 6;
    pub const SF: u32 = 1 << 7;
    pub const TF: u32 = 1 << 8;
    pub const IF: u32 = 1 << 9;
    pub const DF: u32 = 1 << 10;
    pub const OF: u32 = 1 << 11;
    pub const IOPL: u32 = 3 << 12;
    pub const NT: u32 = 1 << 14;
    pub const RF: u32 = 1 << 16;
    pub const VM: u32 = 1 << 17;
    pub const AC: u32 = 1 << 18;
    pub const VIF: u32 = 1 << 19;
    pub const VIP: u32 = 1 << 20;
    pub const ID: u32 = 1 << 21;
    pub const ARITHMETIC: u32 = CF | PF | AF | ZF | SF | OF;
}

pub mod cr0 {
    pub const PE: u64 = 1 << 0;
    pub const MP: u64 = 1 << 1;
    pub const EM: u64 = 1 << 2;
    pub const TS: u64 = 1 << 3;
    pub const ET: u64 = 1 << 4;
    pub const NE: u64 = 1 << 5;
    pub const WP: u64 = 1 << 16;
    pub const AM: u64 = 1 << 18;
    pub const NW: u64 = 1 << 29;
    pub const CD: u64 = 1 << 30;
    pub const PG: u64 = 1 << 31;
}

pub mod cr4 {
    pub const TSD: u64 = 1 << 2;
    pub const DE: u64 = 1 << 3;
    pub const PSE: u64 = 1 << 4;
    pub const PAE: u64 = 1 << 5;
    pub const MCE: u64 = 1 << 6;
    pub const PGE: u64 = 1 << 7;
    pub const PCE: u64 = 1 << 8;
    pub const OSFXSR: u64 = 1 << 9;
    pub const OSXMMEXCPT: u64 = 1 << 10;
}

pub mod efer {
    pub const SCE: u64 = 1 << 0;
    pub const LME: u64 = 1 << 8;
    pub const LMA: u64 = 1 << 10;
    pub const NXE: u64 = 1 << 11;
}

/// Bits 40 to 55 of a descriptor, with the limit's bits zero.
pub mod attributes {
    pub const ACCESSED: u16 = 1 << 0;
    /// Of a data segment: writable. Of a code segment: readable.
    pub const READ_WRITE: u16 = 1 << 1;
    /// Of a data segment: expand-down. Of a code segment: conforming.
    pub const DOWN_CONFORMING: u16 = 1 << 2;
    pub const CODE: u16 = 1 << 3;
    /// S: a code or data segment, and not a system one.
    pub const NOT_SYSTEM: u16 = 1 << 4;
    pub const DPL: u16 = 3 << 5;
    /// Clear in a register that was loaded with a null selector.
    pub const PRESENT: u16 = 1 << 7;
    pub const LONG: u16 = 1 << 13;
    /// D/B.
    pub const BIG: u16 = 1 << 14;
    pub const GRANULARITY: u16 = 1 << 15;
}

/// The segment registers, in the order of their encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SegmentName {
    Es,
    Cs,
    Ss,
    Ds,
    Fs,
    Gs,
}

impl SegmentName {
    pub const ALL: [SegmentName; 6] = [Self::Es, Self::Cs, Self::Ss, Self::Ds, Self::Fs, Self::Gs];
}

/// A segment register, with its hidden part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub selector: u16,
    pub base: u64,
    /// In bytes.
    pub limit: u32,
    pub attributes: u16,
}

impl Segment {
    #[inline]
    pub fn has(&self, attribute: u16) -> bool {
        self.attributes & attribute != 0
    }
}

/// GDTR or IDTR.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableRegister {
    pub base: u64,
    pub limit: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpu {
    pub registers: Registers,
    pub system: System,
    pub x87: X87,
}

/// The part of the state that lives in the engine while the processor runs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registers {
    /// In the order of their encoding: RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8 to R15.
    pub general: [u64; 16],
    pub rip: u64,
    pub rflags: u32,
    pub xmm: [u128; 16],
    pub mxcsr: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct System {
    pub model: Model,
    /// By [`SegmentName`].
    pub segments: [Segment; 6],
    pub ldtr: Segment,
    pub tr: Segment,
    pub gdtr: TableRegister,
    pub idtr: TableRegister,
    pub cpl: u8,
    pub cr0: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub efer: u64,
}

impl System {
    #[inline]
    pub fn segment(&self, name: SegmentName) -> &Segment {
        &self.segments[name as usize]
    }

    /// Whether the processor runs 64-bit code.
    #[inline]
    pub fn is_64_bit(&self) -> bool {
        self.efer & efer::LMA != 0 && self.segment(SegmentName::Cs).has(attributes::LONG)
    }
}
