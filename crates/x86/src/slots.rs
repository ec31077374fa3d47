//! Where the x86 registers live in the engine's register file.

use iced_x86::Register;
use retake_engine::Registers;
use retake_engine::uop::{Reg, VectorReg};

use crate::state::SegmentName;

pub(crate) const fn general(number: usize) -> Reg {
    Reg(Reg::FIRST_FREE + number as u8)
}

pub(crate) const RAX: Reg = general(0);
pub(crate) const RCX: Reg = general(1);
pub(crate) const RDX: Reg = general(2);
pub(crate) const RBX: Reg = general(3);
pub(crate) const RSP: Reg = general(4);
pub(crate) const RBP: Reg = general(5);
pub(crate) const RSI: Reg = general(6);
pub(crate) const RDI: Reg = general(7);

#[rustfmt::skip]
pub(crate) const HOT: &[Reg] = &[
    RAX, RDX, RCX, RSP, RDI, RSI, RBX, RBP, general(8), general(12),
    general(13), general(14), general(15), general(9), general(10), general(11),
];

/// Temporaries besides [`Reg::TEMP`].
pub(crate) const TEMP2: Reg = general(16);
pub(crate) const TEMP3: Reg = general(17);
/// Holds an address that takes several ops to compute.
pub(crate) const ADDRESS: Reg = general(18);
pub(crate) const ADDRESS_END: Reg = general(19);

/// What lowered code needs to know of a segment. An access must start at or above `low` and end at or below its end.
pub(crate) struct SegmentSlots {
    pub base: Reg,
    pub low: Reg,
    pub read_end: Reg,
    pub write_end: Reg,
}

pub(crate) const fn segment(name: SegmentName) -> SegmentSlots {
    let first = 20 + 4 * name as usize;
    SegmentSlots {
        base: general(first),
        low: general(first + 1),
        read_end: general(first + 2),
        write_end: general(first + 3),
    }
}

/// CS's limit plus one.
pub(crate) const CODE_END: Reg = general(44);

/// See `Exec::control_flags`.
pub(crate) const CONTROL_FLAGS: Reg = general(45);
/// 1, or -1 if DF is set.
pub(crate) const DIRECTION: Reg = general(46);
/// Not zero if the board has an interrupt for this processor.
pub(crate) const INTERRUPT_WAITING: Reg = general(47);
/// The engine's step count and the control flags, as the last lowered STI found them.
pub(crate) const STI_STEP: Reg = general(48);
pub(crate) const STI_FLAGS: Reg = general(49);

pub(crate) const fn xmm(number: usize) -> VectorReg {
    VectorReg(number as u8)
}

/// A temporary besides [`VectorReg::TEMP`].
pub(crate) const VECTOR_TEMP2: VectorReg = xmm(16);

/// The slot that holds a general register of any width.
#[inline]
pub(crate) fn of(register: Register) -> Reg {
    general(register.full_register().number())
}

/// AH, CH, DH or BH.
#[inline]
pub(crate) fn is_second_byte(register: Register) -> bool {
    (Register::AH..=Register::BH).contains(&register)
}

#[inline]
pub(crate) fn segment_name(register: Register) -> SegmentName {
    SegmentName::ALL[register.number() % 6]
}

/// For a [`Sieve`](retake_engine::Sieve): a general register, by its encoding.
#[inline]
pub fn live_general(registers: &Registers, number: usize) -> u64 {
    registers[general(number)]
}

#[inline]
pub fn live_segment_base(registers: &Registers, name: SegmentName) -> u64 {
    registers[segment(name).base]
}
