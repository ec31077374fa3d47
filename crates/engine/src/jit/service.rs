//! Enters generated code, and serves it when it calls Rust.

use std::ops::Range;

use super::effects::access_of;
use super::float_stack::Image;
use super::frame::BIAS;
use super::site::{CallSite, JUMP_MISS, Need, Position, Site};
use super::{Entry, Jit, MAX_TRACE_STEPS};
use crate::code::CodeCache;
use crate::core::{Core, Hot, Leave};
use crate::guest::{Access, Guest};
use crate::interpreter::{self, interpret};
use crate::memory::{PAGE_SIZE, fill_for};
use crate::uop::{Reg, Uop};

/// Generated code returns after this many steps at most, which bounds the host stack that guest calls can take.
const MAX_SLICE: i64 = 1 << 16;

/// A group's check may fail this often before a detour is worth compiling.
const FAILURES_BEFORE_DETOUR: u8 = 3;

/// Answers to generated code, besides the address of a trace.
const LEAVE: u64 = 0;
const GO_ON: u64 = 1;

struct Context<'a, G: Guest> {
    guest: &'a mut G,
    cache: &'a mut CodeCache<G::Call>,
    /// The ops that the interpreter is to run next, or a fault.
    outcome: Result<Option<Range<u32>>, G::Fault>,
}

impl<Call: Copy> CodeCache<Call> {
    /// Runs from the trace at the pc until generated code gives up. The budget must cover the longest trace.
    pub(crate) fn run_trace<G: Guest<Call = Call>>(&mut self, guest: &mut G, entry: Entry) -> Result<(), G::Fault> {
        let Some(jit) = &self.jit else { return Ok(()) };
        let core = guest.core();
        let (enter, pc) = (jit.arena.address(jit.stubs.enter[core.code_bank().index()]), core.pc);
        let hot: *mut Hot = core.hot.pointer();
        core.hot.frame.budget = (core.hot.budget - i64::from(MAX_TRACE_STEPS)).min(MAX_SLICE);
        core.hot.frame.reserve = core.hot.budget - core.hot.frame.budget;
        core.hot.frame.resident = Default::default();
        self.statistics.entries += 1;
        let mut context = Context { guest, cache: self, outcome: Ok(None) };
        // SAFETY: `enter` is the stub of that signature, and `entry` a live trace, both in the arena that the cache owns.
        // Generated code touches only `Hot`, RAM that the TLB vouches for, and the stack. It reaches the context only
        // through `serve` and the guest's functions, one at a time, and nothing else uses the context until it returns.
        unsafe {
            (*hot).frame.service = serve::<G> as *const () as u64;
            (*hot).frame.guest = &raw mut *context.guest as u64;
            (*hot).frame.context = &raw mut context as u64;
            let enter: extern "sysv64" fn(*mut u8, u64, u64) = std::mem::transmute(enter);
            enter(hot.cast::<u8>().add(BIAS), entry.0, pc);
        }
        context.give_back_float_stack();
        if let Some(uops) = context.outcome? {
            self.statistics.bailouts += 1;
            interpret(guest, &self.uops[uops.start as usize..uops.end as usize], &self.calls)?;
        }
        Ok(())
    }
}

extern "sysv64" fn serve<G: Guest>(context: &mut Context<G>, site: u32) -> u64 {
    match CallSite::unpack(site) {
        Some(site) => context.run_routine(site),
        None if site == JUMP_MISS => context.jump(None, None),
        None => context.serve_site(site),
    }
}

impl<G: Guest> Context<'_, G> {
    #[inline(never)]
    fn serve_site(&mut self, site: u32) -> u64 {
        let Some(jit) = &self.cache.jit else { return LEAVE };
        let (need, position) = match jit.sites[site as usize] {
            Site::Link(link) => return self.jump(link.offset, Some(site)),
            Site::Within(need, position) => (need, position),
        };
        let can_retry = match need {
            Need::Op => return self.run_op(&position),
            Need::FloatStack => return self.borrow_float_stack(),
            Need::Group { .. } if self.access_hits(position.uop) => self.note_group_failure(site, &position),
            Need::Tlb | Need::Group { .. } => self.fill_tlb(position.uop),
            Need::Bailout | Need::Exit => false,
        };
        if can_retry {
            return GO_ON;
        }
        self.settle_at(&position);
        self.outcome = Ok((!matches!(need, Need::Exit)).then_some(position.uop..position.block_end));
        LEAVE
    }

    fn borrow_float_stack(&mut self) -> u64 {
        let image = Image::of(&self.guest.lend_float_stack());
        let frame = &mut self.guest.core().hot.frame;
        (frame.float_stack, frame.resident.float_stack) = (image, true);
        GO_ON
    }

    #[inline]
    fn give_back_float_stack(&mut self) {
        let frame = &mut self.guest.core().hot.frame;
        if std::mem::take(&mut frame.resident.float_stack) {
            let (stack, history) = (frame.float_stack.stack(), frame.float_stack.history());
            self.guest.take_back_float_stack(&stack, history);
        }
    }

    /// Returns whether the group has a detour now.
    fn note_group_failure(&mut self, site: u32, position: &Position) -> bool {
        let Some(jit) = self.cache.jit.as_mut().filter(|jit| !jit.is_full()) else { return false };
        let Site::Within(Need::Group { plan, miss, failures }, _) = &mut jit.sites[site as usize] else { return false };
        *failures += 1;
        let (plan, miss, is_due) = (*plan, *miss, *failures > FAILURES_BEFORE_DETOUR);
        if is_due {
            let core = self.guest.core();
            core.pc = core.registers()[Reg::PAGE].wrapping_add(position.offset.into());
            jit.add_detour(core, plan, miss, *position, &self.cache.blocks, &self.cache.uops);
            self.cache.statistics.detours_compiled += 1;
        }
        is_due
    }

    /// Makes the core's state true, for a place `steps` into a trace.
    #[inline]
    fn settle(&mut self, pc: u64, steps: u8) -> &mut Core {
        let core = self.guest.core();
        core.pc = core.mode.wrap(pc);
        core.hot.budget = core.hot.frame.reserve + core.hot.frame.budget - i64::from(steps);
        core
    }

    #[inline]
    fn settle_at(&mut self, position: &Position) -> &mut Core {
        let registers = self.guest.core().registers_mut();
        position.recipe.carry_out(registers);
        let pc = registers[Reg::PAGE].wrapping_add(position.offset.into());
        self.settle(pc, position.steps)
    }

    #[inline]
    fn access_hits(&mut self, uop: u32) -> bool {
        let core = self.guest.core();
        access_of(&self.cache.uops[uop as usize].op).is_some_and(|(address, bytes, write)| {
            core.hit(address.privilege(core.mode), core.registers().address(&address), bytes, write).is_some()
        })
    }

    /// Returns whether the access will hit now. A fault is left for the interpreter to find again.
    #[inline]
    fn fill_tlb(&mut self, uop: u32) -> bool {
        self.cache.statistics.tlb_misses += 1;
        let Some((address, bytes, write)) = access_of(&self.cache.uops[uop as usize].op) else { return false };
        let core = self.guest.core();
        let revocations = core.memory.barrier.revocations;
        let (address, privilege) = (core.registers().address(&address), address.privilege(core.mode));
        let is_filled = address as usize % PAGE_SIZE + bytes <= PAGE_SIZE
            && fill_for(self.guest, privilege, address, if write { Access::Write } else { Access::Read }).is_ok();
        let core = self.guest.core();
        // If the walk took write tags away, a group's pointer may lead to a page that the barrier now guards.
        is_filled
            && core.leave == Leave::No
            && core.memory.barrier.revocations == revocations
            && core.hit(privilege, address, bytes, write).is_some()
    }

    #[inline]
    fn run_routine(&mut self, site: CallSite) -> u64 {
        self.give_back_float_stack();
        let hot = &self.guest.core().hot;
        let (index, pc) = (hot.frame.target, hot.registers[Reg::PAGE].wrapping_add(site.offset.into()));
        let budget = self.settle(pc, site.steps).hot.budget;
        let result = interpreter::call(self.guest, &self.cache.calls[index as usize]);
        self.go_on_after(result, budget, site.length)
    }

    fn run_op(&mut self, position: &Position) -> u64 {
        let (budget, uop) = (self.settle_at(position).hot.budget, self.cache.uops[position.uop as usize]);
        let result = interpret(self.guest, &[Uop { ends: 0, ..uop }], &[]).map(|_| None);
        self.go_on_after(result, budget, uop.ends)
    }

    /// `budget` is what there was before the op, and `length` is that of the instruction that it ends.
    #[inline(always)]
    fn go_on_after(&mut self, result: Result<Option<u64>, G::Fault>, budget: i64, length: u8) -> u64 {
        self.cache.statistics.calls += 1;
        let core = self.guest.core();
        // The op may have unmasked an exception.
        core.hot.frame.resident.float_status = false;
        core.hot.frame.budget -= budget - core.hot.budget;
        match result {
            Ok(None) if core.leave == Leave::No && core.hot.frame.budget >= 0 => return GO_ON,
            Ok(target) => core.finish_instruction(target, length),
            Err(fault) => self.outcome = Err(fault),
        }
        LEAVE
    }

    /// Finds the trace for a jump to an offset in this page, or else to the address that was in RAX.
    #[inline(never)]
    fn jump(&mut self, offset: Option<u16>, link: Option<u32>) -> u64 {
        self.cache.statistics.jump_misses += 1;
        let hot = &self.guest.core().hot;
        let pc = offset.map_or(hot.frame.target, |offset| hot.registers[Reg::PAGE].wrapping_add(offset.into()));
        let (has_budget, pc) = (hot.frame.budget >= 0, self.settle(pc, 0).pc);
        // A fetch sets accessed bits, so it must not happen before a breakpoint has had its say.
        if !has_budget || self.guest.core().observers.any_breakpoint_at(pc) {
            return LEAVE;
        }
        let Ok(tag) = self.cache.code_page_of(self.guest, pc) else { return LEAVE };
        let core = self.guest.core();
        if core.leave != Leave::No {
            return LEAVE;
        }
        if let (None, Some(entry)) = (link, Jit::known_trace(core, tag)) {
            return entry.0;
        }
        match (self.cache.block_at(tag, (pc % PAGE_SIZE as u64) as u16), &mut self.cache.jit) {
            (Some(id), Some(jit)) => {
                jit.connect(core, &mut self.cache.blocks[id as usize], link).map_or(LEAVE, |entry| entry.0)
            }
            _ => LEAVE,
        }
    }
}
