//! Arithmetic, logic, shifts and bit operations.

use iced_x86::Mnemonic;
use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size, UnaryOp};
use retake_engine::{Access, Condition};

use super::Lowering;
use crate::slots::{ADDRESS, ADDRESS_END, RAX, RDX, TEMP2, TEMP3};

impl Lowering<'_, '_> {
    pub(super) fn lower_arithmetic(&mut self) -> bool {
        use Mnemonic::*;
        let mnemonic = self.instruction.mnemonic();
        match mnemonic {
            Add => self.binary(AluOp::Add),
            Sub => self.binary(AluOp::Sub),
            And => self.binary(AluOp::And),
            Or => self.binary(AluOp::Or),
            Xor => self.binary(AluOp::Xor),
            Adc => self.binary(AluOp::AddWithCarry),
            Sbb => self.binary(AluOp::SubWithBorrow),
            Shl | Sal => self.binary(AluOp::ShiftLeft),
            Shr => self.binary(AluOp::ShiftRight),
            Sar => self.binary(AluOp::ShiftRightSigned),
            Rol => self.binary(AluOp::RotateLeft),
            Ror => self.binary(AluOp::RotateRight),
            Inc => self.unary(UnaryOp::Increment),
            Dec => self.unary(UnaryOp::Decrement),
            Neg => self.unary(UnaryOp::Negate),
            Not => self.unary(UnaryOp::Not),
            Cmp | Test => {
                let (size, a, b) = (self.size(0), self.read_to_slot(0, Reg::TEMP), self.read_second());
                self.emit(if mnemonic == Cmp { Op::Compare { size, a, b } } else { Op::Test { size, a, b } });
            }
            Imul if self.instruction.op_count() == 2 => self.binary(AluOp::Mul),
            Imul if self.instruction.op_count() == 3 => {
                let (a, b) = (self.read_to_slot(1, Reg::TEMP), self.read(2, TEMP2));
                self.update(0, |this, dst, size| {
                    this.emit(Op::Alu { op: AluOp::Mul, size, dst, a, b, set_flags: true })
                });
            }
            Mul | Imul | Div | Idiv if self.size(0) >= Size::B4 => {
                let (size, by, signed) =
                    (self.size(0), self.read_to_slot(0, Reg::TEMP), matches!(mnemonic, Imul | Idiv));
                self.emit(match mnemonic {
                    Mul | Imul => Op::WideMul { signed, size, low: RAX, high: RDX, by, set_flags: true },
                    _ => Op::Divide { signed, size, low: RAX, high: RDX, by },
                });
            }
            Bsf | Bsr => {
                let (src, highest) = (self.read_to_slot(1, Reg::TEMP), mnemonic == Bsr);
                self.update(0, |this, dst, size| this.emit(Op::FindBit { highest, size, dst, src }));
            }
            Shld | Shrd => return self.double_shift(mnemonic == Shld),
            Bt => self.bit_operation(None),
            Bts => self.bit_operation(Some(AluOp::Or)),
            Btr => self.bit_operation(Some(AluOp::And)),
            Btc => self.bit_operation(Some(AluOp::Xor)),
            Xadd if self.is_memory(0) => self.exchange_and_add(),
            Cmpxchg if self.is_memory(0) && self.size(0) >= Size::B4 => self.compare_and_exchange(),
            _ => return false,
        }
        true
    }

    fn binary(&mut self, op: AluOp) {
        let b = self.read_second();
        self.update(0, |this, dst, size| this.emit(Op::Alu { op, size, dst, a: dst, b, set_flags: true }));
    }

    fn unary(&mut self, op: UnaryOp) {
        self.update(0, |this, dst, size| this.emit(Op::Unary { op, size, dst }));
    }

    /// Only the forms whose count is known, and shifts something.
    fn double_shift(&mut self, left: bool) -> bool {
        let count = self.instruction.try_immediate(2).map_or(0, |count| (count as u32 % self.size(0).bits()) as u8);
        let is_plain = count != 0 && self.size(0) >= Size::B4;
        if is_plain {
            let fill = self.read_to_slot(1, TEMP2);
            self.update(0, |this, dst, size| this.emit(Op::DoubleShift { left, size, dst, fill, count }));
        }
        is_plain
    }

    fn exchange_and_add(&mut self) {
        let b = self.read_second();
        self.update(0, |this, dst, size| {
            this.emit(Op::Move { dst: TEMP3, src: dst.into(), size: Size::B8 });
            this.emit(Op::Alu { op: AluOp::Add, size, dst, a: dst, b, set_flags: true });
        });
        self.write(1, TEMP3.into());
    }

    /// Memory is written whatever the comparison gives, and the accumulator only if it fails.
    fn compare_and_exchange(&mut self) {
        let new = self.read_to_slot(1, TEMP2);
        self.update(0, |this, old, size| {
            this.emit(Op::Compare { size, a: RAX, b: old.into() });
            this.emit(Op::Move { dst: TEMP3, src: old.into(), size: Size::B8 });
            this.emit(Op::MoveIf { condition: Condition::Equal, size, dst: old, src: new });
            this.emit(Op::MoveIf { condition: Condition::NotEqual, size: Size::B8, dst: RAX, src: TEMP3 });
        });
    }

    /// `change` combines the operand with a mask of the bit, which for AND is inverted.
    fn bit_operation(&mut self, change: Option<AluOp>) {
        let (size, bit) = (self.size(0), self.read(1, TEMP2));
        let slot = self.slot(0).unwrap_or(Reg::TEMP);
        if self.is_memory(0) {
            let address = self.bit_string_address(bit, if change.is_some() { Access::Write } else { Access::Read });
            self.emit(match change {
                Some(_) => Op::LoadForUpdate { dst: slot, address, size },
                None => Op::Load { dst: slot, address, from: size, signed: false, size: Size::B8 },
            });
        }
        self.emit(Op::TestBit { size, a: slot, bit });
        let Some(op) = change else { return };
        let lowest: i64 = if op == AluOp::And { !1 } else { 1 };
        let mask = match bit {
            Operand::Imm(bit) => {
                let value = lowest.rotate_left(bit as u32 % size.bits());
                let narrowed = i32::try_from(size.sign_extend(value as u64));
                narrowed.map(Operand::Imm).unwrap_or_else(|_| {
                    self.emit(Op::Const { dst: TEMP3, value: value as u64 });
                    TEMP3.into()
                })
            }
            Operand::Reg(_) => {
                self.emit(Op::Const { dst: TEMP3, value: lowest as u64 });
                self.compute(AluOp::RotateLeft, size, TEMP3, TEMP3, bit);
                TEMP3.into()
            }
        };
        self.compute(op, size, slot, slot, mask);
        if self.is_memory(0) {
            self.emit(Op::StoreBack { src: slot, size });
        }
    }

    /// A bit number in a register is signed, and reaches beyond the operand.
    fn bit_string_address(&mut self, bit: Operand, access: Access) -> Address {
        let Operand::Reg(src) = bit else {
            return self.memory_address(access);
        };
        let (size, offset) = (self.size(0), self.effective_address());
        self.emit(Op::LoadAddress { dst: ADDRESS, address: offset, size: Size::B8 });
        self.emit(Op::Extend { dst: ADDRESS_END, src, from: size, signed: true, size: Size::B8 });
        let words = Operand::Imm(size.bits().ilog2() as i32);
        self.compute(AluOp::ShiftRightSigned, Size::B8, ADDRESS_END, ADDRESS_END, words);
        let word = Address::indexed(ADDRESS, ADDRESS_END, size as u8, 0, offset.width);
        self.emit(Op::LoadAddress { dst: ADDRESS, address: word, size: Size::B8 });
        self.operand_at(Address::at(ADDRESS, 0, offset.width), access)
    }
}
