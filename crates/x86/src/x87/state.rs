//! The x87's registers, which MMX shares.

use retake_engine::float_stack::FloatStack;
use retake_softfloat::{Env, F80, Flags, NanRule, Precision, Rounding};
use serde::{Deserialize, Serialize};

/// Bits of the status word, above the six exception flags.
pub(super) mod status {
    pub const STACK_FAULT: u16 = 1 << 6;
    pub const ERROR_SUMMARY: u16 = 1 << 7;
    pub const C0: u16 = 1 << 8;
    pub const C1: u16 = 1 << 9;
    pub const C2: u16 = 1 << 10;
    pub const TOP_SHIFT: u32 = 11;
    pub const TOP: u16 = 7 << TOP_SHIFT;
    pub const C3: u16 = 1 << 14;
    pub const BUSY: u16 = 1 << 15;
    pub const CONDITION: u16 = C0 | C1 | C2 | C3;
}

/// Bits of the control word, above the six exception masks.
mod control {
    pub const ALWAYS_SET: u16 = 1 << 6;
    pub const PRECISION_SHIFT: u32 = 8;
    pub const ROUNDING_SHIFT: u32 = 10;
    pub const WRITABLE: u16 = 0x1f3f;
    pub const AFTER_FNINIT: u16 = 0x037f;
}

/// The low three bits of an instruction's first byte, then its ModR/M byte.
pub(super) const OPCODE_MASK: u16 = 0x7ff;

/// Where the last instruction, or its operand, was.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    pub selector: u16,
    pub offset: u64,
}

/// The state of the floating-point unit. Any values in its fields are safe to run on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct X87 {
    /// The low 64 bits of the physical registers R0 to R7, which are also MM0 to MM7.
    significands: [u64; 8],
    sign_exponents: [u16; 8],
    control: u16,
    /// Without the error summary and busy bits, which follow from the flags and the masks.
    pub(super) status: u16,
    /// One bit for each physical register that is not empty.
    pub(super) occupied: u8,
    pub last_opcode: u16,
    pub last_instruction: Pointer,
    pub last_operand: Pointer,
}

/// The state at power-on, which is not the one that FNINIT leaves.
impl Default for X87 {
    fn default() -> Self {
        Self {
            significands: [0; 8],
            sign_exponents: [0; 8],
            control: control::ALWAYS_SET,
            status: 0,
            occupied: u8::MAX,
            last_opcode: 0,
            last_instruction: Pointer::default(),
            last_operand: Pointer::default(),
        }
    }
}

impl X87 {
    /// FNINIT. The registers are marked empty but keep their bits.
    pub fn initialise(&mut self) {
        let Self { significands, sign_exponents, .. } = *self;
        *self = Self { significands, sign_exponents, control: control::AFTER_FNINIT, occupied: 0, ..Self::default() };
    }

    /// Whether an unmasked exception waits for the next x87 or MMX instruction to raise #MF.
    pub fn exception_pending(&self) -> bool {
        Flags::from_bits(self.status as u8).intersects(self.unmasked())
    }

    /// Whether every exception is masked, and the precision is not the reserved one.
    #[inline]
    pub(crate) fn is_quiet(&self) -> bool {
        self.unmasked().is_empty() && self.control >> control::PRECISION_SHIFT & 3 != 1
    }

    pub(crate) fn stack(&self) -> FloatStack {
        let registers = std::array::from_fn(|i| self.st(i as u8));
        FloatStack { control: self.control, status: self.status, occupied: self.occupied, registers }
    }

    pub(crate) fn set_stack(&mut self, stack: &FloatStack) {
        (self.control, self.status, self.occupied) = (stack.control, stack.status, stack.occupied);
        (0..8).zip(stack.registers).for_each(|(i, value)| self.set_st(i, value));
    }

    /// FNCLEX.
    pub(super) fn clear_exceptions(&mut self) {
        self.status &= status::CONDITION | status::TOP;
    }

    pub(super) fn mask_exceptions(&mut self) {
        self.control |= u16::from(Flags::ALL.bits());
    }

    pub fn control_word(&self) -> u16 {
        self.control
    }

    pub fn set_control_word(&mut self, value: u16) {
        self.control = value & control::WRITABLE | control::ALWAYS_SET;
    }

    pub fn status_word(&self) -> u16 {
        self.status | if self.exception_pending() { status::ERROR_SUMMARY | status::BUSY } else { 0 }
    }

    pub fn set_status_word(&mut self, value: u16) {
        self.status = value & !(status::ERROR_SUMMARY | status::BUSY);
    }

    /// The bits of ST(i), whether or not it is empty.
    pub fn st(&self, i: u8) -> F80 {
        self.register(self.physical(i))
    }

    /// Replaces the bits of ST(i) and leaves its tag alone.
    pub fn set_st(&mut self, i: u8, value: F80) {
        let index = self.physical(i);
        self.significands[index] = value.significand;
        self.sign_exponents[index] = value.sign_exponent;
    }

    pub fn mmx(&self, index: usize) -> u64 {
        self.significands[index % 8]
    }

    pub fn set_mmx(&mut self, index: usize, value: u64) {
        self.significands[index % 8] = value;
        self.sign_exponents[index % 8] = u16::MAX;
    }

    /// What every MMX instruction but EMMS does to the stack. Call it once nothing can fault any more.
    pub fn enter_mmx(&mut self) {
        self.status &= !status::TOP;
        self.occupied = u8::MAX;
    }

    /// EMMS.
    pub(super) fn leave_mmx(&mut self) {
        self.status &= !status::TOP;
        self.occupied = 0;
    }

    pub(super) fn register(&self, index: usize) -> F80 {
        F80 { significand: self.significands[index], sign_exponent: self.sign_exponents[index] }
    }

    fn physical(&self, i: u8) -> usize {
        (usize::from(self.status >> status::TOP_SHIFT) + usize::from(i)) % 8
    }

    pub(super) fn is_empty(&self, i: u8) -> bool {
        self.occupied >> self.physical(i) & 1 == 0
    }

    /// Stores to ST(i) and marks it as in use.
    pub(super) fn fill(&mut self, i: u8, value: F80) {
        self.set_st(i, value);
        self.occupied |= 1 << self.physical(i);
    }

    pub(super) fn free(&mut self, i: u8) {
        self.occupied &= !(1 << self.physical(i));
    }

    /// Makes ST(i) the top of the stack.
    pub(super) fn rotate(&mut self, i: u8) {
        self.status = self.status & !status::TOP | (self.physical(i) as u16) << status::TOP_SHIFT;
    }

    pub(super) fn push(&mut self, value: F80) {
        self.rotate(7);
        self.fill(0, value);
    }

    pub(super) fn pop(&mut self, count: u8) {
        for _ in 0..count {
            self.free(0);
            self.rotate(1);
        }
    }

    /// Sets the status bits in `mask` to those of `bits`.
    pub(super) fn set_condition(&mut self, mask: u16, bits: u16) {
        self.status = self.status & !mask | bits;
    }

    fn unmasked(&self) -> Flags {
        !Flags::from_bits(self.control as u8)
    }

    /// The modes that the control word selects, with no flags raised.
    pub(super) fn env(&self) -> Env {
        let precision = match self.control >> control::PRECISION_SHIFT & 3 {
            0 => Precision::Single,
            2 => Precision::Double,
            _ => Precision::Extended,
        };
        let rounding = Rounding::from_control_bits((self.control >> control::ROUNDING_SHIFT).into());
        Env { rounding, precision, nan_rule: NanRule::X87, unmasked: self.unmasked(), ..Env::default() }
    }
}
