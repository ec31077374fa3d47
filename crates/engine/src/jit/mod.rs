//! The JIT for x86-64 hosts: a single-pass emitter over the interpreter's own micro-ops.
//!
//! Generated code handles only what is common. For a fault, a device, a watched page or an access across pages it
//! rebuilds the state before the op and leaves that op to the interpreter, so it never has to raise a fault itself.

mod arena;
mod asm;
mod compiler;
mod effects;
mod exits;
mod flags;
mod float_stack;
mod frame;
mod integer;
mod loans;
mod memory;
mod recipe;
mod residence;
mod service;
mod sharing;
mod site;
mod stubs;
mod vector;

use arena::Arena;
use asm::Patch;
use compiler::{Compiler, Entries, Plan};
pub(crate) use float_stack::StackTrials;
pub(crate) use frame::Frame;
use frame::{Pins, TraceSlot};
use loans::Forecast;
pub(crate) use sharing::GROUP_SLOTS;
use site::{Link, Position, Site};
use stubs::Stubs;

use crate::code::{Block, BlockId, CodeTag, TracePlace};
use crate::core::Core;
use crate::flags::Flags;
use crate::mapped::HUGE_PAGE;
use crate::memory::PAGE_SIZE;
use crate::memory::tlb::Bank;
use crate::uop::{Reg, Uop};

pub(crate) const MAX_TRACE_STEPS: u8 = 96;

const HOT_BYTES: u32 = 40 << 20;
const ARENA_BYTES: u32 = HOT_BYTES + (24 << 20);
const JUMP_BYTES: u32 = 5;
/// More than any trace takes, in either part of the arena.
const TRACE_ROOM: u32 = 1 << 20;
const SMALL_GUEST_BYTES: u32 = 128 << 10;
const MAX_SITES: usize = 800_000;
const TRACE_ALIGNMENT: u32 = 16;

/// The host's address of a way into a trace. It is good until a block is next dropped.
#[derive(Clone, Copy)]
pub(crate) struct Entry(u64);

/// A block's generated code.
#[derive(Clone, Copy, Default)]
pub(crate) struct Compiled {
    /// The trace that starts here.
    entries: Option<Entries>,
    /// The first of the links that lead to it.
    incoming: Option<u32>,
    /// The first of the traces that contain the block, in `Jit::members`.
    member_of: Option<u32>,
}

impl Compiled {
    pub fn starts_trace(&self) -> bool {
        self.entries.is_some()
    }
}

pub(crate) struct Jit {
    arena: Arena,
    pins: Pins,
    hot_registers: &'static [Reg],
    functions: fn(u16) -> usize,
    /// The host's SSE arithmetic has passed its trial.
    has_exact_floats: bool,
    stubs: Stubs,
    /// Where the shared code ends, and traces begin.
    first_trace: u32,
    hot: u32,
    cold: u32,
    sites: Vec<Site>,
    /// Lists of traces, as their first block and the next item.
    members: Vec<(BlockId, Option<u32>)>,
    plans: Vec<Plan>,
    paths: Vec<BlockId>,
    traces: Vec<TracePlace>,
}

impl Jit {
    pub fn is_supported() -> bool {
        const EXTENDED_FEATURES: u32 = 0x8000_0001;
        const LAHF_IN_64_BIT_MODE: u32 = 1;
        std::arch::x86_64::__cpuid(EXTENDED_FEATURES).ecx & LAHF_IN_64_BIT_MODE != 0
            && Arena::new(PAGE_SIZE as u32).is_some()
    }

    /// `functions` gives the address of each of the front end's functions.
    pub fn new(core: &mut Core, hot_registers: &'static [Reg], functions: fn(u16) -> usize) -> Option<Self> {
        let (mut arena, pins) = (Arena::new(ARENA_BYTES)?, Pins::new(hot_registers));
        let mut asm = arena.assembler(0);
        let stubs = Stubs::emit(&mut asm, &pins);
        let first_trace = asm.at;
        let (hot, cold, sites, members, plans, paths, traces) = Default::default();
        let mut jit = Jit {
            arena,
            pins,
            hot_registers,
            functions,
            has_exact_floats: vector::host_floats_are_exact(),
            stubs,
            first_trace,
            hot,
            cold,
            sites,
            members,
            plans,
            paths,
            traces,
        };
        jit.clear(core);
        Some(jit)
    }

    pub fn clear(&mut self, core: &mut Core) {
        if self.hot == self.first_trace {
            return;
        }
        if self.hot != 0 {
            self.arena.announce_change(0, ARENA_BYTES);
            core.hot.frame.trace_table.fill(TraceSlot { tag: 0, entry: 0 });
        }
        for (cache, search) in core.hot.frame.jump_cache.iter_mut().zip(self.stubs.wrong_trace) {
            cache.fill(self.arena.address(search));
        }
        (self.hot, self.cold) = (self.first_trace, HOT_BYTES);
        self.sites.clear();
        self.members.clear();
        self.plans.clear();
        self.paths.clear();
        self.traces.clear();
    }

    pub fn traces(&self) -> &[TracePlace] {
        &self.traces
    }

    pub fn is_full(&self) -> bool {
        self.hot + TRACE_ROOM > HOT_BYTES || self.cold + TRACE_ROOM > ARENA_BYTES || self.sites.len() > MAX_SITES
    }

    /// Compiles a path of blocks, and returns how many bytes its main part takes.
    pub fn compile(&mut self, core: &Core, path: &[BlockId], blocks: &mut [Block], uops: &[Uop]) -> u32 {
        let (start, first) = (self.hot, self.paths.len() as u32);
        self.paths.extend(path);
        let members: Vec<_> = path.iter().map(|&id| &blocks[id as usize]).collect();
        self.plans.push(Plan {
            path: first..self.paths.len() as u32,
            loans: Forecast::of(&members, uops).loans(&self.pins, self.hot_registers),
            service: self.stubs.service,
            head: (0, 0),
            head_needs_flags: true,
        });
        let plan = self.plans.len() as u32 - 1;
        let entries = self.emit(core, plan, |compiler| compiler.trace(&members, uops));
        blocks[path[0] as usize].compiled.entries = Some(entries);
        for &id in path {
            let rest = blocks[id as usize].compiled.member_of.replace(self.members.len() as u32);
            self.members.push((path[0], rest));
        }
        self.hot - start
    }

    /// Gives a group's failing check a detour to go to. It lasts as long as its trace, which alone leads to it.
    fn add_detour(&mut self, core: &Core, plan: u32, miss: Patch, from: Position, blocks: &[Block], uops: &[Uop]) {
        let path = self.plans[plan as usize].path.clone();
        let members: Vec<_> = path.map(|at| &blocks[self.paths[at as usize] as usize]).collect();
        self.arena.announce_change(miss.0, JUMP_BYTES);
        self.emit(core, plan, |compiler| {
            compiler.asm.point(miss, compiler.asm.at);
            compiler.detour(&members, uops, from);
        });
    }

    fn emit<T>(&mut self, core: &Core, plan_number: u32, emit: impl FnOnce(&mut Compiler) -> T) -> T {
        let (start, plan) = (self.hot.next_multiple_of(TRACE_ALIGNMENT), &mut self.plans[plan_number as usize]);
        let previous_end = self.hot;
        let mut compiler = Compiler {
            asm: self.arena.assembler(start),
            cold: self.cold,
            plan: plan.clone(),
            plan_number,
            pins: plan.loans.apply_to(&self.pins),
            functions: self.functions,
            has_exact_floats: self.has_exact_floats,
            stubs: &self.stubs,
            sites: &mut self.sites,
            mode: core.mode,
            view: core.view(),
            position: Default::default(),
            recipe: Default::default(),
            host_flags: Flags::NONE,
            flags_matter: true,
            role: sharing::Role::Alone,
            update: None,
            resident: Default::default(),
            page_is_noted: false,
            side_exits: Vec::new(),
        };
        let result = emit(&mut compiler);
        (self.hot, self.cold, *plan) = (compiler.asm.at, compiler.cold, compiler.plan);
        self.traces.push(TracePlace { host_address: self.arena.address(start), bytes: self.hot - start, pc: core.pc });
        // The first is not worth its memory for the smallest guests.
        let huge_pages = |end: u32| end as usize / HUGE_PAGE + usize::from(end > SMALL_GUEST_BYTES);
        if huge_pages(self.hot) > huge_pages(previous_end) {
            self.arena.use_huge_page_at(self.hot - 1);
        }
        if start / TRACE_ROOM != self.hot / TRACE_ROOM {
            self.arena.release_writable_view();
        }
        result
    }

    #[inline]
    fn table_slot(core: &mut Core, tag: CodeTag, offset: u16) -> &mut TraceSlot {
        let slot = tag.wrapping_mul(frame::TAG_MULTIPLIER as u32).wrapping_add(offset.into());
        &mut core.hot.frame.trace_table[slot as usize % frame::TRACE_TABLE_SLOTS]
    }

    /// The trace at the pc, whose code page is `tag`, if a jump has led to it lately.
    #[inline]
    pub fn known_trace(core: &mut Core, tag: CodeTag) -> Option<Entry> {
        let slot = *Self::table_slot(core, tag, (core.pc % PAGE_SIZE as u64) as u16);
        (slot.tag == tag.into() && slot.entry != 0).then_some(Entry(slot.entry))
    }

    /// Speeds up the next jump to the block at the pc, if it has a trace: through a link, or else through the tables.
    pub fn connect(&mut self, core: &mut Core, block: &mut Block, site: Option<u32>) -> Option<Entry> {
        let entries = block.compiled.entries?;
        let Some(Site::Link(link)) = site.map(|site| &mut self.sites[site as usize]) else {
            let entry = self.arena.address(entries.checked);
            *Self::table_slot(core, block.tag, block.bytes.start) = TraceSlot { tag: block.tag.into(), entry };
            return Some(Entry(entry));
        };
        let entry = if link.offset.is_some() { entries.body } else { entries.checked };
        link.next = std::mem::replace(&mut block.compiled.incoming, site);
        self.arena.point(link.patch, entry);
        Some(Entry(self.arena.address(entry)))
    }

    /// Makes every trace that contains a block unreachable.
    pub fn drop_traces_with(&mut self, core: &mut Core, id: BlockId, bank: Bank, blocks: &mut [Block]) {
        let mut member = blocks[id as usize].compiled.member_of.take();
        while let Some((head, rest)) = member.map(|member| self.members[member as usize]) {
            member = rest;
            let head = &mut blocks[head as usize];
            let Some(entries) = head.compiled.entries.take() else { continue };
            (head.runs, head.jumps) = (0, 0);
            // The jump cache may still lead here.
            self.arena.announce_change(entries.checked, JUMP_BYTES);
            self.arena.assembler(entries.checked).jump(self.stubs.wrong_trace[bank.index()]);
            let slot = Self::table_slot(core, head.tag, head.bytes.start);
            if slot.tag == head.tag.into() {
                slot.entry = 0;
            }
            let mut incoming = head.compiled.incoming.take();
            while let Some(Site::Link(Link { patch, unlinked, next, .. })) =
                incoming.map(|site| self.sites[site as usize])
            {
                self.arena.point(patch, unlinked);
                incoming = next;
            }
        }
    }
}
