//! Decides when to compile, and which path through the blocks a trace takes.

use super::{Block, BlockId, CodeCache, Tier};
use crate::core::Core;
use crate::guest::Guest;
use crate::jit::{Jit, MAX_TRACE_STEPS};
use crate::uop::{JumpKind, Op, Uop};

/// Compiling a trace costs about as much as interpreting its first block this often.
const RUNS_BEFORE_COMPILING: u16 = 16;
/// A longer trace links to a block's own trace, and does not copy it.
const MAX_STEPS_BEFORE_COPYING: u8 = 64;

impl Block {
    pub(crate) fn ops<'a>(&self, uops: &'a [Uop]) -> &'a [Uop] {
        &uops[self.uops.start as usize..self.uops.end as usize]
    }

    pub(crate) fn mostly_jumps(&self) -> bool {
        self.jumps > self.runs / 2
    }
}

impl<Call: Copy> CodeCache<Call> {
    #[inline]
    pub(super) fn is_hot(&self, block: &Block) -> bool {
        let is_due = match self.tier {
            Tier::Interpreter => false,
            Tier::Jit => block.runs >= RUNS_BEFORE_COMPILING,
            Tier::EagerJit => true,
        };
        is_due && !block.at_breakpoint
    }

    #[cold]
    pub(super) fn compile<G: Guest>(&mut self, core: &mut Core, head: BlockId) {
        if self.jit.is_none() {
            self.jit = Jit::new(core, G::HOT_REGISTERS, |number| G::function(number) as usize);
        }
        let path = self.likely_path(head);
        let Some(jit) = &mut self.jit else { return self.tier = Tier::Interpreter };
        self.statistics.code_bytes += u64::from(jit.compile(core, &path, &mut self.blocks, &self.uops));
        self.statistics.traces_compiled += 1;
    }

    fn likely_path(&self, head: BlockId) -> Vec<BlockId> {
        let (mut path, mut block) = (vec![head], &self.blocks[head as usize]);
        let mut steps = block.steps;
        while let Some(id) = self.likely_successor(block) {
            let next = &self.blocks[id as usize];
            // A jump back closes a loop, whose head should start a trace of its own.
            let has_own_trace = next.compiled.starts_trace();
            let should_link = has_own_trace && (next.bytes.start < block.bytes.end || steps > MAX_STEPS_BEFORE_COPYING);
            if should_link || next.at_breakpoint || steps + next.steps > MAX_TRACE_STEPS || path.contains(&id) {
                break;
            }
            path.push(id);
            (block, steps) = (next, steps + next.steps);
        }
        path
    }

    fn likely_successor(&self, block: &Block) -> Option<BlockId> {
        let offset = match self.uops_of(block).last()?.op {
            Op::JumpTo { .. } | Op::Jump { kind: JumpKind::Call, .. } => return None,
            Op::Jump { offset, .. } => offset,
            Op::Branch { offset, .. } | Op::BranchOnBits { offset, .. } if block.mostly_jumps() => offset,
            _ => block.bytes.end.into(),
        };
        self.block_at(block.tag, offset.try_into().ok()?)
    }
}
