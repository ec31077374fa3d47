//! Loads and stores.

use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size, VectorReg};
use retake_engine::vector::VectorOp;

use super::{Lowering, mode, only_if};
use crate::fault::status;
use crate::simd;
use crate::slots::{ADDRESS, ONES, TEMP2, TEMP3, v, x, x_or_sp, x_target};
use crate::state::control::MONITOR;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Store,
    Load,
    /// Sign-extending, to this size.
    LoadSigned(Size),
    Prefetch,
}

/// What moves between one register and memory.
#[derive(Clone, Copy)]
struct Transfer {
    kind: Kind,
    is_vector: bool,
    /// The log of the number of bytes, which is 4 only for a vector.
    scale: u32,
}

impl Lowering<'_, '_> {
    pub(super) fn load_or_store(&mut self) -> Option<()> {
        match (self.word.bits(29, 28), self.word.bit(26), self.word.bit(24)) {
            (0, false, false) => self.ordered_or_exclusive(),
            (0, true, _) if !self.word.bit(31) => simd::lower_structures(self),
            (1, _, false) => self.literal(),
            (2, ..) => self.pair(),
            (3, ..) => self.single(),
            _ => None,
        }
    }

    fn check_alignment(&mut self, address: Address, scale: u32, write: bool) {
        if scale != 0 {
            let code = status::ALIGNMENT | if write { status::WRITE } else { 0 };
            self.emit(Op::LoadAddress { dst: ADDRESS, address, size: Size::B8 });
            self.compute(AluOp::And, Size::B4, TEMP3, ADDRESS, Operand::Imm((1 << scale) - 1));
            self.emit(Op::TrapIfBelow { a: Reg::ZERO, b: TEMP3, code: code as u8 });
        }
    }

    /// Moves register `number`. A load with `to_temp` leaves its value in a temporary.
    fn transfer(&mut self, transfer: Transfer, number: u32, address: Address, to_temp: bool) -> Option<()> {
        let Transfer { kind, is_vector, scale } = transfer;
        if self.has(mode::CHECK_ALIGNMENT) && kind != Kind::Prefetch {
            self.check_alignment(address, scale, kind == Kind::Store);
        }
        let (from, bytes) = (Size::ALL[scale.min(3) as usize], 1 << scale);
        let (dst, vector) = if to_temp { (Reg::TEMP, VectorReg::TEMP) } else { (x_target(number), v(number)) };
        let load = |dst| Op::Load { dst, address, from, signed: false, size: Size::B8 };
        match (kind, is_vector) {
            (Kind::Prefetch, _) => self.emit(Op::Nop),
            (Kind::Load, false) => self.emit(load(dst)),
            (Kind::LoadSigned(size), _) => self.emit(Op::Load { dst, address, from, signed: true, size }),
            (Kind::Store, false) => {
                let src = if number == 31 { Operand::Imm(0) } else { x(number).into() };
                self.emit(Op::Store { address, src, size: from })
            }
            (Kind::Load, true) if bytes >= 4 => {
                self.emit(Op::VectorLoad { dst: vector, address, bytes, aligned: false })
            }
            (Kind::Store, true) if bytes >= 4 => {
                self.emit(Op::VectorStore { address, src: vector, bytes, aligned: false })
            }
            (Kind::Load, true) => {
                self.emit(load(TEMP2));
                self.emit(Op::Vector(VectorOp::FromInteger { size: Size::B4, dst: vector, src: TEMP2 }))
            }
            (Kind::Store, true) => {
                self.emit(Op::Vector(VectorOp::Extract { size: Size::B4, index: 0, dst: TEMP2, src: vector }));
                self.emit(Op::Store { address, src: TEMP2.into(), size: from })
            }
        }
    }

    fn literal(&mut self) -> Option<()> {
        let (word, is_vector) = (self.word, self.word.bit(26));
        let (kind, scale) = match (word.bits(31, 30), is_vector) {
            (3, true) => return None,
            (3, false) => (Kind::Prefetch, 3),
            (2, false) => (Kind::LoadSigned(Size::B8), 2),
            (size, _) => (Kind::Load, 2 + size),
        };
        let address = Address::at(Reg::PAGE, self.relative(word.signed(23, 5) * 4), Size::B8);
        self.transfer(Transfer { kind, is_vector, scale }, word.d(), address, false)
    }

    fn single(&mut self) -> Option<()> {
        let (word, is_vector, base) = (self.word, self.word.bit(26), x_or_sp(self.word.n()));
        let plain = if word.bit(22) { Kind::Load } else { Kind::Store };
        let (kind, scale) = match (word.bits(23, 22), word.bits(31, 30), is_vector) {
            (0 | 1, scale, _) => (plain, scale),
            (_, 0, true) => (plain, 4),
            (2, 3, false) => (Kind::Prefetch, 3),
            (2, scale, false) => (Kind::LoadSigned(Size::B8), scale),
            (3, scale @ (0 | 1), false) => (Kind::LoadSigned(Size::B4), scale),
            _ => return None,
        };
        let (distance, at) = (word.signed(20, 12), |offset| Address::at(base, offset, Size::B8));
        let address = match (word.bit(24), word.bit(21), word.bits(11, 10)) {
            (true, ..) => at((word.bits(21, 10) << scale) as i32),
            (_, true, 2) if word.bit(14) => self.register_offset(base, if word.bit(12) { scale } else { 0 }),
            (_, false, 0) => at(distance),
            _ if word.bit(21) || kind == Kind::Prefetch => return None,
            (.., 2) => only_if(!is_vector).map(|()| Address { as_user: true, ..at(distance) })?,
            (.., 1) => at(0),
            _ => at(distance),
        };
        self.transfer(Transfer { kind, is_vector, scale }, word.d(), address, false);
        let writes_back = word.matches(0x0120_0400, 0x400);
        self.write_back(writes_back, distance)
    }

    fn write_back(&mut self, wanted: bool, distance: i32) -> Option<()> {
        let base = x_or_sp(self.word.n());
        if wanted { self.offset_by(Size::B8, base, base, distance) } else { Some(()) }
    }

    fn register_offset(&mut self, base: Reg, shift: u32) -> Address {
        let index = self.extended();
        if shift < 4 {
            return Address::indexed(base, index, shift as u8, 0, Size::B8);
        }
        self.compute(AluOp::ShiftLeft, Size::B8, Reg::TEMP, index, Operand::Imm(shift as i32));
        Address::indexed(base, Reg::TEMP, 0, 0, Size::B8)
    }

    fn pair(&mut self) -> Option<()> {
        let (word, is_vector, indexing) = (self.word, self.word.bit(26), self.word.bits(24, 23));
        let plain = if word.bit(22) { Kind::Load } else { Kind::Store };
        let (kind, scale) = match (word.bits(31, 30), is_vector) {
            (size @ 0..3, true) => (plain, 2 + size),
            (size @ (0 | 2), false) => (plain, 2 + size / 2),
            (1, false) if word.bit(22) && indexing != 0 => (Kind::LoadSigned(Size::B8), 2),
            _ => return None,
        };
        let distance = word.signed(21, 15) << scale;
        self.transfer_pair(Transfer { kind, is_vector, scale }, if indexing == 1 { 0 } else { distance });
        self.write_back(indexing & 1 != 0, distance)
    }

    /// The first register of a load changes only once the second access cannot fault.
    fn transfer_pair(&mut self, transfer: Transfer, offset: i32) -> Option<()> {
        let (word, loads) = (self.word, transfer.kind != Kind::Store);
        let at = |offset| Address::at(x_or_sp(word.n()), offset, Size::B8);
        self.transfer(transfer, word.d(), at(offset), loads);
        self.transfer(transfer, word.a(), at(offset + (1 << transfer.scale)), false);
        match (loads, transfer.is_vector) {
            (false, _) => Some(()),
            (true, false) => self.copy(Size::B8, x_target(word.d()), Reg::TEMP),
            (true, true) => self.emit(Op::Vector(VectorOp::Move { dst: v(word.d()), src: VectorReg::TEMP })),
        }
    }

    fn ordered_or_exclusive(&mut self) -> Option<()> {
        let (word, base) = (self.word, x_or_sp(self.word.n()));
        let (exclusive, loads, is_pair, scale) = (!word.bit(23), word.bit(22), word.bit(21), word.bits(31, 30));
        only_if(if exclusive { !is_pair || scale >= 2 } else { !is_pair && word.bit(15) })?;
        let address = Address::at(base, 0, Size::B8);
        let transfer = Transfer { kind: if loads { Kind::Load } else { Kind::Store }, is_vector: false, scale };
        self.check_alignment(address, scale + u32::from(is_pair), !loads);
        if !exclusive {
            return self.transfer(transfer, word.d(), address, false);
        }
        self.compute(AluOp::Xor, Size::B8, TEMP2, ONES, base);
        if !loads {
            return self.store_exclusive(base, Size::ALL[scale as usize], is_pair);
        }
        if is_pair {
            self.transfer_pair(transfer, 0)
        } else {
            self.transfer(transfer, word.d(), address, false)
        };
        self.copy(Size::B8, MONITOR, TEMP2)
    }

    /// A store that fails writes the old value back. `TEMP2` holds the address as the monitor would.
    fn store_exclusive(&mut self, base: Reg, size: Size, is_pair: bool) -> Option<()> {
        let (word, long) = (self.word, Size::B8);
        // All ones if the address is the one marked, and otherwise zero.
        self.compute(AluOp::Xor, long, TEMP2, TEMP2, MONITOR);
        self.emit(Op::CountLeadingZeros { size: long, dst: TEMP2, src: TEMP2 });
        self.compute(AluOp::ShiftLeft, long, TEMP2, TEMP2, Operand::Imm(57));
        self.compute(AluOp::ShiftRightSigned, long, TEMP2, TEMP2, Operand::Imm(63));
        for (number, offset) in
            [(word.d(), 0), (word.a(), size.bytes() as i32)].into_iter().take(1 + usize::from(is_pair))
        {
            self.emit(Op::LoadForUpdate { dst: Reg::TEMP, address: Address::at(base, offset, long), size });
            self.compute(AluOp::Xor, long, TEMP3, Reg::TEMP, x(number));
            self.compute(AluOp::And, long, TEMP3, TEMP3, TEMP2);
            self.compute(AluOp::Xor, long, Reg::TEMP, Reg::TEMP, TEMP3);
            self.emit(Op::StoreBack { src: Reg::TEMP, size });
        }
        self.emit(Op::Const { dst: MONITOR, value: 0 });
        self.offset_by(Size::B4, x_target(word.m()), TEMP2, 1)
    }
}
