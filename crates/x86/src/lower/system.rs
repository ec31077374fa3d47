//! The system instructions that kernels run all the time. In other modes they are routines.

use iced_x86::{Mnemonic, OpKind};
use retake_engine::Flags;
use retake_engine::uop::{AluOp, Op, Operand, Reg, Size};

use super::Lowering;
use crate::exec::Call;
use crate::functions::Name;
use crate::slots::{self, CONTROL_FLAGS, DIRECTION, INTERRUPT_WAITING, RAX, RDX, STI_FLAGS, STI_STEP, TEMP2};
use crate::state::rflags::{DF, IF, OF, RF, VM};
use crate::system;

// The engine's flags are the low byte of RFLAGS above an overflow bit.
const _: () = assert!(Flags::CARRY.bits() == 1 << 8 && Flags::OVERFLOW.bits() == 1);

impl Lowering<'_, '_> {
    pub(super) fn lower_system(&mut self) -> bool {
        use Mnemonic::*;
        let (instruction, in_ring_0) = (self.instruction, self.mode.is_ring_0());
        match instruction.mnemonic() {
            Cld => self.set_direction(AluOp::And, !DF, 1),
            Std => self.set_direction(AluOp::Or, DF, -1),
            Cli if in_ring_0 => self.change_control_flags(AluOp::And, !IF),
            Sti if in_ring_0 => self.enable_interrupts(),
            // Elsewhere it may be virtual-8086 mode.
            Pushf | Pushfd | Pushfq if in_ring_0 || self.mode.is_64_bit() => self.push_flags(),
            // There is no cache, and the TLB is never out of date.
            Invlpg | Invd | Wbinvd if in_ring_0 => self.emit(Op::Nop),
            Swapgs if in_ring_0 => self.function(Name::SwapGs, 0),
            Rdtsc if in_ring_0 => {
                self.emit(Op::ReadSteps { dst: Reg::TEMP });
                self.function(Name::Timestamp, 0);
                self.emit(Op::Move { dst: RAX, src: Reg::TEMP.into(), size: Size::B4 });
                self.compute(AluOp::ShiftRight, Size::B8, RDX, Reg::TEMP, Operand::Imm(32));
            }
            Mov if instruction.op1_kind() == OpKind::Register && instruction.op1_register().is_segment_register() => {
                self.function(Name::Selector, slots::segment_name(instruction.op1_register()) as u32);
                self.write(0, Reg::TEMP.into());
            }
            _ => return false,
        }
        true
    }

    fn change_control_flags(&mut self, op: AluOp, mask: u32) {
        self.compute(op, Size::B4, CONTROL_FLAGS, CONTROL_FLAGS, Operand::Imm(mask as i32));
    }

    fn set_direction(&mut self, op: AluOp, mask: u32, direction: i64) {
        self.change_control_flags(op, mask);
        self.emit(Op::Const { dst: DIRECTION, value: direction as u64 });
    }

    /// The shadow is worked out only if the run ends in it.
    fn enable_interrupts(&mut self) {
        self.block.call_if_set(INTERRUPT_WAITING, Call { routine: system::flags::sti, instruction: *self.instruction });
        self.emit(Op::ReadSteps { dst: STI_STEP });
        self.emit(Op::Move { dst: STI_FLAGS, src: CONTROL_FLAGS.into(), size: Size::B8 });
        self.change_control_flags(AluOp::Or, IF);
    }

    fn push_flags(&mut self) {
        let (flags, size) = (Reg::TEMP, Size::B4);
        self.emit(Op::ReadFlags { dst: flags });
        self.compute(AluOp::And, size, TEMP2, flags, Operand::Imm(Flags::OVERFLOW.bits().into()));
        self.compute(AluOp::ShiftLeft, size, TEMP2, TEMP2, Operand::Imm(OF.ilog2() as i32));
        self.compute(AluOp::ShiftRight, size, flags, flags, Operand::Imm(8));
        self.compute(AluOp::Or, size, flags, flags, TEMP2);
        self.compute(AluOp::Or, size, flags, flags, CONTROL_FLAGS);
        self.compute(AluOp::And, size, flags, flags, Operand::Imm(!(RF | VM) as i32));
        self.push(flags.into(), self.stack_operand_size());
    }
}
