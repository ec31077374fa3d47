//! LD1 and ST1, and LD1R. The forms that interleave registers are left to their routine.

use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size};
use retake_engine::vector::VectorOp;

use super::RESULT;
use crate::lower::{Lowering, only_if};
use crate::simd::structures::Layout;
use crate::slots::{VECTOR_TEMPS, v, x, x_or_sp};

impl Lowering<'_, '_> {
    pub(in crate::simd) fn structures(&mut self) -> Option<()> {
        let (word, layout) = (self.word, Layout::of(self.word).ok()?);
        let (base, size, loads) = (x_or_sp(word.n()), layout.size, word.bit(22));
        only_if(layout.interleaved == 1)?;
        let (bytes, index) = ((layout.lanes.len() * size.bytes()) as u8, layout.lanes.start as u8);
        let at = |register: usize| Address::at(base, register as i32 * i32::from(bytes), Size::B8);
        let named = |register: usize| v(word.d() + register as u32);
        match (word.bit(24), loads) {
            (false, false) => (0..layout.registers).try_for_each(|register| {
                self.emit(Op::VectorStore { address: at(register), src: named(register), bytes, aligned: false })
            }),
            // No register changes until the last access cannot fault.
            (false, true) => {
                let last = layout.registers - 1;
                for (register, dst) in VECTOR_TEMPS.into_iter().take(last).chain([named(last)]).enumerate() {
                    self.emit(Op::VectorLoad { dst, address: at(register), bytes, aligned: false });
                }
                (0..last).try_for_each(|at| self.vector(VectorOp::Move { dst: named(at), src: VECTOR_TEMPS[at] }))
            }
            (true, false) => {
                self.vector(VectorOp::Extract { size, index, dst: Reg::TEMP, src: named(0) });
                self.emit(Op::Store { address: at(0), src: Reg::TEMP.into(), size })
            }
            (true, true) => {
                self.emit(Op::Load { dst: Reg::TEMP, address: at(0), from: size, signed: false, size: Size::B8 });
                if layout.replicates {
                    self.fill(RESULT, size, Reg::TEMP);
                    self.finish(RESULT)
                } else {
                    self.vector(VectorOp::Insert { size, index, dst: named(0), src: Reg::TEMP })
                }
            }
        };
        if word.bit(23) {
            let distance =
                if word.m() == 31 { Operand::Imm(at(layout.registers).displacement) } else { x(word.m()).into() };
            self.compute(AluOp::Add, Size::B8, base, base, distance);
        }
        Some(())
    }
}
