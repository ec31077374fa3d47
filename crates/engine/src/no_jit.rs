//! Stands in for the JIT on hosts that have none. No value of these types can exist.

use crate::code::{Block, BlockId, CodeCache};
use crate::core::Core;
use crate::guest::{Guest, Mode};
use crate::uop::{Reg, Uop};

pub(crate) const MAX_TRACE_STEPS: u8 = 0;

pub(crate) enum Jit {}

#[derive(Clone, Copy)]
pub(crate) enum Entries {}

#[derive(Clone, Copy, Default)]
pub(crate) struct Compiled {
    pub entries: Option<Entries>,
}

pub(crate) type Frame = ();

impl Jit {
    pub fn is_supported() -> bool {
        false
    }

    pub fn new(_: &mut Core, _: &[Reg]) -> Option<Self> {
        None
    }

    pub fn clear(&mut self, _: &mut Core) {
        match *self {}
    }

    pub fn is_full(&self) -> bool {
        match *self {}
    }

    pub fn compile(&mut self, _: Mode, _: &[BlockId], _: &mut [Block], _: &[Uop]) -> u32 {
        match *self {}
    }

    pub fn drop_traces_with(&mut self, _: &mut Core, _: BlockId, _: Mode, _: &mut [Block]) {
        match *self {}
    }
}

impl<Call: Copy> CodeCache<Call> {
    pub(crate) fn run_trace<G: Guest<Call = Call>>(&mut self, _: &mut G, entries: Entries) -> Result<(), G::Fault> {
        match entries {}
    }
}
