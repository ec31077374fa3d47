//! Finds the code page of an address, and decodes blocks from it.

use super::{Block, BlockId, CodeCache, CodePage, CodeTag, Tier};
use crate::float_stack::{StackModel, StackOp};
use crate::guest::{Access, Decoded, Guest, Trap};
use crate::jit::StackTrials;
use crate::memory::{Located, PAGE_SIZE, fill_for, page_of};
use crate::uop::{Op, Reg, Uop};

const MAX_BLOCK_STEPS: u8 = 32;
const LONGEST_INSTRUCTION: usize = 16;

/// Takes the ops of the instruction that a front end is lowering.
pub struct BlockBuilder<'a, Call> {
    uops: &'a mut Vec<Uop>,
    calls: &'a mut Vec<Call>,
    /// Absent if nothing is compiled.
    stack_trials: Option<&'a mut StackTrials>,
    offset: u16,
    /// Where the instruction's ops start.
    first_uop: usize,
}

impl<Call> BlockBuilder<'_, Call> {
    /// The instruction's offset from [`Reg::PAGE`].
    pub fn offset(&self) -> u16 {
        self.offset
    }

    #[inline]
    pub fn push(&mut self, op: Op) {
        self.uops.push(Uop { op, ends: 0 });
    }

    /// Drops the instruction's ops so far.
    pub fn start_again(&mut self) {
        self.uops.truncate(self.first_uop);
    }

    /// Whether [`Op::FloatStack`] may be used for this op, since the host's instruction does what the model does.
    pub fn host_agrees(&mut self, op: StackOp, model: StackModel) -> bool {
        self.stack_trials.as_mut().is_some_and(|trials| trials.host_agrees(op, model))
    }

    /// Has [`Guest::call`] run the instruction.
    pub fn call(&mut self, call: Call) {
        self.push(Op::Call { index: self.calls.len() as u32 });
        self.calls.push(call);
    }

    /// Has it run the instruction, in place of the ops that follow, if `test` is not zero.
    pub fn call_if_set(&mut self, test: Reg, call: Call) {
        self.push(Op::CallIfSet { test, index: self.calls.len() as u32 });
        self.calls.push(call);
    }
}

impl<Call: Copy> CodeCache<Call> {
    /// Fetches from `pc`, as far as the page tables can tell.
    #[inline]
    pub(crate) fn code_page_of<G: Guest>(&mut self, guest: &mut G, pc: u64) -> Result<CodeTag, G::Fault> {
        match guest.core().code_tag(pc) {
            Some(tag) => Ok(tag),
            None => self.walk_to_code_page(guest, pc),
        }
    }

    fn walk_to_code_page<G: Guest>(&mut self, guest: &mut G, pc: u64) -> Result<CodeTag, G::Fault> {
        let mode = guest.core().mode;
        let Located { ram: Some(offset), .. } = fill_for(guest, mode.privilege, pc, Access::Fetch)? else {
            return Err(guest.trap(Trap::FetchFromDevice));
        };
        let core = guest.core();
        let offsets = core.observers.breakpoints_in(page_of(pc));
        let breakpoints = self.breakpoint_sets.iter().position(|set| set.iter().eq(offsets)).unwrap_or_else(|| {
            self.breakpoint_sets.push(offsets.to_vec());
            self.breakpoint_sets.len() - 1
        });
        let page = CodePage { ram_page: offset / PAGE_SIZE, mode, bank: core.code_bank(), breakpoints };
        let tag = *self.tags.entry(page).or_insert_with(|| {
            self.pages.push(page);
            self.pages.len() as CodeTag * 2 - 1
        });
        core.fill_code(pc, tag);
        Ok(tag)
    }

    pub(super) fn second_page_of<G: Guest>(&mut self, guest: &mut G, pc: u64) -> Result<CodeTag, G::Fault> {
        let next = guest.core().mode.wrap(page_of(pc).wrapping_add(PAGE_SIZE as u64));
        self.code_page_of(guest, next)
    }

    /// Decodes the block at `pc`, whose code page is `tag`.
    pub(super) fn decode<G: Guest<Call = Call>>(
        &mut self,
        guest: &mut G,
        tag: CodeTag,
        pc: u64,
    ) -> Result<BlockId, G::Fault> {
        let page = *self.page(tag);
        let is_breakpoint = |cache: &Self, offset| cache.breakpoint_sets[page.breakpoints].contains(&offset);
        let (start, first_uop) = ((pc % PAGE_SIZE as u64) as u16, self.uops.len() as u32);
        let mut block = Block {
            tag,
            bytes: start..start,
            second_page: None,
            uops: first_uop..first_uop,
            steps: 0,
            at_breakpoint: is_breakpoint(self, start),
            is_live: true,
            next: [0; 2],
            runs: 0,
            jumps: 0,
            compiled: Default::default(),
        };
        loop {
            let (length, mut last) = match self.decode_instruction(guest, &block) {
                Decoded::Instruction { length } => (length, false),
                Decoded::LastInstruction { length } => (length, true),
                Decoded::Truncated if block.steps > 0 => break,
                Decoded::Truncated => {
                    assert!(block.second_page.is_none(), "the front end wants more than its longest instruction");
                    block.second_page = Some(self.second_page_of(guest, pc)?);
                    continue;
                }
            };
            if self.uops.len() == block.uops.end as usize {
                self.uops.push(Uop { op: Op::Nop, ends: 0 });
            }
            if let Some(uop) = self.uops.last_mut() {
                uop.ends = length;
                last |= uop.op.is_jump();
            }
            block.uops.end = self.uops.len() as u32;
            block.bytes.end += u16::from(length);
            block.steps += 1;
            let end = block.bytes.end;
            if last || block.steps == MAX_BLOCK_STEPS || usize::from(end) >= PAGE_SIZE || is_breakpoint(self, end) {
                break;
            }
        }
        Ok(self.add_block(guest.core(), block))
    }

    fn decode_instruction<G: Guest<Call = Call>>(&mut self, guest: &mut G, block: &Block) -> Decoded {
        let (page, offset) = (*self.page(block.tag), usize::from(block.bytes.end));
        let ram = guest.core().ram();
        let mut bytes = [0; LONGEST_INSTRUCTION];
        let mut length = G::MAX_INSTRUCTION_BYTES.min(PAGE_SIZE - offset);
        bytes[..length].copy_from_slice(&ram[page.ram_page * PAGE_SIZE + offset..][..length]);
        if let Some(second) = block.second_page {
            let rest = &mut bytes[length..G::MAX_INSTRUCTION_BYTES];
            rest.copy_from_slice(&ram[self.page(second).ram_page * PAGE_SIZE..][..rest.len()]);
            length = G::MAX_INSTRUCTION_BYTES;
        }
        let stack_trials = (self.tier != Tier::Interpreter).then_some(&mut self.stack_trials);
        let (offset, first_uop) = (offset as u16, self.uops.len());
        let mut builder =
            BlockBuilder { uops: &mut self.uops, calls: &mut self.calls, stack_trials, offset, first_uop };
        guest.decode(page.mode, &bytes[..length], &mut builder)
    }
}
