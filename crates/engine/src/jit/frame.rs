//! Where things are while generated code runs: the roles of the host's registers, and offsets from the base pointer.
//!
//! RAX and RCX are scratch. RDX is [`Reg::TEMP`], RBP points into [`Hot`], and R15 counts steps. The other ten hold the
//! guest's hottest registers.

use std::mem::offset_of;

use super::asm::{Host, RBP, RBX, RCX, RDI, RDX, RSI, Rm};
use super::float_stack::Image;
use super::residence::Resident;
use crate::core::{Hot, Registers};
use crate::flags::LazyFlags;
use crate::memory::tlb::{Bank, TlbTables};
use crate::uop::{Reg, VectorReg};

pub(super) const BUDGET: Host = Host(15);
const PINNED: [Host; 10] = [RBX, RSI, RDI, Host(8), Host(9), Host(10), Host(11), Host(12), Host(13), Host(14)];

/// RBP points this far in, so that one-byte displacements reach the flags and the first registers.
pub(super) const BIAS: usize = 128;

pub(super) const JUMP_CACHE_SLOTS: usize = 1 << 16;
pub(super) const TRACE_TABLE_SLOTS: usize = 1 << 16;
/// Spreads code pages over the trace table.
pub(super) const TAG_MULTIPLIER: i32 = 0x9e37;

/// A trace's checked entry, in the slot for its code page and offset.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct TraceSlot {
    pub tag: u64,
    pub entry: u64,
}

/// The JIT's part of [`Hot`].
#[repr(C)]
pub(crate) struct Frame {
    /// R15 while Rust runs: the steps that may be taken before the last trace starts.
    pub(super) budget: i64,
    /// The part of the budget that R15 does not hold.
    pub(super) reserve: i64,
    /// RAX while Rust runs: the target of a jump, or the index of a call.
    pub(super) target: u64,
    pub(super) update_pointer: u64,
    pub(super) host_stack: u64,
    pub(super) service: u64,
    pub(super) context: u64,
    pub(super) guest: u64,
    pub(super) resident: Resident,
    /// The host's own MXCSR, while the guest's is resident.
    pub(super) host_float_status: u32,
    /// Counts only while it is resident.
    pub(super) float_stack: Image,
    /// By bank and the low bits of a virtual address, the checked entry that a jump there tries first.
    pub(super) jump_cache: [[u64; JUMP_CACHE_SLOTS]; Bank::COUNT],
    pub(super) trace_table: [TraceSlot; TRACE_TABLE_SLOTS],
}

pub(super) const fn field(offset: usize) -> Rm {
    Rm::at(RBP, offset as i32 - BIAS as i32)
}

/// The entry that RCX numbers, in a table of eight-byte values.
pub(super) const fn entry(table: usize) -> Rm {
    Rm::indexed(RBP, RCX, 3, table as i32 - BIAS as i32)
}

const REGISTERS: usize = offset_of!(Hot, registers);
const FLAGS: usize = REGISTERS + offset_of!(Registers, flags);
const FRAME: usize = offset_of!(Hot, frame);

pub(super) const FLAG_CODES: Rm = field(FLAGS + offset_of!(LazyFlags, source));
pub(super) const COUNTER_CODE: Rm = field(FLAGS + offset_of!(LazyFlags, counter));
pub(super) const CARRY_IS_NEWER: Rm = field(FLAGS + offset_of!(LazyFlags, carry_is_newer));
pub(super) const CARRY_CODE: Rm = field(FLAGS + offset_of!(LazyFlags, carry));
pub(super) const FLAG_VALUES: [Rm; 4] = [
    field(FLAGS + offset_of!(LazyFlags, a)),
    field(FLAGS + offset_of!(LazyFlags, b)),
    field(FLAGS + offset_of!(LazyFlags, counter_value)),
    field(FLAGS + offset_of!(LazyFlags, carry_value)),
];

pub(super) const SAVED_BUDGET: Rm = field(FRAME + offset_of!(Frame, budget));
pub(super) const SAVED_TARGET: Rm = field(FRAME + offset_of!(Frame, target));
pub(super) const UPDATE_POINTER: Rm = field(FRAME + offset_of!(Frame, update_pointer));
pub(super) const HOST_STACK: Rm = field(FRAME + offset_of!(Frame, host_stack));
pub(super) const SERVICE: Rm = field(FRAME + offset_of!(Frame, service));
pub(super) const CONTEXT: Rm = field(FRAME + offset_of!(Frame, context));
pub(super) const GUEST: Rm = field(FRAME + offset_of!(Frame, guest));
pub(super) const RESERVE: Rm = field(FRAME + offset_of!(Frame, reserve));
pub(super) const BUDGET_ENDS_AT: Rm = field(offset_of!(Hot, budget_ends_at));
pub(super) const VECTORS_ARE_RESIDENT: Rm = field(FRAME + offset_of!(Frame, resident.vectors));
pub(super) const FLOAT_IS_RESIDENT: Rm = field(FRAME + offset_of!(Frame, resident.float_status));
pub(super) const STACK_IS_RESIDENT: Rm = field(FRAME + offset_of!(Frame, resident.float_stack));
pub(super) const HOST_FLOAT_STATUS: Rm = field(FRAME + offset_of!(Frame, host_float_status));
pub(super) const FLOAT_STATUS: Rm = field(REGISTERS + offset_of!(Registers, float_status));
pub(super) const TRACE_TABLE: usize = FRAME + offset_of!(Frame, trace_table);

/// A field of the borrowed floating-point stack.
pub(super) const fn float_stack(offset: usize) -> Rm {
    field(FRAME + offset_of!(Frame, float_stack) + offset)
}

pub(super) const fn jump_cache(bank: Bank) -> Rm {
    entry(FRAME + offset_of!(Frame, jump_cache) + bank.index() * JUMP_CACHE_SLOTS * 8)
}

/// The TLB's entries in the slot that RCX numbers.
pub(super) struct TlbEntries {
    pub read: Rm,
    pub write: Rm,
    pub host: Rm,
    pub code: Rm,
}

pub(super) const fn tlb(bank: Bank) -> TlbEntries {
    let tables = offset_of!(Hot, tlb) + bank.index() * size_of::<TlbTables>();
    TlbEntries {
        read: entry(tables + offset_of!(TlbTables, read)),
        write: entry(tables + offset_of!(TlbTables, write)),
        host: entry(tables + offset_of!(TlbTables, host)),
        code: entry(tables + offset_of!(TlbTables, code)),
    }
}

pub(super) const fn group_slot(slot: u8) -> Rm {
    field(offset_of!(Hot, group_pointers) + 8 * slot as usize)
}

/// A register's place in memory.
pub(super) const fn slot(reg: Reg) -> Rm {
    field(REGISTERS + offset_of!(Registers, slots) + 8 * reg.0 as usize)
}

pub(super) const fn vector_slot(reg: VectorReg) -> Rm {
    field(REGISTERS + offset_of!(Registers, vectors) + 16 * (reg.0 as usize % 64))
}

/// Which guest registers live in host registers.
#[derive(Clone)]
pub(super) struct Pins([Option<Host>; 256]);

impl Pins {
    pub fn new(hottest: &[Reg]) -> Self {
        let mut pins = [None; 256];
        for (reg, host) in hottest.iter().zip(PINNED).chain([(&Reg::TEMP, RDX)]) {
            pins[usize::from(reg.0)] = Some(host);
        }
        Pins(pins)
    }

    #[inline]
    pub fn host(&self, reg: Reg) -> Option<Host> {
        self.0[usize::from(reg.0)]
    }

    #[inline]
    pub fn place(&self, reg: Reg) -> Rm {
        self.host(reg).map_or(slot(reg), Rm::Reg)
    }

    /// Gives one register's host register to another.
    pub fn hand_over(&mut self, from: Reg, to: Reg) {
        self.0[usize::from(to.0)] = self.0[usize::from(from.0)].take();
    }

    /// Each pinned register's slot and host register.
    pub fn all(&self) -> impl Iterator<Item = (Rm, Host)> + '_ {
        (0..=u8::MAX).map(Reg).filter_map(|reg| Some((slot(reg), self.host(reg)?)))
    }
}
