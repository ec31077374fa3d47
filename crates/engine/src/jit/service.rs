//! Enters generated code, and serves it when it calls Rust.

use std::ops::Range;

use super::effects::access_of;
use super::frame::BIAS;
use super::site::{JUMP_MISS, Need, Position, Site};
use super::{Entry, Jit, MAX_TRACE_STEPS};
use crate::code::CodeCache;
use crate::core::{Core, Hot, Leave};
use crate::guest::{Access, Guest};
use crate::interpreter::{self, interpret};
use crate::memory::{PAGE_SIZE, fill_for};
use crate::uop::{Op, Reg, Uop};

/// Generated code returns after this many steps at most, which bounds the host stack that guest calls can take.
const MAX_SLICE: i64 = 1 << 16;

/// Answers to generated code, besides the address of a trace.
const LEAVE: u64 = 0;
const GO_ON: u64 = 1;

struct Context<'a, G: Guest> {
    guest: &'a mut G,
    cache: &'a mut CodeCache<G::Call>,
    /// The part of the budget that R15 does not hold.
    reserve: i64,
    /// The ops that the interpreter is to run next, or a fault.
    outcome: Result<Option<Range<u32>>, G::Fault>,
}

impl<Call: Copy> CodeCache<Call> {
    /// Runs from the trace at the pc until generated code gives up. The budget must cover the longest trace.
    pub(crate) fn run_trace<G: Guest<Call = Call>>(&mut self, guest: &mut G, entry: Entry) -> Result<(), G::Fault> {
        let Some(jit) = &self.jit else { return Ok(()) };
        let core = guest.core();
        let (enter, pc) = (jit.arena.address(jit.stubs.enter[core.mode.privilege as usize]), core.pc);
        let hot: *mut Hot = core.hot.pointer();
        core.hot.frame.budget = (core.hot.budget - i64::from(MAX_TRACE_STEPS)).min(MAX_SLICE);
        let reserve = core.hot.budget - core.hot.frame.budget;
        core.hot.frame.resident = Default::default();
        self.statistics.entries += 1;
        let mut context = Context { guest, cache: self, reserve, outcome: Ok(None) };
        // SAFETY: `enter` is the stub of that signature, and `entry` a live trace, both in the arena that the cache owns.
        // Generated code touches only `Hot`, RAM that the TLB vouches for, and the stack. It reaches the context only
        // through `serve`, and nothing else uses the context until it returns.
        unsafe {
            (*hot).frame.service = serve::<G> as *const () as u64;
            (*hot).frame.context = &raw mut context as u64;
            let enter: extern "sysv64" fn(*mut u8, u64, u64) = std::mem::transmute(enter);
            enter(hot.cast::<u8>().add(BIAS), entry.0, pc);
        }
        if let Some(uops) = context.outcome? {
            self.statistics.bailouts += 1;
            interpret(guest, &self.uops[uops.start as usize..uops.end as usize], &self.calls)?;
        }
        Ok(())
    }
}

extern "sysv64" fn serve<G: Guest>(context: &mut Context<G>, site: u32) -> u64 {
    let Some(jit) = &context.cache.jit else { return LEAVE };
    if site == JUMP_MISS {
        return context.jump(None, None);
    }
    let described = jit.sites[site as usize];
    match described {
        Site::Link(link) => context.jump(link.offset, Some(site)),
        Site::Within(Need::Tlb, position) if context.fill_tlb(position.uop) => GO_ON,
        Site::Within(Need::Op, position) => context.run_op(&position),
        Site::Within(need, position) => {
            context.settle_at(&position);
            context.outcome = Ok((need != Need::Exit).then_some(position.uop..position.block_end));
            LEAVE
        }
    }
}

impl<G: Guest> Context<'_, G> {
    /// Makes the core's state true, for a place `steps` into a trace.
    #[inline]
    fn settle(&mut self, pc: u64, steps: u8) -> &mut Core {
        let core = self.guest.core();
        core.pc = core.mode.wrap(pc);
        core.hot.budget = self.reserve + core.hot.frame.budget - i64::from(steps);
        core
    }

    #[inline]
    fn settle_at(&mut self, position: &Position) -> &mut Core {
        let registers = self.guest.core().registers_mut();
        position.recipe.carry_out(registers);
        let pc = registers[Reg::PAGE].wrapping_add(position.offset.into());
        self.settle(pc, position.steps)
    }

    /// Returns whether the access will hit now. A fault is left for the interpreter to find again.
    #[inline]
    fn fill_tlb(&mut self, uop: u32) -> bool {
        self.cache.statistics.tlb_misses += 1;
        let Some((address, bytes, write)) = access_of(&self.cache.uops[uop as usize].op) else { return false };
        let core = self.guest.core();
        // The walk may take write tags away.
        core.hot.group_offsets = [0; _];
        let (address, privilege) = (core.registers().address(&address), address.privilege(core.mode));
        address as usize % PAGE_SIZE + bytes <= PAGE_SIZE
            && fill_for(self.guest, privilege, address, if write { Access::Write } else { Access::Read }).is_ok()
            && self.guest.core().leave == Leave::No
            && self.guest.core().hit(privilege, address, bytes, write).is_some()
    }

    #[inline]
    fn run_op(&mut self, position: &Position) -> u64 {
        self.cache.statistics.calls += 1;
        let (budget, uop) = (self.settle_at(position).hot.budget, self.cache.uops[position.uop as usize]);
        let result = match uop.op {
            Op::Call { index } => interpreter::call(self.guest, &self.cache.calls[index as usize]),
            op => interpret(self.guest, &[Uop { op, ends: 0 }], &[]).map(|_| None),
        };
        let core = self.guest.core();
        // The op may have unmasked an exception.
        core.hot.frame.resident.float_status = false;
        core.hot.frame.budget -= budget - core.hot.budget;
        match result {
            Ok(None) if core.leave == Leave::No && core.hot.frame.budget >= 0 => return GO_ON,
            Ok(target) => core.finish_instruction(target, uop.ends),
            Err(fault) => self.outcome = Err(fault),
        }
        LEAVE
    }

    /// Finds the trace for a jump to an offset in this page, or else to the address that was in RAX.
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
