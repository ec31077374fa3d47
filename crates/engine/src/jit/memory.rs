//! Emits addresses and accesses to guest memory.

use super::asm::{Arith, Host, RAX, RCX, Rm, Shift};
use super::compiler::Compiler;
use super::frame::{self, UPDATE_POINTER};
use super::site::Need;
use crate::flags::{Condition, Flags};
use crate::memory::PAGE_SIZE;
use crate::uop::{Address, AluOp, Op, Operand, Reg, Size, Uop};

/// Where the operand of the current read-modify-write is: still at this place, or else at the saved pointer.
pub(super) type Pointer = Option<Rm>;

impl Compiler<'_> {
    /// Computes an address into `dst`, in `size`. Uses RAX, and RCX if neither of its registers is pinned.
    fn compute_address(&mut self, dst: Host, address: Address, size: Size) {
        let (mut scratch, size) = ([RAX, RCX].into_iter(), size.min(address.width).max(Size::B4));
        let [base, index] = [address.base, address.index].map(|reg| {
            (reg != Reg::ZERO).then(|| {
                self.pins.host(reg).unwrap_or_else(|| {
                    let host = scratch.next().unwrap_or(RCX);
                    self.asm.load(Size::B8, host, frame::slot(reg));
                    host
                })
            })
        });
        let (index, displacement) = (index.map(|index| (index, address.scale)), address.displacement);
        match (base, index, displacement) {
            (Some(base), None, 0) if base == dst && size == Size::B8 => {}
            (Some(base), None, 0) => self.asm.load(size, dst, base),
            _ => self.asm.lea(size, dst, Rm::Mem { base, index, displacement }),
        }
        if address.width < Size::B4 {
            self.asm.extend(dst, dst.into(), address.width, false, Size::B4);
        }
    }

    pub fn load_address(&mut self, dst: Reg, address: Address, size: Size) {
        let work = self.pins.host(dst).filter(|_| size >= Size::B4).unwrap_or(RAX);
        self.compute_address(work, address, size);
        self.commit(dst, work, size);
    }

    /// Looks an access up in the TLB, and returns its place in the host's memory. That may use RCX, but not RAX.
    pub fn access(&mut self, address: Address, bytes: usize, write: bool, aligned: bool) -> Rm {
        self.host_flags = Flags::NONE;
        let (tlb, start) = (frame::tlb(self.mode.privilege), self.asm.at);
        let tag = if write { tlb.write } else { tlb.read };
        let miss = self.in_cold(|this| {
            this.call_service_here(Need::Tlb);
            this.asm.jump(start);
        });
        self.compute_address(RAX, address, Size::B8);
        if aligned {
            self.asm.test_immediate(Size::B1, RAX, bytes as i32 - 1);
            self.bail_out_if(Condition::NotEqual);
        }
        self.asm.load(Size::B4, RCX, RAX);
        self.asm.shift(Shift::Shr, Size::B4, RCX, Some(PAGE_SIZE.ilog2() as u8));
        self.asm.arith(Arith::Sub, Size::B8, RAX, tag);
        self.asm.arith_immediate(Arith::Cmp, Size::B8, RAX, (PAGE_SIZE - bytes) as i32);
        self.asm.jump_if(Condition::Above, miss);

        // The host's address comes from the registers again, which is sooner than from RAX.
        let index = self.pins.host(address.index);
        if address.width != Size::B8 || (index.is_none() && address.scale != 0) {
            self.asm.arith(Arith::Add, Size::B8, RAX, tag);
            self.asm.load(Size::B8, RCX, tlb.host);
            self.asm.arith(Arith::Add, Size::B8, RCX, RAX);
            return Rm::at(RCX, 0);
        }
        self.asm.load(Size::B8, RCX, tlb.host);
        self.rebase(address)
    }

    /// The place of a 64-bit address whose index is pinned or unscaled, given the TLB's offset for it in RCX.
    fn rebase(&mut self, address: Address) -> Rm {
        let mut index = None;
        for (reg, scale) in [(address.index, address.scale), (address.base, 0)] {
            match self.pins.host(reg) {
                _ if reg == Reg::ZERO => {}
                Some(host) if index.is_none() => index = Some((host, scale)),
                _ => self.asm.arith(Arith::Add, Size::B8, RCX, self.pins.place(reg)),
            }
        }
        Rm::Mem { base: Some(RCX), index, displacement: address.displacement }
    }

    pub fn load_for_update(&mut self, dst: Reg, address: Address, size: Size, following: &[Uop]) {
        let mut place = self.access(address, size.bytes(), true, false);
        let keeps_rcx = |op: &Op| match *op {
            Op::Unary { dst, .. }
            | Op::Alu { dst, b: Operand::Imm(_), op: AluOp::ShiftLeft | AluOp::ShiftRight, .. } => dst == Reg::TEMP,
            Op::Alu { dst, op: AluOp::Add | AluOp::Sub | AluOp::And | AluOp::Or | AluOp::Xor, .. } => dst == Reg::TEMP,
            _ => false,
        };
        let is_brief = matches!(following, [change, Uop { op: Op::StoreBack { .. }, .. }, ..] if keeps_rcx(&change.op));
        if is_brief && dst == Reg::TEMP && address.base != dst && address.index != dst {
            self.update = Some(place);
        } else {
            self.asm.lea(Size::B8, RCX, place);
            self.asm.store(Size::B8, UPDATE_POINTER, RCX);
            (self.update, place) = (None, Rm::at(RCX, 0));
        }
        self.extend(dst, place, size, false, Size::B8);
    }

    pub fn store_back(&mut self, src: Reg, size: Size) {
        let place = self.update.take().unwrap_or_else(|| {
            self.asm.load(Size::B8, RCX, UPDATE_POINTER);
            Rm::at(RCX, 0)
        });
        let value = self.value(src);
        self.asm.store_value(size, place, value);
    }
}
