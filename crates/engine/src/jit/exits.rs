//! Emits the ways into and out of a trace.
//!
//! R15 holds the budget less the longest trace, so a trace that starts can always finish. Each way out subtracts the
//! steps that were taken, and goes on to the next trace only if R15 is still not negative.

use super::asm::{Arith, Patch, RAX, RCX, RDX, Rm, Shift};
use super::compiler::{Compiler, Entries};
use super::frame::{self, BUDGET};
use super::recipe::Recipe;
use super::site::{Link, Need, Site};
use crate::code::{Block, CodeTag};
use crate::flags::{Condition, Flags};
use crate::memory::PAGE_SIZE;
use crate::uop::{JumpKind, Op, Reg, Size};

const PAGE: Rm = frame::slot(Reg::PAGE);

/// The less likely way of a branch, which is emitted after the trace.
pub(super) struct SideExit {
    branch: Patch,
    offset: i32,
    steps: u8,
    recipe: Recipe,
}

fn in_page(offset: i32) -> Option<u16> {
    u16::try_from(offset).ok().filter(|&offset| usize::from(offset) < PAGE_SIZE)
}

impl Compiler<'_> {
    fn pc_size(&self) -> Size {
        if self.mode.narrow { Size::B4 } else { Size::B8 }
    }

    /// Compares the code tag of the page at `page`, which it destroys, with `tag`. Uses RCX.
    fn compare_code_tag(&mut self, page: super::asm::Host, tag: CodeTag) {
        self.asm.load(Size::B4, RCX, page);
        self.asm.shift(Shift::Shr, Size::B4, RCX, Some(PAGE_SIZE.ilog2() as u8));
        self.asm.arith(Arith::Add, Size::B8, page, frame::tlb(self.bank()).code);
        self.asm.arith_immediate(Arith::Cmp, Size::B8, page, tag as i32);
    }

    pub fn entries(&mut self, head: &Block) -> Entries {
        let checked = self.asm.at;
        self.asm.lea(Size::B8, RDX, Rm::at(RAX, -i32::from(head.bytes.start)));
        self.asm.store(Size::B8, PAGE, RDX);
        self.compare_code_tag(RDX, head.tag);
        self.asm.jump_if(Condition::NotEqual, self.stubs.wrong_trace[self.bank().index()]);
        Entries { checked, body: self.asm.at }
    }

    pub fn check_second_page(&mut self, tag: CodeTag) {
        self.host_flags = Flags::NONE;
        self.load_pc(PAGE_SIZE as i32);
        self.compare_code_tag(RAX, tag);
        let exit = self.in_cold(|this| this.call_service_here(Need::Exit));
        self.asm.jump_if(Condition::NotEqual, exit);
    }

    fn load_pc(&mut self, offset: i32) {
        self.asm.load(Size::B8, RAX, PAGE);
        self.asm.arith_immediate(Arith::Add, self.pc_size(), RAX, offset);
    }

    /// `next` is the offset of the block with which the trace goes on.
    pub fn end_block(&mut self, block: &Block, last: &Op, next: Option<u16>) {
        let after = i32::from(block.bytes.end);
        let onward = match *last {
            Op::JumpTo { target, kind } => return self.jump_to(target, kind, after),
            Op::Jump { offset, kind: JumpKind::Call } => return self.call(offset, after),
            Op::Jump { offset, .. } => offset,
            Op::Branch { offset, .. } | Op::BranchOnBits { offset, .. } => {
                let condition = self.test_for_branch(last);
                let taken = next.map_or(block.mostly_jumps(), |next| i32::from(next) == offset);
                let (leave_if, side, onward) =
                    if taken { (condition.opposite(), after, offset) } else { (condition, offset, after) };
                let branch = self.asm.jump_if(leave_if, 0);
                self.side_exits.push(SideExit {
                    branch,
                    offset: side,
                    steps: self.position.steps,
                    recipe: self.recipe,
                });
                onward
            }
            _ => after,
        };
        if next.is_none() {
            self.exit(onward);
        }
    }

    /// Returns the condition on the host's flags under which a branch is taken.
    fn test_for_branch(&mut self, branch: &Op) -> Condition {
        match *branch {
            Op::Branch { condition, .. } => {
                self.prepare_condition(condition);
                condition
            }
            Op::BranchOnBits { a, size, bit, if_zero, .. } => {
                let place = self.pins.place(a);
                self.host_flags = Flags::NONE;
                match bit {
                    Some(bit) => self.asm.bit_test(place, bit),
                    None => self.asm.arith_immediate(Arith::Cmp, size, place, 1),
                }
                if if_zero == bit.is_none() { Condition::Below } else { Condition::AboveOrEqual }
            }
            _ => unreachable!("not a branch"),
        }
    }

    pub fn emit_side_exits(&mut self) {
        for exit in std::mem::take(&mut self.side_exits) {
            self.asm.point(exit.branch, self.asm.at);
            (self.position.steps, self.recipe) = (exit.steps, exit.recipe);
            self.exit(exit.offset);
        }
    }

    /// Sets the host's sign flag if the budget has run low.
    fn count_steps(&mut self) {
        self.asm.arith_immediate(Arith::Sub, Size::B8, BUDGET, self.position.steps.into());
    }

    /// Emits the cold end of a link, and has `emit` make the jump to it that will be patched.
    fn link(&mut self, offset: Option<u16>, emit: impl FnOnce(&mut Self, u32) -> Patch) {
        let unlinked = self.cold;
        let patch = emit(self, unlinked);
        self.in_cold(|this| {
            this.call_service(Site::Link(Link { patch, unlinked, offset, next: None }));
            this.asm.jump_to(RCX);
        });
    }

    /// Ends the trace on its way to an offset from its page. Returns the offset if it is within the page.
    fn depart(&mut self, offset: i32) -> Option<u16> {
        self.flush_flags();
        self.plan.loans.end(&mut self.asm);
        if in_page(offset).is_none() {
            self.load_pc(offset);
        }
        self.count_steps();
        in_page(offset)
    }

    /// Jumps back to the trace's own start, with the loans as they are.
    fn repeat(&mut self) {
        let (offset, code) = self.plan.head;
        if self.plan.head_needs_flags {
            self.flush_flags();
        }
        self.count_steps();
        self.asm.jump_if(Condition::NotNegative, code);
        let out_of_budget = self.in_cold(|this| {
            this.flush_flags();
            this.plan.loans.end(&mut this.asm);
            this.load_pc(offset.into());
            this.asm.jump(this.stubs.jump_miss);
        });
        self.asm.jump(out_of_budget);
    }

    fn exit(&mut self, offset: i32) {
        if offset == self.plan.head.0.into() {
            return self.repeat();
        }
        let near = self.depart(offset);
        self.link(near, |this, unlinked| {
            let patch = this.asm.jump_if(Condition::NotNegative, unlinked);
            this.asm.jump(unlinked);
            patch
        });
    }

    fn call(&mut self, offset: i32, return_offset: i32) {
        let near = self.depart(offset);
        self.link(near, |this, unlinked| {
            this.asm.jump_if(Condition::Negative, unlinked);
            this.asm.call(unlinked)
        });
        self.return_site(return_offset);
    }

    /// Where a guest's return lands, with its target in RAX. Most likely that is the instruction after the call.
    fn return_site(&mut self, offset: i32) {
        self.asm.lea(Size::B4, RCX, Rm::at(RAX, -offset));
        self.asm.test_immediate(Size::B4, RCX, PAGE_SIZE as i32 - 1);
        self.link(None, |this, unlinked| this.asm.jump_if(Condition::Equal, unlinked));
        self.asm.jump(self.stubs.jump[self.bank().index()]);
    }

    fn jump_to(&mut self, target: Reg, kind: JumpKind, return_offset: i32) {
        self.flush_flags();
        self.asm.load(self.pc_size(), RAX, self.pins.place(target));
        self.plan.loans.end(&mut self.asm);
        self.count_steps();
        self.asm.jump_if(Condition::Negative, self.stubs.jump_miss);
        if kind == JumpKind::Return {
            return self.asm.ret();
        }
        self.asm.extend(RCX, RAX.into(), Size::B2, false, Size::B4);
        if kind == JumpKind::Call {
            self.asm.call_to(frame::jump_cache(self.bank()));
            self.return_site(return_offset);
        } else {
            self.asm.jump_to(frame::jump_cache(self.bank()));
        }
    }
}
