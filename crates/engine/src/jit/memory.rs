//! Emits addresses and accesses to guest memory.

use super::asm::{Arith, Host, Patch, RAX, RCX, Rm, Shift};
use super::compiler::Compiler;
use super::frame::{self, UPDATE_POINTER};
use super::sharing::{Role, distance_from_pointer};
use super::site::Need;
use crate::flags::{Condition, Flags};
use crate::memory::PAGE_SIZE;
use crate::memory::tlb::Bank;
use crate::uop::{Address, AluOp, Op, Operand, Reg, Size, Uop};

/// Where the operand of the current read-modify-write is: still at this place, or else at the saved pointer.
pub(super) type Pointer = Option<Rm>;

impl Compiler<'_> {
    /// The host register that holds one of an address's registers, which is RAX if it is not pinned.
    fn in_host(&mut self, reg: Reg) -> Option<Host> {
        let value = self.value(reg);
        (reg != Reg::ZERO).then(|| self.asm.in_register(value))
    }

    /// Computes an address into `dst`, in `size`. Uses RAX.
    pub fn compute_address(&mut self, dst: Host, address: Address, size: Size) {
        let size = size.min(address.width).max(Size::B4);
        let mut index = self.in_host(address.index).map(|index| (index, address.scale));
        let both_in_memory =
            [address.base, address.index].iter().all(|&reg| reg != Reg::ZERO && self.pins.host(reg).is_none());
        let base = if both_in_memory {
            if address.scale != 0 {
                self.asm.shift(Shift::Shl, Size::B8, RAX, Some(address.scale));
            }
            self.asm.arith(Arith::Add, Size::B8, RAX, frame::slot(address.base));
            (self.host_flags, index) = (Flags::NONE, None);
            Some(RAX)
        } else {
            self.in_host(address.base)
        };
        let displacement = address.displacement;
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
        if aligned {
            self.host_flags = Flags::NONE;
            self.compute_address(RAX, address, Size::B4);
            self.asm.test_immediate(Size::B1, RAX, bytes as i32 - 1);
            self.bail_out_if(Condition::NotEqual);
        }
        let retry = self.asm.at;
        match self.role {
            Role::Alone => {
                let miss = self.look_up(address, bytes, write);
                self.serve_miss(miss, Need::Tlb, retry);
                self.host_place(address)
            }
            Role::Leader { slot, start, bytes, write } => {
                let lowest = Address { displacement: address.displacement + start, ..address };
                let miss = self.look_up(lowest, bytes.into(), write);
                self.serve_miss(miss, Need::Group { plan: self.plan_number, miss, failures: 0 }, retry);
                if let Rm::Mem { base, index: index @ Some(_), .. } = self.host_place(address) {
                    self.asm.lea(Size::B8, RCX, Rm::Mem { base, index, displacement: 0 });
                }
                self.asm.store(Size::B8, frame::group_slot(slot), RCX);
                self.asm.group_in_rcx = Some(slot);
                Rm::at(RCX, distance_from_pointer(address))
            }
            Role::Follower { slot, displacement } => {
                if self.asm.group_in_rcx != Some(slot) {
                    self.asm.load(Size::B8, RCX, frame::group_slot(slot));
                    self.asm.group_in_rcx = Some(slot);
                }
                Rm::at(RCX, displacement)
            }
        }
    }

    /// Leaves the page's offset to the host's address in RCX, or takes the jump that it returns.
    fn look_up(&mut self, address: Address, bytes: usize, write: bool) -> Patch {
        let tlb = frame::tlb(Bank::new(address.privilege(self.mode), self.view));
        self.host_flags = Flags::NONE;
        self.compute_address(RAX, address, Size::B8);
        self.asm.load(Size::B4, RCX, RAX);
        self.asm.shift(Shift::Shr, Size::B4, RCX, Some(PAGE_SIZE.ilog2() as u8));
        self.asm.arith(Arith::Sub, Size::B8, RAX, if write { tlb.write } else { tlb.read });
        self.asm.arith_immediate(Arith::Cmp, Size::B8, RAX, (PAGE_SIZE - bytes) as i32);
        let miss = self.asm.jump_if(Condition::Above, 0);
        self.asm.load(Size::B8, RCX, tlb.host);
        miss
    }

    fn serve_miss(&mut self, miss: Patch, need: Need, retry: u32) {
        let stub = self.in_cold(|this| {
            this.call_service_here(need);
            this.asm.jump(retry);
        });
        self.asm.point(miss, stub);
    }

    /// The place of an address, given its page's offset in RCX. Taking it from the guest's registers again is sooner
    /// than waiting for the TLB's check.
    fn host_place(&mut self, address: Address) -> Rm {
        if address.width != Size::B8 {
            self.compute_address(RAX, address, Size::B8);
            self.asm.arith(Arith::Add, Size::B8, RCX, RAX);
            return Rm::at(RCX, 0);
        }
        let mut index = None;
        for (reg, scale) in [(address.index, address.scale), (address.base, 0)] {
            match self.pins.host(reg) {
                _ if reg == Reg::ZERO => {}
                Some(host) if index.is_none() => index = Some((host, scale)),
                None if scale != 0 => {
                    self.asm.load(Size::B8, RAX, frame::slot(reg));
                    self.asm.lea(Size::B8, RCX, Rm::indexed(RCX, RAX, scale, 0));
                }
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
