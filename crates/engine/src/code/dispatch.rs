//! The loop that finds the next block and runs it.

use super::{BlockId, CodeCache, CodeTag};
use crate::core::Leave;
use crate::guest::Guest;
use crate::interpreter::interpret;
use crate::jit::{Jit, MAX_TRACE_STEPS};
use crate::memory::{PAGE_SIZE, page_of};
use crate::uop::Reg;

/// Why a run ended, if not by a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    BudgetSpent,
    /// [`crate::Core::stop`] was called.
    Stopped,
    /// The next instruction has a breakpoint, of either owner.
    Breakpoint,
}

impl<Call: Copy> CodeCache<Call> {
    /// Runs from [`crate::Core::pc`] until the budget is spent. A breakpoint on the very first instruction is the
    /// caller's to check. After a fault, the pc is that of the faulting instruction, whose step is not counted.
    pub fn run<G: Guest<Call = Call>>(&mut self, guest: &mut G) -> Result<Exit, G::Fault> {
        let first_step = guest.core().steps();
        loop {
            let core = guest.core();
            if core.hot.budget == 0 {
                return Ok(Exit::BudgetSpent);
            }
            if core.observers.any_breakpoint_at(core.pc) && core.steps() != first_step {
                return Ok(Exit::Breakpoint);
            }
            self.run_some(guest)?;
            if guest.core().leave == Leave::Run {
                return Ok(Exit::Stopped);
            }
        }
    }

    /// Runs a block, or traces until they give up. It may also do no more than clean up.
    #[inline]
    fn run_some<G: Guest<Call = Call>>(&mut self, guest: &mut G) -> Result<(), G::Fault> {
        let core = guest.core();
        let (pc, mode, steps) = (core.pc, core.mode, core.steps());
        if self.tagged_modes[core.code_bank().index()].replace(mode) != Some(mode) {
            core.forget_code_tags(core.code_bank());
        }
        let tag = self.code_page_of(guest, pc)?;
        // After the walk, which may itself have set a bit in a page that holds code.
        let core = guest.core();
        if !core.memory.barrier.stale_code.is_empty() {
            self.drop_stale_code(core);
        }
        core.leave = Leave::No;
        let fits_trace = core.hot.budget >= MAX_TRACE_STEPS.into();
        let previous = self.previous.take();
        let expected = previous.map(|(id, jumped)| self.blocks[id as usize].next[usize::from(jumped)]).filter(|&id| {
            let block = &self.blocks[id as usize];
            block.is_live && (block.tag, u64::from(block.bytes.start)) == (tag, pc % PAGE_SIZE as u64)
        });
        if fits_trace
            && expected.is_none()
            && let Some(entry) = Jit::known_trace(core, tag)
        {
            self.run_trace(guest, entry)?;
            // A trace takes no step if it starts with an instruction whose second page needs a look.
            if guest.core().steps() != steps {
                return Ok(());
            }
        }
        if self.is_full() {
            self.clear(guest.core());
            return Ok(());
        }
        let Some(id) = self.find_block(guest, tag, expected)? else { return Ok(()) };
        if let Some((previous, jumped)) = previous {
            self.blocks[previous as usize].next[usize::from(jumped)] = id;
        }
        self.run_block(guest, id, fits_trace)
    }

    /// The block at the pc, or nothing if the search has to start again.
    #[inline]
    fn find_block<G: Guest<Call = Call>>(
        &mut self,
        guest: &mut G,
        tag: CodeTag,
        expected: Option<BlockId>,
    ) -> Result<Option<BlockId>, G::Fault> {
        let pc = guest.core().pc;
        let id = match expected.or_else(|| self.block_at(tag, (pc % PAGE_SIZE as u64) as u16)) {
            Some(id) => id,
            None => self.decode(guest, tag, pc)?,
        };
        if let Some(expected) = self.blocks[id as usize].second_page
            && self.second_page_of(guest, pc)? != expected
        {
            self.drop_block(guest.core(), id);
            return Ok(None);
        }
        Ok((!guest.core().is_leaving()).then_some(id))
    }

    #[inline]
    fn run_block<G: Guest<Call = Call>>(
        &mut self,
        guest: &mut G,
        id: BlockId,
        fits_trace: bool,
    ) -> Result<(), G::Fault> {
        let (core, block) = (guest.core(), &self.blocks[id as usize]);
        if fits_trace {
            if !block.compiled.starts_trace() && self.is_hot(block) {
                self.compile::<G>(core, id);
            }
            if let Some(entry) =
                self.jit.as_mut().and_then(|jit| jit.connect(core, &mut self.blocks[id as usize], None))
            {
                return self.run_trace(guest, entry);
            }
        }
        core.hot.registers[Reg::PAGE] = page_of(core.pc);
        self.statistics.blocks_interpreted += 1;
        let jumped = interpret(guest, self.uops_of(&self.blocks[id as usize]), &self.calls)?;
        self.previous = Some((id, jumped));
        let block = &mut self.blocks[id as usize];
        if block.runs < u16::MAX {
            block.runs += 1;
            block.jumps += u16::from(jumped);
        }
        Ok(())
    }
}
