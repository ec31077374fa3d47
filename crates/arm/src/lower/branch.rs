//! Branches, and the instructions that raise exceptions.

use retake_engine::uop::{JumpKind, Op, Reg, Size};

use super::{Lowering, condition, only_if};
use crate::slots::{LINK, x};
use crate::system::exceptions;

const ERET: u32 = 0xd69f_03e0;

impl Lowering<'_, '_> {
    pub(super) fn branch_or_system(&mut self) -> Option<()> {
        let (word, a, if_zero) = (self.word, x(self.word.d()), !self.word.bit(24));
        let offset = self.relative(word.signed(23, 5) * 4);
        if word.matches(0x7c00_0000, 0x1400_0000) {
            let kind = if word.bit(31) { self.link() } else { JumpKind::Plain };
            self.emit(Op::Jump { offset: self.relative(word.signed(25, 0) * 4), kind })
        } else if word.matches(0xff00_0010, 0x5400_0000) {
            let always = Op::Jump { offset, kind: JumpKind::Plain };
            self.emit(condition(word.bits(3, 0)).map_or(always, |condition| Op::Branch { condition, offset }))
        } else if word.matches(0x7e00_0000, 0x3400_0000) {
            self.emit(Op::BranchOnBits { a, size: word.sf(), bit: None, if_zero, offset })
        } else if word.matches(0x7e00_0000, 0x3600_0000) {
            let (bit, offset) = (word.bits(31, 31) << 5 | word.bits(23, 19), self.relative(word.signed(18, 5) * 4));
            self.emit(Op::BranchOnBits { a, size: Size::B8, bit: Some(bit as u8), if_zero, offset })
        } else if word.matches(0xff9f_fc1f, 0xd61f_0000) {
            self.branch_to_register()
        } else if word.matches(0xffc0_0000, 0xd500_0000) {
            self.system()
        } else {
            match word.0 & 0xffe0_001f {
                0xd400_0001 => self.call_last(exceptions::supervisor_call),
                0xd400_0002 => self.call(exceptions::hypervisor_call),
                0xd420_0000 => self.call_last(exceptions::breakpoint),
                _ => only_if(word.0 == ERET).and_then(|()| self.call_last(exceptions::exception_return)),
            }
        }
    }

    fn link(&mut self) -> JumpKind {
        self.offset_by(Size::B8, LINK, Reg::PAGE, self.relative(4));
        JumpKind::Call
    }

    fn branch_to_register(&mut self) -> Option<()> {
        let target = x(self.word.n());
        match self.word.bits(22, 21) {
            0 => self.emit(Op::JumpTo { target, kind: JumpKind::Plain }),
            1 => {
                self.copy(Size::B8, Reg::TEMP, target);
                let kind = self.link();
                self.emit(Op::JumpTo { target: Reg::TEMP, kind })
            }
            2 => self.emit(Op::JumpTo { target, kind: JumpKind::Return }),
            _ => None,
        }
    }
}
