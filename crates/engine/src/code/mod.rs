//! The cache of decoded code, and the loop that runs it.
//!
//! Code is kept by *code page*: a page of RAM as decoded in one mode, with one set of breakpoint offsets. Nothing in it
//! depends on the virtual address, so every process that maps a file shares its translation.

mod decode;
mod dispatch;
mod invalidate;
mod traces;

use std::ops::Range;

pub use decode::BlockBuilder;
pub use dispatch::Exit;
use rustc_hash::FxHashMap;

use crate::core::Core;
use crate::guest::Mode;
use crate::jit::{Compiled, Jit, StackTrials};
use crate::memory::tlb::Bank;
use crate::uop::Uop;

/// With more ops or code pages than this, the cache starts again.
const MAX_UOPS: usize = 1_500_000;
const MAX_CODE_PAGES: usize = 1 << 18;

/// How code is run. The guest cannot tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Interpreter,
    /// Hot code is compiled, on hosts that have a JIT.
    Jit,
    /// All code is compiled when it first runs. This is for testing the JIT.
    EagerJit,
}

impl Tier {
    /// Whether this host has a JIT, and lets generated code run.
    pub fn jit_is_available() -> bool {
        Jit::is_supported()
    }
}

/// Counts of the engine's slow events, for tuning.
#[derive(Clone, Copy, Debug, Default)]
pub struct Statistics {
    pub blocks_decoded: u64,
    pub blocks_invalidated: u64,
    pub blocks_interpreted: u64,
    pub traces_compiled: u64,
    pub detours_compiled: u64,
    pub code_bytes: u64,
    pub cache_resets: u64,
    /// How often generated code was entered.
    pub entries: u64,
    /// How often generated code left an op to the interpreter.
    pub bailouts: u64,
    pub tlb_misses: u64,
    pub jump_misses: u64,
    pub calls: u64,
}

/// Where a trace lies in the host's memory, for profilers.
#[derive(Clone, Copy, Debug)]
pub struct TracePlace {
    pub host_address: u64,
    pub bytes: u32,
    /// The guest's address at which it was first run.
    pub pc: u64,
}

pub(crate) type BlockId = u32;

/// The odd number by which the TLB and generated code know a code page.
pub(crate) type CodeTag = u32;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct CodePage {
    ram_page: usize,
    mode: Mode,
    bank: Bank,
    /// An index into `breakpoint_sets`.
    breakpoints: usize,
}

/// Instructions that run one after the other, up to a jump, a breakpoint or the end of the page.
pub(crate) struct Block {
    pub tag: CodeTag,
    /// Offsets in the page. A block that ends beyond it is a single instruction, and has a `second_page`.
    pub bytes: Range<u16>,
    pub second_page: Option<CodeTag>,
    pub uops: Range<u32>,
    pub steps: u8,
    pub at_breakpoint: bool,
    pub is_live: bool,
    /// The blocks that last came after it, without a jump and with one. They spare the interpreter a search.
    pub next: [BlockId; 2],
    pub runs: u16,
    /// How many of the runs ended in a jump.
    pub jumps: u16,
    pub compiled: Compiled,
}

pub struct CodeCache<Call> {
    pub(crate) tier: Tier,
    pages: Vec<CodePage>,
    tags: FxHashMap<CodePage, CodeTag>,
    breakpoint_sets: Vec<Vec<u16>>,
    /// By bank, the mode that the code tags in the TLB are for.
    tagged_modes: [Option<Mode>; Bank::COUNT],
    pub(crate) blocks: Vec<Block>,
    /// The live blocks by code page and offset.
    block_at: FxHashMap<(CodeTag, u16), BlockId>,
    /// The block that has just been interpreted, and whether it jumped.
    previous: Option<(BlockId, bool)>,
    /// The live blocks by each RAM page that they were decoded from.
    blocks_in: FxHashMap<usize, Vec<BlockId>>,
    pub(crate) uops: Vec<Uop>,
    pub(crate) calls: Vec<Call>,
    /// Made when it is first needed.
    pub(crate) jit: Option<Jit>,
    stack_trials: StackTrials,
    pub(crate) statistics: Statistics,
}

impl<Call: Copy> CodeCache<Call> {
    pub fn new(tier: Tier) -> Self {
        CodeCache {
            tier: if Jit::is_supported() { tier } else { Tier::Interpreter },
            jit: None,
            stack_trials: StackTrials::default(),
            pages: Vec::new(),
            tags: FxHashMap::default(),
            breakpoint_sets: vec![Vec::new()],
            tagged_modes: [None; _],
            blocks: Vec::new(),
            block_at: FxHashMap::default(),
            previous: None,
            blocks_in: FxHashMap::default(),
            uops: Vec::new(),
            calls: Vec::new(),
            statistics: Statistics::default(),
        }
    }

    /// The tier in use, which is the interpreter where the host has no JIT.
    pub fn tier(&self) -> Tier {
        self.tier
    }

    pub fn statistics(&self) -> Statistics {
        self.statistics
    }

    /// The traces that have been compiled since the cache last started again.
    pub fn traces(&self) -> &[TracePlace] {
        self.jit.as_ref().map_or(&[], Jit::traces)
    }

    pub(crate) fn clear(&mut self, core: &mut Core) {
        core.flush_tlb();
        core.unmark_all_code();
        self.pages.clear();
        self.tags.clear();
        self.breakpoint_sets.truncate(1);
        self.blocks.clear();
        self.block_at.clear();
        self.previous = None;
        self.blocks_in.clear();
        self.uops.clear();
        self.calls.clear();
        if let Some(jit) = &mut self.jit {
            jit.clear(core);
        }
        self.statistics.cache_resets += 1;
    }

    fn is_full(&self) -> bool {
        self.uops.len() > MAX_UOPS || self.pages.len() > MAX_CODE_PAGES || self.jit.as_ref().is_some_and(Jit::is_full)
    }

    fn page(&self, tag: CodeTag) -> &CodePage {
        &self.pages[tag as usize >> 1]
    }

    #[inline]
    pub(crate) fn block_at(&self, tag: CodeTag, offset: u16) -> Option<BlockId> {
        self.block_at.get(&(tag, offset)).copied()
    }

    pub(crate) fn uops_of(&self, block: &Block) -> &[Uop] {
        block.ops(&self.uops)
    }
}
