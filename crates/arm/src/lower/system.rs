//! Hints, barriers, and those system registers and instructions that need no routine.

use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size};

use super::{Lowering, mode, only_if};
use crate::slots::{DAIF, ZERO_VECTOR, x, x_target};
use crate::state::control::{FPSR, MONITOR};
use crate::system::exceptions;
use crate::system::registers::{self, NAME_DAIF, NAME_DC_ZVA, NAME_SP_EL0, Name, Reach, USER_STACK};

const ZERO_BLOCK_BYTES: i32 = 64;

impl Lowering<'_, '_> {
    pub(super) fn system(&mut self) -> Option<()> {
        let (name, reads) = (registers::name_of(self.word), self.word.bit(21));
        match name {
            (0 | 1, ..) if reads => None,
            (0, ..) => only_if(self.word.d() == 31).and_then(|()| self.hint_or_state(name)),
            NAME_DC_ZVA if self.has(mode::ZERO_BLOCKS) => self.zero_block(),
            (1, ..) if self.in_kernel() && registers::is_maintenance(name) => self.emit(Op::Nop),
            (1, ..) => self.call(registers::system_instruction),
            _ => match (self.slot_within_reach(name, reads), reads) {
                (Some((slot, _)), true) => self.copy(Size::B8, x_target(self.word.d()), slot),
                (Some((slot, mask)), false) => {
                    let mask = self.constant(Size::B8, mask);
                    self.compute(AluOp::And, Size::B8, slot, x(self.word.d()), mask)
                }
                (None, true) => self.call(registers::read),
                (None, false) => self.call(registers::write),
            },
        }
    }

    fn hint_or_state(&mut self, name: Name) -> Option<()> {
        match name {
            (_, 3, 2, 0, 1) => self.call(exceptions::yield_turn),
            (_, 3, 2, 0, 2) => self.call(exceptions::wait_for_event),
            (_, 3, 2, 0, 3) => self.call(exceptions::wait_for_interrupt),
            // The other hints, DSB, DMB and ISB.
            (_, 3, 2, ..) | (_, 3, 3, _, 4..=6) => self.emit(Op::Nop),
            // CLREX
            (_, 3, 3, _, 2) => self.emit(Op::Const { dst: MONITOR, value: 0 }),
            // DAIFSet
            (_, 3, 4, masks, 6) if self.in_kernel() => {
                self.compute(AluOp::Or, Size::B8, DAIF, DAIF, Operand::Imm((masks << 6) as i32))
            }
            (_, _, 4, ..) => self.call(registers::write_state_field),
            _ => None,
        }
    }

    /// The slot and the writable bits of a register, if the access is allowed and does no more than move a value.
    fn slot_within_reach(&self, name: Name, reads: bool) -> Option<(Reg, u64)> {
        match name {
            NAME_DAIF => return (reads && self.in_kernel()).then_some((DAIF, 0)),
            NAME_SP_EL0 => return self.has(mode::OWN_STACK).then_some((USER_STACK, u64::MAX)),
            _ => {}
        }
        let (slot, mask, reach) = registers::stored(name)?;
        let allowed = match reach {
            Reach::Anyone => true,
            Reach::UserReads => reads || self.in_kernel(),
            // The engine holds a part of each, which the routines see to.
            Reach::Float => self.has(mode::FLOAT) && reads && slot != FPSR,
            Reach::Kernel => self.in_kernel(),
            Reach::KernelWithEffect => reads && self.in_kernel(),
        };
        allowed.then_some((slot, mask))
    }

    fn zero_block(&mut self) -> Option<()> {
        self.compute(AluOp::And, Size::B8, Reg::TEMP, x(self.word.d()), Operand::Imm(-ZERO_BLOCK_BYTES));
        (0..ZERO_BLOCK_BYTES).step_by(16).try_for_each(|offset| {
            let address = Address::at(Reg::TEMP, offset, Size::B8);
            self.emit(Op::VectorStore { address, src: ZERO_VECTOR, bytes: 16, aligned: false })
        })
    }
}
