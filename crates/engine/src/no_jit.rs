//! Stands in for the JIT on hosts that have none. No value of these types can exist.

use crate::code::{Block, BlockId, CodeCache, CodeTag, TracePlace};
use crate::core::Core;
use crate::float_stack::{StackModel, StackOp};
use crate::guest::Guest;
use crate::memory::tlb::Bank;
use crate::uop::{Reg, Uop};

pub(crate) const MAX_TRACE_STEPS: u8 = 0;

pub(crate) const GROUP_SLOTS: usize = 0;

pub(crate) enum Jit {}

#[derive(Clone, Copy)]
pub(crate) enum Entry {}

#[derive(Clone, Copy, Default)]
pub(crate) struct Compiled;

impl Compiled {
    pub fn starts_trace(&self) -> bool {
        false
    }
}

pub(crate) type Frame = ();

#[derive(Default)]
pub(crate) struct StackTrials {}

impl StackTrials {
    pub fn host_agrees(&mut self, _: StackOp, _: StackModel) -> bool {
        false
    }
}

impl Jit {
    pub fn is_supported() -> bool {
        false
    }

    pub fn new(_: &mut Core, _: &[Reg], _: fn(u16) -> usize) -> Option<Self> {
        None
    }

    pub fn known_trace(_: &mut Core, _: CodeTag) -> Option<Entry> {
        None
    }

    pub fn connect(&mut self, _: &mut Core, _: &mut Block, _: Option<u32>) -> Option<Entry> {
        match *self {}
    }

    pub fn clear(&mut self, _: &mut Core) {
        match *self {}
    }

    pub fn traces(&self) -> &[TracePlace] {
        match *self {}
    }

    pub fn is_full(&self) -> bool {
        match *self {}
    }

    pub fn compile(&mut self, _: &Core, _: &[BlockId], _: &mut [Block], _: &[Uop]) -> u32 {
        match *self {}
    }

    pub fn drop_traces_with(&mut self, _: &mut Core, _: BlockId, _: Bank, _: &mut [Block]) {
        match *self {}
    }
}

impl<Call: Copy> CodeCache<Call> {
    pub(crate) fn run_trace<G: Guest<Call = Call>>(&mut self, _: &mut G, entry: Entry) -> Result<(), G::Fault> {
        match entry {}
    }
}
