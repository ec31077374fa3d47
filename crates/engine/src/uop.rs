//! Micro-ops: what a front end lowers its instructions to, and what the interpreter and the JIT both consume.
//!
//! Two rules bind a front end. An instruction changes no guest-visible register before its last op that can fault, so
//! that a fault leaves it undone. And a write of one or two bytes keeps the rest of the register, while a write of four
//! clears it.

use crate::flags::{Condition, Flags};
use crate::float_stack::StackOp;
use crate::guest::{Mode, Privilege};
use crate::vector::VectorOp;

/// A 64-bit slot of the register file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reg(pub u8);

impl Reg {
    /// Always zero. No op may write it.
    pub const ZERO: Reg = Reg(0);
    /// The virtual address of the page in which the running block starts. Blocks hold no absolute address.
    pub const PAGE: Reg = Reg(1);
    /// The fastest temporary. Its value does not outlive an instruction, a wide multiply or any divide.
    pub const TEMP: Reg = Reg(2);
    /// Slots from here on are the front end's. The lower ones have shorter encodings.
    pub const FIRST_FREE: u8 = 3;
}

/// A 128-bit slot of the vector register file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VectorReg(pub u8);

impl VectorReg {
    /// The fastest temporary. Of the other slots, the lowest are the fastest.
    pub const TEMP: VectorReg = VectorReg(63);
}

/// The width of an integer operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Size {
    B1,
    B2,
    B4,
    B8,
}

impl Size {
    pub const ALL: [Size; 4] = [Size::B1, Size::B2, Size::B4, Size::B8];

    pub const fn from_bytes(bytes: usize) -> Option<Size> {
        match bytes {
            1 => Some(Size::B1),
            2 => Some(Size::B2),
            4 => Some(Size::B4),
            8 => Some(Size::B8),
            _ => None,
        }
    }

    #[inline]
    pub const fn bytes(self) -> usize {
        1 << self as usize
    }

    #[inline]
    pub const fn bits(self) -> u32 {
        8 << self as u32
    }

    #[inline]
    pub const fn mask(self) -> u64 {
        u64::MAX >> (64 - self.bits())
    }

    #[inline]
    pub const fn sign_extend(self, value: u64) -> i64 {
        ((value << (64 - self.bits())) as i64) >> (64 - self.bits())
    }

    #[inline]
    pub const fn is_negative(self, value: u64) -> bool {
        value >> (self.bits() - 1) & 1 != 0
    }

    /// What a register that held `old` holds after a write of this size.
    #[inline]
    pub const fn merge(self, old: u64, value: u64) -> u64 {
        let kept = if (self as u8) < Size::B4 as u8 { old & !self.mask() } else { 0 };
        kept | (value & self.mask())
    }
}

/// A register, or a sign-extended constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Reg(Reg),
    Imm(i32),
}

impl From<Reg> for Operand {
    fn from(reg: Reg) -> Self {
        Operand::Reg(reg)
    }
}

/// `base + (index << scale) + displacement`, cut to `width`. Absent registers are [`Reg::ZERO`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub base: Reg,
    pub index: Reg,
    /// At most 3.
    pub scale: u8,
    pub width: Size,
    pub displacement: i32,
    /// The access has user privilege, whatever the mode's. Only for [`Op::Load`] and [`Op::Store`].
    pub as_user: bool,
}

impl Address {
    pub const fn at(base: Reg, displacement: i32, width: Size) -> Self {
        Address { base, index: Reg::ZERO, scale: 0, width, displacement, as_user: false }
    }

    pub const fn indexed(base: Reg, index: Reg, scale: u8, displacement: i32, width: Size) -> Self {
        Address { index, scale, ..Address::at(base, displacement, width) }
    }

    #[inline(always)]
    pub(crate) fn privilege(&self, mode: Mode) -> Privilege {
        if self.as_user { Privilege::User } else { mode.privilege }
    }
}

/// Shifts and rotates take their count modulo 32 (64 for eight bytes), and a count of zero leaves the flags alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AluOp {
    Add,
    Sub,
    And,
    Or,
    Xor,
    /// Always sets the flags.
    AddWithCarry,
    /// Always sets the flags.
    SubWithBorrow,
    /// Signed, at least two bytes wide. Carry and overflow tell that the product did not fit; other flags are cleared.
    Mul,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    /// Changes only carry and overflow.
    RotateLeft,
    /// Changes only carry and overflow.
    RotateRight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnaryOp {
    /// Sets the flags as a subtraction from zero.
    Negate,
    Not,
    /// Sets every flag but carry.
    Increment,
    /// Sets every flag but carry.
    Decrement,
    /// Four or eight bytes.
    SwapBytes,
}

/// What a jump is for, which only steers the host's branch prediction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JumpKind {
    Plain,
    Call,
    Return,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub enum Op {
    Nop,
    Const { dst: Reg, value: u64 },
    Move { dst: Reg, src: Operand, size: Size },
    Extend { dst: Reg, src: Reg, from: Size, signed: bool, size: Size },
    /// Replaces bits 8 to 15 of `dst` by the low byte of `src`.
    SetSecondByte { dst: Reg, src: Reg },
    LoadAddress { dst: Reg, address: Address, size: Size },
    Load { dst: Reg, address: Address, from: Size, signed: bool, size: Size },
    Store { address: Address, src: Operand, size: Size },
    /// A zero-extending load that faults wherever a store would. [`Op::StoreBack`] must follow in the instruction.
    LoadForUpdate { dst: Reg, address: Address, size: Size },
    /// Stores to the place of the last [`Op::LoadForUpdate`], and so cannot fault.
    StoreBack { src: Reg, size: Size },
    Alu { op: AluOp, size: Size, dst: Reg, a: Reg, b: Operand, set_flags: bool },
    Unary { op: UnaryOp, size: Size, dst: Reg },
    /// Shifts four or eight bytes by `count`, which is neither zero nor the whole width, taking the new bits from
    /// `fill`. Sets the flags as a shift does, but overflow if the sign changed.
    DoubleShift { left: bool, size: Size, dst: Reg, fill: Reg, count: u8 },
    /// Sets the flags of `a - b`.
    Compare { size: Size, a: Reg, b: Operand },
    /// Sets the flags of `a & b`.
    Test { size: Size, a: Reg, b: Operand },
    /// Copies a bit (numbered modulo the size) to carry, and clears overflow.
    TestBit { size: Size, a: Reg, bit: Operand },
    /// Finds the lowest or highest set bit, and sets the flags as a test of `src`. With none, `dst` stays whole.
    FindBit { highest: bool, size: Size, dst: Reg, src: Reg },
    /// `high:low = low * by`, four or eight bytes each, with the flags of [`AluOp::Mul`].
    WideMul { signed: bool, size: Size, low: Reg, high: Reg, by: Reg, set_flags: bool },
    /// Divides `high:low`, leaving the quotient in `low` and the remainder in `high`, or raises a divide trap.
    Divide { signed: bool, size: Size, low: Reg, high: Reg, by: Reg },
    /// `a / b` in four or eight bytes. Dividing by zero gives zero, and an overflow wraps.
    Quotient { signed: bool, size: Size, dst: Reg, a: Reg, b: Reg },
    /// Four or eight bytes. Leaves the flags alone.
    CountLeadingZeros { size: Size, dst: Reg, src: Reg },
    /// Replaces the flags if the low byte of `test` is zero. Clears parity and half-carry either way.
    ReplaceFlagsIfZero { test: Reg, flags: Flags },
    /// Gives [`Flags::bits`].
    ReadFlags { dst: Reg },
    /// Takes the flags from such bits. All others must be clear.
    WriteFlags { src: Reg },
    /// Gives [`crate::Core::steps`].
    ReadSteps { dst: Reg },
    /// Writes one byte: 1 or 0.
    SetIf { condition: Condition, dst: Reg },
    /// Writes `src`, or else `dst`'s own value, to `dst`.
    MoveIf { condition: Condition, size: Size, dst: Reg, src: Reg },
    /// Raises the front end's trap `code` if `a < b`, unsigned. Leaves the flags alone.
    TrapIfBelow { a: Reg, b: Reg, code: u8 },
    /// Loads 4, 8 or 16 bytes and clears the rest of `dst`. With `aligned`, an odd address raises an alignment trap.
    VectorLoad { dst: VectorReg, address: Address, bytes: u8, aligned: bool },
    VectorStore { address: Address, src: VectorReg, bytes: u8, aligned: bool },
    Vector(VectorOp),
    /// Means what [`crate::Guest::run_stack_op`] does. It needs the consent of [`crate::BlockBuilder::host_agrees`], and
    /// is the last op of its instruction.
    FloatStack { op: StackOp, address: Address },
    /// Runs an instruction that the front end implements in Rust. It is the last op of its instruction.
    Call { index: u32 },
    /// Such a call, in place of the rest of the instruction, if `test` is not zero. That should be rare.
    CallIfSet { test: Reg, index: u32 },
    /// Passes [`Reg::TEMP`] through the front end's [`crate::Function`] of this number.
    Function { number: u16, argument: u32 },
    /// Continues at this offset from [`Reg::PAGE`]. Like all jumps, it is the last op of its block.
    Jump { offset: i32, kind: JumpKind },
    Branch { condition: Condition, offset: i32 },
    /// Branches on whether a register, or one bit of it, is zero. Leaves the flags alone.
    BranchOnBits { a: Reg, size: Size, bit: Option<u8>, if_zero: bool, offset: i32 },
    JumpTo { target: Reg, kind: JumpKind },
}

impl Op {
    pub(crate) fn is_jump(&self) -> bool {
        matches!(self, Op::Jump { .. } | Op::Branch { .. } | Op::BranchOnBits { .. } | Op::JumpTo { .. })
    }
}

/// An op in its block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Uop {
    pub op: Op,
    /// The instruction's length in bytes if this is its last op, and otherwise zero.
    pub ends: u8,
}
