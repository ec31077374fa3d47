//! Sites: the places where generated code calls Rust, and what Rust needs to know at each.

use super::asm::Patch;
use super::recipe::Recipe;

/// The number of the site that all traces share, for a jump whose target has not been found.
pub(super) const JUMP_MISS: u32 = u32::MAX >> 1;

/// What a call of a routine passes in place of a site's number, so that Rust has nothing to look up. Its index is in RAX,
/// and the flags are in memory.
#[derive(Clone, Copy)]
pub(super) struct CallSite {
    pub offset: u16,
    pub steps: u8,
    pub length: u8,
}

impl CallSite {
    const MARK: u32 = 1 << 31;

    pub fn pack(self) -> u32 {
        Self::MARK | u32::from(self.length) << 24 | u32::from(self.steps) << 16 | u32::from(self.offset)
    }

    #[inline]
    pub fn unpack(number: u32) -> Option<Self> {
        let (offset, steps, length) = (number as u16, (number >> 16) as u8, ((number & !Self::MARK) >> 24) as u8);
        (number & Self::MARK != 0).then_some(CallSite { offset, steps, length })
    }
}

/// An op in a trace, with all that it takes to rebuild the guest's state just before it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Position {
    pub uop: u32,
    /// Where the ops of its block end.
    pub block_end: u32,
    /// Its instruction's offset in the page.
    pub offset: u16,
    /// The instructions of the trace that come before, which R15 does not count yet.
    pub steps: u8,
    pub recipe: Recipe,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Need {
    /// Fill the TLB for the op's access and try it again; if that will not do, bail out.
    Tlb,
    /// The same for the leader of a group. If the group keeps failing, point `miss` at a detour.
    Group { plan: u32, miss: Patch, failures: u8 },
    /// Leave, and have the interpreter run the rest of the block.
    Bailout,
    /// Leave, at the start of an instruction.
    Exit,
    /// Run the op in Rust, and go on.
    Op,
    /// Borrow the floating-point stack, and go on.
    FloatStack,
}

/// A jump out of a trace that can be pointed straight at another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub patch: Patch,
    /// Where it points while it is not linked.
    pub unlinked: u32,
    /// The target's offset if it is in the same page. Otherwise its address is in RAX, and the target checks it.
    pub offset: Option<u16>,
    /// The next link to the same trace.
    pub next: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Site {
    Within(Need, Position),
    Link(Link),
}
