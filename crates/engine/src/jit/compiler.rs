//! Compiles a trace in one pass over its ops.
//!
//! A trace is a path through the blocks of one code page, with one way in and many ways out. Rare paths go to a cold
//! part of the arena, and call Rust at once.

use std::ops::Range;

use super::asm::{Arith, Asm, RAX, RCX};
use super::effects::{needs_flags, sets_all_flags, written};
use super::exits::SideExit;
use super::frame::{self, BUDGET, Pins};
use super::loans::Loans;
use super::memory::Pointer;
use super::recipe::Recipe;
use super::residence::Resident;
use super::sharing::{Role, roles};
use super::site::{CallSite, Need, Position, Site};
use super::stubs::Stubs;
use crate::code::Block;
use crate::flags::{Condition, Flags, Source};
use crate::guest::Mode;
use crate::memory::tlb::{Bank, View};
use crate::uop::{Op, Operand, Reg, Size, Uop};

/// The two ways into a trace.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entries {
    /// For a jump to the virtual address in RAX, whose offset is right. It checks that the page is this code page.
    pub checked: u32,
    /// For a jump within the page.
    pub body: u32,
}

/// What a trace and its detours have in common.
#[derive(Clone)]
pub(super) struct Plan {
    /// Its blocks, in `Jit::paths`.
    pub path: Range<u32>,
    pub loans: Loans,
    /// Calls the shared service, with the loans ended meanwhile.
    pub service: u32,
    /// The first instruction's offset in the page, and its code.
    pub head: (u16, u32),
    /// Whether anything can see the flags with which it starts.
    pub head_needs_flags: bool,
}

pub(super) struct Compiler<'a> {
    pub asm: Asm<'a>,
    /// Where the next cold code goes.
    pub cold: u32,
    pub plan: Plan,
    pub plan_number: u32,
    /// As they are with the loans.
    pub pins: Pins,
    /// The host's address of each of the front end's functions.
    pub functions: fn(u16) -> usize,
    pub has_exact_floats: bool,
    pub stubs: &'a Stubs,
    pub sites: &'a mut Vec<Site>,
    pub mode: Mode,
    pub view: View,
    /// The current op. Its recipe is filled in when a site is made.
    pub position: Position,
    pub recipe: Recipe,
    /// The flags that the host's flags have right.
    pub host_flags: Flags,
    /// Whether anything can see the flags that the current op leaves.
    pub flags_matter: bool,
    /// How the current op's access finds its page.
    pub role: Role,
    pub update: Pointer,
    pub resident: Resident,
    /// The borrowed floating-point stack has the address of this page, for its last instruction.
    pub page_is_noted: bool,
    pub side_exits: Vec<SideExit>,
}

/// Whether anything can see the flags before the first op, and then after each.
fn flags_that_matter(blocks: &[&Block], uops: &[Uop], roles: &[Role]) -> Vec<bool> {
    let (mut matter, mut next) = (vec![true; roles.len() + 1], roles.len());
    for block in blocks.iter().rev() {
        for Uop { op, .. } in block.ops(uops).iter().rev() {
            next -= 1;
            matter[next] = needs_flags(op, roles[next]) || (matter[next + 1] && !sets_all_flags(op));
        }
        matter[next] |= block.second_page.is_some();
    }
    matter
}

impl Compiler<'_> {
    pub fn trace(&mut self, blocks: &[&Block], uops: &[Uop]) -> Entries {
        let ops = || blocks.iter().flat_map(|block| block.ops(uops)).map(|uop| &uop.op);
        let entries = self.entries(blocks[0]);
        let loans = self.plan.loans;
        if !loans.is_empty() {
            loans.begin(&mut self.asm);
            self.plan.service = self.in_cold(|this| {
                loans.end(&mut this.asm);
                this.asm.call(this.stubs.service);
                loans.begin(&mut this.asm);
                this.asm.ret();
            });
        }
        let (roles, head) = (roles(ops()), blocks[0]);
        let flags_matter = flags_that_matter(blocks, uops, &roles);
        (self.plan.head, self.plan.head_needs_flags) = ((head.bytes.start, self.asm.at), flags_matter[0]);
        self.blocks(blocks, uops, &roles, &flags_matter[1..], None);
        entries
    }

    /// Compiles the rest of a trace again from an op on, with every access checked by itself.
    pub fn detour(&mut self, blocks: &[&Block], uops: &[Uop], from: Position) {
        let blocks = &blocks[blocks.iter().take_while(|block| !block.uops.contains(&from.uop)).count()..];
        let roles = vec![Role::Alone; blocks.iter().map(|block| block.uops.len()).sum()];
        (self.position, self.recipe) = (from, from.recipe);
        self.blocks(blocks, uops, &roles, &flags_that_matter(blocks, uops, &roles)[1..], Some(from.uop));
    }

    /// `roles` and `flags_matter` are by op. `from` is an op in the first block, whose position is set already.
    fn blocks(
        &mut self,
        blocks: &[&Block],
        uops: &[Uop],
        roles: &[Role],
        flags_matter: &[bool],
        mut from: Option<u32>,
    ) {
        let mut first_of_block = 0;
        for (index, block) in blocks.iter().enumerate() {
            let skipped = from.take().map(|uop| (uop - block.uops.start) as usize).unwrap_or_else(|| {
                (self.position.offset, self.position.block_end) = (block.bytes.start, block.uops.end);
                block.second_page.into_iter().for_each(|tag| self.check_second_page(tag));
                0
            });
            let ops = block.ops(uops);
            for (number, uop) in ops.iter().enumerate().skip(skipped) {
                self.position.uop = block.uops.start + number as u32;
                (self.role, self.flags_matter) =
                    (roles[first_of_block + number], flags_matter[first_of_block + number]);
                self.op(uop, &ops[number + 1..]);
                self.position.offset += u16::from(uop.ends);
                self.position.steps += u8::from(uop.ends != 0);
            }
            first_of_block += ops.len();
            self.end_block(block, &ops[ops.len() - 1].op, blocks.get(index + 1).map(|next| next.bytes.start));
        }
        self.emit_side_exits();
    }

    fn op(&mut self, uop: &Uop, following: &[Uop]) {
        let op = &uop.op;
        if let Op::SetIf { condition, .. } | Op::MoveIf { condition, .. } = *op {
            // While what was compared is still in registers.
            self.prepare_condition(condition);
        }
        if self.flags_matter && !sets_all_flags(op) {
            self.forget_replaced_overlay(op);
            written(op).into_iter().flatten().for_each(|reg| self.release_register(reg));
        }
        match *op {
            Op::Nop | Op::Jump { .. } | Op::Branch { .. } | Op::BranchOnBits { .. } | Op::JumpTo { .. } => {}
            Op::Const { dst, value } => self.constant(dst, value),
            Op::Move { dst, src, size } => self.copy(dst, src, size),
            Op::Extend { dst, src, from, signed, size } => self.extend(dst, self.pins.place(src), from, signed, size),
            Op::SetSecondByte { dst, src } => self.set_second_byte(dst, src),
            Op::LoadAddress { dst, address, size } => self.load_address(dst, address, size),
            Op::Load { dst, address, from, signed, size } => {
                let place = self.access(address, from.bytes(), false, false);
                self.extend(dst, place, from, signed, size);
            }
            Op::Store { address, src, size } => {
                let (place, value) = (self.access(address, size.bytes(), true, false), self.value(src));
                self.asm.store_value(size, place, value);
            }
            Op::LoadForUpdate { dst, address, size } => self.load_for_update(dst, address, size, following),
            Op::StoreBack { src, size } => self.store_back(src, size),
            Op::Alu { op, size, dst, a, b, set_flags } => self.alu(op, size, dst, a, b, set_flags),
            Op::Unary { op, size, dst } => self.unary(op, size, dst),
            Op::DoubleShift { left, size, dst, fill, count } => self.double_shift(left, size, dst, fill, count),
            Op::ReadFlags { dst } => self.read_flags(dst),
            Op::WriteFlags { src } => {
                (self.recipe, self.host_flags) =
                    (Recipe::of(Source::Bits, Size::B1, Some(src.into()), None), Flags::NONE);
            }
            Op::ReadSteps { dst } => self.read_steps(dst),
            Op::Compare { size, a, b } => self.compare(false, size, a, b),
            Op::Test { size, a, b } => self.compare(true, size, a, b),
            Op::TestBit { size, a, bit } => self.test_bit(size, a, bit),
            Op::FindBit { highest, size, dst, src } => self.find_bit(highest, size, dst, src),
            Op::WideMul { signed, size, low, high, by, set_flags } => {
                self.wide_mul(signed, size, low, high, by, set_flags)
            }
            Op::Quotient { signed, size, dst, a, b } => self.quotient(signed, size, dst, a, b),
            Op::CountLeadingZeros { size, dst, src } => self.count_leading_zeros(size, dst, src),
            Op::ReplaceFlagsIfZero { test, flags } => self.replace_flags_if_zero(test, flags),
            Op::Divide { signed, size, low, high, by } => self.divide(signed, size, low, high, by),
            Op::SetIf { condition, dst } => self.set_if(condition, dst),
            Op::MoveIf { condition, size, dst, src } => self.move_if(condition, size, dst, src),
            Op::TrapIfBelow { a, b, .. } => self.trap_if_below(a, b),
            Op::VectorLoad { dst, address, bytes, aligned } => self.vector_load(dst, address, bytes, aligned),
            Op::VectorStore { address, src, bytes, aligned } => self.vector_store(address, src, bytes, aligned),
            Op::Vector(op) => self.vector(op),
            Op::FloatStack { op, address } => self.stack_op(op, address),
            Op::Call { index } => self.call_routine(index, uop.ends),
            Op::CallIfSet { test, .. } => {
                self.host_flags = Flags::NONE;
                self.asm.arith_immediate(Arith::Cmp, Size::B8, self.pins.place(test), 0);
                self.bail_out_if(Condition::NotEqual);
            }
            Op::Function { number, argument } => self.call_function(number, argument),
        }
    }

    fn read_steps(&mut self, dst: Reg) {
        self.host_flags = Flags::NONE;
        self.asm.load(Size::B8, RAX, frame::BUDGET_ENDS_AT);
        self.asm.arith(Arith::Sub, Size::B8, RAX, frame::RESERVE);
        self.asm.arith(Arith::Sub, Size::B8, RAX, BUDGET);
        self.asm.arith_immediate(Arith::Add, Size::B8, RAX, self.position.steps.into());
        self.commit(dst, RAX, Size::B8);
    }

    fn call_routine(&mut self, index: u32, length: u8) {
        self.flush_flags();
        self.asm.constant(RAX, index.into());
        self.asm
            .constant(RCX, CallSite { offset: self.position.offset, steps: self.position.steps, length }.pack().into());
        self.asm.call(self.plan.service);
        (self.resident.float_status, self.resident.float_stack, self.host_flags) = (false, false, Flags::NONE);
    }

    fn call_function(&mut self, number: u16, argument: u32) {
        // It may change any register that is in memory.
        for operand in self.recipe.values.into_iter().flatten() {
            match operand {
                Operand::Reg(reg) if self.flags_matter && self.pins.host(reg).is_none() => self.release_register(reg),
                _ => {}
            }
        }
        self.asm.constant(RAX, argument.into());
        self.asm.constant(RCX, (self.functions)(number) as u64);
        self.asm.call(self.stubs.function);
        self.host_flags = Flags::NONE;
    }

    /// Where the translations for its code are.
    pub fn bank(&self) -> Bank {
        Bank::new(self.mode.privilege, self.view)
    }

    /// Emits into the cold part, and returns where.
    pub fn in_cold(&mut self, emit: impl FnOnce(&mut Self)) -> u32 {
        let start = self.cold;
        let hot = std::mem::replace(&mut self.asm.at, start);
        emit(self);
        self.cold = std::mem::replace(&mut self.asm.at, hot);
        start
    }

    pub fn call_service(&mut self, site: Site) {
        self.asm.constant(RCX, self.sites.len() as u64);
        // On the way to a link the loans have ended.
        self.asm.call(if let Site::Link(_) = site { self.stubs.service } else { self.plan.service });
        self.sites.push(site);
    }

    pub fn call_service_here(&mut self, need: Need) {
        self.call_service(Site::Within(need, Position { recipe: self.recipe, ..self.position }));
    }

    /// Emits cold code that leaves the op, of which nothing has been done, to the interpreter. Returns where.
    pub fn bailout(&mut self) -> u32 {
        self.in_cold(|this| this.call_service_here(Need::Bailout))
    }

    pub fn bail_out_if(&mut self, condition: Condition) {
        let stub = self.bailout();
        self.asm.jump_if(condition, stub);
    }

    /// Has Rust run the current op, which does not touch guest memory.
    pub fn run_in_rust(&mut self) {
        self.call_service_here(Need::Op);
        self.resident.float_status = false;
        (self.recipe, self.host_flags) = (Recipe::default(), Flags::NONE);
    }
}
