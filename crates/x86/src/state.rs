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
    pub const DEFINED: u32 = ARITHMETIC | TF | IF | DF | IOPL | NT | RF | VM | AC | VIF | VIP | ID;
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
    pub const DEFINED: u64 = PE | MP | EM | TS | ET | NE | WP | AM | NW | CD | PG;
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
    pub const SMEP: u64 = 1 << 20;
}

pub mod dr6 {
    /// B0 to B3.
    pub const HITS: u32 = 0xf;
    pub const BD: u32 = 1 << 13;
    pub const BS: u32 = 1 << 14;
    pub const BT: u32 = 1 << 15;
    pub const DEFINED: u32 = HITS | BD | BS | BT;
    pub const ALWAYS_SET: u32 = 0xffff_0ff0;
}

pub mod dr7 {
    /// L0 to L3 and G0 to G3.
    pub const ENABLES: u32 = 0xff;
    /// L0 to L3 and LE.
    pub const LOCAL_ENABLES: u32 = 0x155;
    pub const ALWAYS_SET: u32 = 1 << 10;
    pub const GD: u32 = 1 << 13;
    pub const DEFINED: u32 = 0xffff_23ff;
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
    /// The type, with S.
    pub const KIND: u16 = 0x1f;
    pub const WRITABLE_DATA: u16 = PRESENT | NOT_SYSTEM | READ_WRITE | ACCESSED;
    pub const READABLE_CODE: u16 = WRITABLE_DATA | CODE;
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

    #[inline]
    pub fn dpl(&self) -> u8 {
        (self.attributes >> 5 & 3) as u8
    }

    /// A segment of 4 GiB at zero, whose privilege is the selector's.
    #[inline]
    pub(crate) fn flat(selector: u16, kind: u16) -> Segment {
        Segment { selector, base: 0, limit: u32::MAX, attributes: kind | attributes::GRANULARITY | (selector & 3) << 5 }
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
    pub debug: DebugRegisters,
    pub msrs: Msrs,
    /// The initial APIC ID. Processor 0 is the bootstrap processor.
    pub apic_id: u8,
    /// How many processors the machine has.
    pub processors: u8,
    /// How many packages they are in, and how many threads a core has. Zero stands for one.
    #[serde(default)]
    pub sockets: u8,
    #[serde(default)]
    pub threads: u8,
    pub activity: Activity,
    pub shadow: Shadow,
    pub nmi_pending: bool,
    /// From the delivery of an NMI to the next IRET.
    pub nmi_blocked: bool,
    /// A20M#: bit 20 of physical addresses is forced to zero.
    pub a20_masked: bool,
    /// The last step was an iteration of the REP instruction that the next step continues.
    pub rep_in_progress: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    #[default]
    Running,
    Halted,
    WaitingForStartUp,
    /// After a triple fault, until INIT or a reset.
    Shutdown,
}

/// What the last instruction holds off until the next one is done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shadow {
    #[default]
    None,
    /// Interrupts.
    Sti,
    /// Interrupts and debug exceptions.
    MovSs,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DebugRegisters {
    /// DR0 to DR3.
    pub addresses: [u64; 4],
    pub dr6: u32,
    pub dr7: u32,
    /// The causes, as bits of DR6, of a debug trap that follows the current instruction.
    pub pending: u32,
}

/// The model-specific registers that are kept nowhere else.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Msrs {
    pub star: u64,
    pub lstar: u64,
    pub cstar: u64,
    pub fmask: u64,
    pub kernel_gs_base: u64,
    pub sysenter_cs: u64,
    pub sysenter_esp: u64,
    pub sysenter_eip: u64,
    /// What the time-stamp counter is ahead of the board's.
    pub tsc_offset: u64,
    pub tsc_aux: u64,
    pub pat: u64,
    pub mtrr_default_type: u64,
    pub mtrr_fixed: [u64; 11],
    /// Eight pairs of base and mask.
    pub mtrr_variable: [u64; 16],
    pub mcg_status: u64,
    pub mcg_control: u64,
    pub mc_control: [u64; 4],
    /// Intel's IA32_MISC_ENABLE.
    pub misc_enable: u64,
    /// AMD's HWCR.
    pub hardware_configuration: u64,
}

impl System {
    #[inline]
    pub fn segment(&self, name: SegmentName) -> &Segment {
        &self.segments[name as usize]
    }

    /// Whether long mode is active, for 64-bit code or in compatibility mode.
    #[inline]
    pub fn is_long_mode(&self) -> bool {
        self.efer & efer::LMA != 0
    }

    /// Whether the processor runs 64-bit code.
    #[inline]
    pub fn is_64_bit(&self) -> bool {
        self.is_long_mode() && self.segment(SegmentName::Cs).has(attributes::LONG)
    }
}
