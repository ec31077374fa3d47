//! Compiles a trace in one pass over its ops.
//!
//! A trace is a path through the blocks of one code page, with one way in and many ways out. Rare paths go to a cold
//! part of the arena, and call Rust at once.

use super::asm::{Asm, RCX};
use super::effects::{needs_flags, sets_all_flags, written};
use super::exits::SideExit;
use super::frame::Pins;
use super::memory::Pointer;
use super::recipe::Recipe;
use super::sharing::{Role, roles};
use super::site::{Need, Position, Site};
use super::stubs::Stubs;
use super::vector::Resident;
use crate::code::Block;
use crate::flags::{Condition, Flags};
use crate::guest::Mode;
use crate::uop::{Op, Uop};

/// The two ways into a trace.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entries {
    /// For a jump to the virtual address in RAX, whose offset is right. It checks that the page is this code page.
    pub checked: u32,
    /// For a jump within the page.
    pub body: u32,
}

pub(super) struct Compiler<'a> {
    pub asm: Asm<'a>,
    /// Where the next cold code goes.
    pub cold: u32,
    pub pins: &'a Pins,
    pub stubs: &'a Stubs,
    pub sites: &'a mut Vec<Site>,
    pub mode: Mode,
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
    pub side_exits: Vec<SideExit>,
}

impl Compiler<'_> {
    pub fn trace(&mut self, blocks: &[&Block], uops: &[Uop]) -> Entries {
        let ops_of = |block: &Block| &uops[block.uops.start as usize..block.uops.end as usize];
        // Worked out backwards, and so popped in order.
        let mut flags_matter = Vec::new();
        let mut matter = true;
        for block in blocks.iter().rev() {
            for uop in ops_of(block).iter().rev() {
                flags_matter.push(matter);
                matter = needs_flags(&uop.op) || (matter && !sets_all_flags(&uop.op));
            }
            matter |= block.second_page.is_some();
        }

        let mut roles = roles(blocks.iter().flat_map(|block| ops_of(block)).map(|uop| &uop.op)).into_iter();
        let entries = self.entries(blocks[0]);
        for (index, block) in blocks.iter().enumerate() {
            (self.position.offset, self.position.block_end) = (block.bytes.start, block.uops.end);
            if let Some(tag) = block.second_page {
                self.check_second_page(tag);
            }
            let ops = ops_of(block);
            for (number, uop) in ops.iter().enumerate() {
                self.position.uop = block.uops.start + number as u32;
                self.flags_matter = flags_matter.pop().unwrap_or(true);
                self.role = roles.next().unwrap_or(Role::Alone);
                self.op(&uop.op, &ops[number + 1..]);
                self.position.offset += u16::from(uop.ends);
                self.position.steps += u8::from(uop.ends != 0);
            }
            self.end_block(block, &ops[ops.len() - 1].op, blocks.get(index + 1).map(|next| next.bytes.start));
        }
        self.emit_side_exits();
        entries
    }

    fn op(&mut self, op: &Op, following: &[Uop]) {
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
            Op::Call { .. } => self.run_in_rust(),
        }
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
        self.asm.call(self.stubs.service);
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

    /// Has Rust run the current op, which does not touch guest memory unless it is a call.
    pub fn run_in_rust(&mut self) {
        self.call_service_here(Need::Op);
        self.resident.float_status = false;
        (self.recipe, self.host_flags) = (Recipe::default(), Flags::NONE);
    }
}
