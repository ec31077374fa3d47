//! Decodes instructions and lowers them to micro-ops.
//!
//! Each lowering function gives `None`, having emitted nothing, for an encoding that is unallocated.

mod branch;
mod immediate;
mod memory;
mod register;
mod system;

use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size};
use retake_engine::{BlockBuilder, Condition, Decoded, Mode, Privilege};

use crate::exec::{Call, Exec, Routine};
use crate::fault::{ALWAYS, Fault, Result, class};
use crate::simd;
use crate::slots::{ONES, TEMP3};
use crate::word::Word;

/// The bits of [`Mode::bits`].
pub(crate) mod mode {
    pub const FLOAT: u16 = 1 << 0;
    pub const CHECK_ALIGNMENT: u16 = 1 << 1;
    /// The stack pointer is SP_EL1.
    pub const OWN_STACK: u16 = 1 << 2;
    /// DC ZVA is allowed.
    pub const ZERO_BLOCKS: u16 = 1 << 3;
    pub const FLUSH_TO_ZERO: u16 = 1 << 4;
}

/// One instruction on its way to micro-ops.
pub(crate) struct Lowering<'a, 'b> {
    pub word: Word,
    mode: Mode,
    block: &'a mut BlockBuilder<'b, Call>,
    is_last: bool,
}

pub(crate) fn decode(mode: Mode, bytes: &[u8], block: &mut BlockBuilder<Call>) -> Decoded {
    let Some(&bytes) = bytes.first_chunk().filter(|_| block.offset().is_multiple_of(4)) else {
        let routine: Routine = |exec, _| Err(Fault::at(class::PC_ALIGNMENT, 0, exec.core.pc));
        block.call(Call { routine, word: Word(0) });
        return Decoded::LastInstruction { length: 1 };
    };
    let mut lowering = Lowering { word: Word(u32::from_le_bytes(bytes)), mode, block, is_last: false };
    if lowering.lower().is_none() {
        lowering.call_last(|_, _| Err(Fault::UNDEFINED));
    }
    if lowering.is_last { Decoded::LastInstruction { length: 4 } } else { Decoded::Instruction { length: 4 } }
}

/// The engine's test for a condition code, unless it always holds.
pub(crate) fn condition(code: u32) -> Option<Condition> {
    use Condition::*;
    let even = *[Equal, AboveOrEqual, Negative, Overflow, Above, GreaterOrEqual, Greater].get(code as usize >> 1)?;
    Some(if code & 1 == 0 { even } else { even.opposite() })
}

pub(crate) fn float_is_off(_: &mut Exec, _: Word) -> Result {
    Err(Fault::new(class::FLOAT_ACCESS, ALWAYS))
}

pub(crate) fn only_if(allocated: bool) -> Option<()> {
    allocated.then_some(())
}

impl Lowering<'_, '_> {
    fn lower(&mut self) -> Option<()> {
        let is_vector = self.word.bit(26) && self.word.bit(27);
        match self.word.bits(28, 25) {
            _ if is_vector && !self.has(mode::FLOAT) => self.call_last(float_is_off),
            0b1000 | 0b1001 => self.with_immediate(),
            0b1010 | 0b1011 => self.branch_or_system(),
            0b0100 | 0b0110 | 0b1100 | 0b1110 => self.load_or_store(),
            0b0101 | 0b1101 => self.with_registers(),
            0b0111 | 0b1111 => simd::lower(self),
            _ => None,
        }
    }

    pub fn has(&self, mode_bit: u16) -> bool {
        self.mode.bits & mode_bit != 0
    }

    fn in_kernel(&self) -> bool {
        self.mode.privilege == Privilege::Kernel
    }

    #[inline]
    pub fn emit(&mut self, op: Op) -> Option<()> {
        self.block.push(op);
        Some(())
    }

    pub fn call(&mut self, routine: Routine) -> Option<()> {
        self.block.call(Call { routine, word: self.word });
        Some(())
    }

    /// As [`Lowering::call`], in place of what has been emitted for the instruction.
    pub fn call_instead(&mut self, routine: Routine) -> Option<()> {
        self.block.start_again();
        self.call(routine)
    }

    /// Has a routine run the instruction, in place of the ops that follow, if `test` is not zero.
    pub fn call_if_set(&mut self, test: Reg, routine: Routine) -> Option<()> {
        self.block.call_if_set(test, Call { routine, word: self.word });
        Some(())
    }

    /// As [`Lowering::call`], for a routine that the next instruction does not follow.
    fn call_last(&mut self, routine: Routine) -> Option<()> {
        self.is_last = true;
        self.call(routine)
    }

    /// `dst = a op b`, leaving the flags alone.
    pub fn compute(&mut self, op: AluOp, size: Size, dst: Reg, a: Reg, b: impl Into<Operand>) -> Option<()> {
        self.emit(Op::Alu { op, size, dst, a, b: b.into(), set_flags: false })
    }

    pub fn copy(&mut self, size: Size, dst: Reg, src: impl Into<Operand>) -> Option<()> {
        self.emit(Op::Move { dst, src: src.into(), size })
    }

    fn offset_by(&mut self, size: Size, dst: Reg, base: Reg, distance: i32) -> Option<()> {
        self.emit(Op::LoadAddress { dst, address: Address::at(base, distance, size), size })
    }

    /// An offset from the instruction, as one from its page.
    fn relative(&self, distance: i32) -> i32 {
        i32::from(self.block.offset()) + distance
    }

    /// A constant as an operand. One that is too large goes through [`Reg::TEMP`].
    fn constant(&mut self, size: Size, value: u64) -> Operand {
        i32::try_from(size.sign_extend(value)).map(Operand::Imm).unwrap_or_else(|_| {
            self.emit(Op::Const { dst: Reg::TEMP, value });
            Reg::TEMP.into()
        })
    }

    /// Clears C and V.
    fn clear_carry(&mut self) -> Option<()> {
        self.emit(Op::TestBit { size: Size::B4, a: ONES, bit: Operand::Imm(0) })
    }

    /// ANDS. No destination means that only the flags are wanted.
    fn and_with_flags(&mut self, size: Size, dst: Option<Reg>, a: Reg, b: Operand) -> Option<()> {
        self.emit(dst.map_or(Op::Test { size, a, b }, |dst| Op::Alu {
            op: AluOp::And,
            size,
            dst,
            a,
            b,
            set_flags: true,
        }));
        self.clear_carry()
    }

    /// ADDS and SUBS. The engine's carry must come out as a borrow, so an addition subtracts the complement and one.
    fn add_with_flags(&mut self, subtract: bool, size: Size, dst: Option<Reg>, a: Reg, b: Operand) -> Option<()> {
        let b = match b {
            _ if subtract => b,
            Operand::Imm(value @ 1..) => Operand::Imm(-value),
            _ => {
                self.compute(AluOp::Xor, size, TEMP3, ONES, b);
                self.clear_carry();
                let dst = dst.unwrap_or(TEMP3);
                return self.emit(Op::Alu { op: AluOp::SubWithBorrow, size, dst, a, b: TEMP3.into(), set_flags: true });
            }
        };
        self.emit(dst.map_or(Op::Compare { size, a, b }, |dst| Op::Alu {
            op: AluOp::Sub,
            size,
            dst,
            a,
            b,
            set_flags: true,
        }))
    }

    /// Rd, unless it is the zero register.
    fn flag_setting_target(&self) -> Option<Reg> {
        (self.word.d() != 31).then(|| crate::slots::x(self.word.d()))
    }
}
