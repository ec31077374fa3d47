//! Stage 1 page walks, with granules of 4, 16 and 64 KiB.
//!
//! The engine's TLB follows every change to a table, so ASIDs and TLBI mean nothing, and only a change of [`Context`]
//! has to flush it. Memory types are reported by AT, and have no other effect.

use retake_engine::{Access, Core, Mapping, PAGE_SIZE, Privilege, TableSpan, View};

use crate::exec::Exec;
use crate::fault::{Fault, Result, class, status};
use crate::state::control::{SCTLR, TCR, TTBR0, TTBR1};
use crate::state::{Model, sctlr};

pub(crate) const TAG_BITS: u32 = 8;

const VALID: u64 = 1 << 0;
const TABLE_OR_PAGE: u64 = 1 << 1;
const USER: u64 = 1 << 6;
const READ_ONLY: u64 = 1 << 7;
const ACCESS_FLAG: u64 = 1 << 10;
const KERNEL_NO_EXECUTE: u64 = 1 << 53;
const USER_NO_EXECUTE: u64 = 1 << 54;
const ADDRESS: u64 = (1 << 48) - 1;
/// In a table descriptor, the limits on all that lies below it start here: PXN, UXN, no EL0 and no write.
const TABLE_LIMITS: u32 = 59;

pub(crate) fn root_address(ttbr: u64) -> u64 {
    ttbr & ADDRESS & !0xf
}

/// How one half of the address space is translated.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Half {
    enabled: bool,
    root: u64,
    address_bits: u32,
    page_bits: u32,
    ignores_tag: bool,
}

/// Everything besides the tables that decides a walk. The default has the MMU off.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Context {
    enabled: bool,
    halves: [Half; 2],
    physical_bits: u32,
    writable_never_executes: bool,
}

/// The end of a walk. The descriptor has the limits of the tables above it folded in.
struct Leaf {
    physical: u64,
    descriptor: u64,
    level: u32,
}

impl Context {
    pub fn new(model: Model, controls: u64, tcr: u64, roots: [u64; 2]) -> Context {
        if controls & sctlr::M == 0 {
            return Context::default();
        }
        let half = |upper: usize, granules: [u32; 4]| {
            let fields = tcr >> (16 * upper);
            Half {
                enabled: fields & 0x80 == 0,
                root: root_address(roots[upper]),
                address_bits: 64 - (fields as u32 & 0x3f).clamp(16, 39),
                page_bits: granules[fields as usize >> 14 & 3],
                ignores_tag: tcr >> (37 + upper) & 1 != 0,
            }
        };
        Context {
            enabled: true,
            halves: [half(0, [12, 16, 14, 12]), half(1, [12, 14, 12, 16])],
            physical_bits: [32, 36, 40, 42, 44, 48, 48, 48][tcr as usize >> 32 & 7].min(model.physical_address_bits()),
            writable_never_executes: controls & sctlr::WXN != 0,
        }
    }

    /// Follows the tables, or gives the status of the fault.
    #[inline(always)]
    fn look_up(&self, address: u64, mut read: impl FnMut(u64, TableSpan) -> u64) -> std::result::Result<Leaf, u32> {
        let upper = address >> (63 - TAG_BITS) & 1 != 0;
        let half = &self.halves[usize::from(upper)];
        let untagged = ((address << TAG_BITS) as i64 >> TAG_BITS) as u64;
        let address = if half.ignores_tag { untagged } else { address };
        if !half.enabled || (if upper { !address } else { address }) >> half.address_bits != 0 {
            return Err(status::TRANSLATION);
        }
        let index_bits = half.page_bits - 3;
        let mut level = 3 - (half.address_bits - half.page_bits - 1) / index_bits;
        let (mut table, mut top, mut limits) = (half.root, half.address_bits, 0);
        if table >> self.physical_bits != 0 {
            return Err(status::ADDRESS_SIZE);
        }
        loop {
            let shift = half.page_bits + (3 - level) * index_bits;
            // A table may be larger than one of the engine's pages, so the span is that of the entries in this one.
            let span = match (top == half.address_bits, upper) {
                (true, false) => TableSpan::Root,
                (true, true) => TableSpan::Anywhere,
                _ => TableSpan::Range {
                    start: address & (PAGE_SIZE as u64 / 8).wrapping_neg() << shift,
                    shift: shift as u8,
                },
            };
            let descriptor = read(table + 8 * ((address & ((1 << top) - 1)) >> shift), span);
            let is_leaf = level == 3 || descriptor & TABLE_OR_PAGE == 0;
            let can_be_block = level == 2 || (level == 1 && half.page_bits == 12);
            if descriptor & VALID == 0 || (descriptor & TABLE_OR_PAGE == 0 && !can_be_block) {
                return Err(status::TRANSLATION | level);
            }
            table = descriptor & ADDRESS & u64::MAX << if is_leaf { shift } else { half.page_bits };
            if table >> self.physical_bits != 0 {
                return Err(status::ADDRESS_SIZE | level);
            }
            if is_leaf {
                let descriptor = (descriptor | (limits & 3) << 53 | (limits & 8) << 4) & !((limits & 4) << 4);
                return Ok(Leaf { physical: table | address & ((1 << shift) - 1), descriptor, level });
            }
            (limits, top, level) = (limits | descriptor >> TABLE_LIMITS, shift, level + 1);
        }
    }

    /// Translates for a tool.
    pub fn peek(&self, memory: &Core, address: u64) -> Option<u64> {
        let read = |at, _| {
            let mut descriptor = [0; 8];
            if memory.ram_offset(at).is_some() {
                memory.peek_physical(at, &mut descriptor);
            }
            u64::from_le_bytes(descriptor)
        };
        if self.enabled { self.look_up(address, read).ok().map(|leaf| leaf.physical) } else { Some(address) }
    }

    #[inline(always)]
    fn translate(
        &self,
        core: &mut Core,
        address: u64,
        access: Access,
        privilege: Privilege,
    ) -> std::result::Result<Leaf, u32> {
        if !self.enabled {
            let leaf = Leaf { physical: address, descriptor: 0, level: 0 };
            return if address > ADDRESS { Err(status::ADDRESS_SIZE) } else { Ok(leaf) };
        }
        let leaf = self.look_up(address, |at, span| core.read_table_entry(at, 8, span))?;
        let has = |bit: u64| leaf.descriptor & bit != 0;
        if !has(ACCESS_FLAG) {
            return Err(status::ACCESS_FLAG | leaf.level);
        }
        let readable = privilege == Privilege::Kernel || has(USER);
        let writable = readable && !has(READ_ONLY);
        let allowed = match (access, privilege) {
            (Access::Read, _) => readable,
            (Access::Write, _) => writable,
            _ if writable && self.writable_never_executes => false,
            (_, Privilege::User) => !has(USER_NO_EXECUTE),
            // The kernel never runs what user code can write.
            (_, Privilege::Kernel) => !has(KERNEL_NO_EXECUTE) && (has(READ_ONLY) || !has(USER)),
        };
        if allowed { Ok(leaf) } else { Err(status::PERMISSION | leaf.level) }
    }

    #[inline]
    pub fn walk(&self, core: &mut Core, address: u64, access: Access, privilege: Privilege) -> Result<Mapping> {
        match (self.translate(core, address, access, privilege), access) {
            (Ok(leaf), _) => Ok(Mapping { physical: leaf.physical, writable: leaf.descriptor & READ_ONLY == 0 }),
            (Err(status), Access::Fetch) => Err(Fault::at(class::INSTRUCTION_ABORT, status, address)),
            (Err(status), Access::Read) => Err(Fault::at(class::DATA_ABORT, status, address)),
            (Err(status), Access::Write) => Err(Fault::at(class::DATA_ABORT, status | status::WRITE, address)),
        }
    }

    /// What AT leaves in PAR_EL1.
    pub fn describe(&self, core: &mut Core, address: u64, access: Access, privilege: Privilege, mair: u64) -> u64 {
        const RESERVED_ONE: u64 = 1 << 11;
        const NON_SECURE: u64 = 1 << 9;
        match self.translate(core, address, access, privilege) {
            Err(status) => RESERVED_ONE | u64::from(status) << 1 | 1,
            Ok(Leaf { physical, descriptor, .. }) => {
                let attributes = if self.enabled { mair >> (8 * (descriptor >> 2 & 7)) } else { 0 };
                attributes << 56 | physical & !0xfff | RESERVED_ONE | NON_SECURE | (descriptor >> 8 & 3) << 7
            }
        }
    }
}

/// What the TLB was filled under. It is no part of any processor's state.
#[derive(Default)]
pub struct Translations {
    pub(crate) context: Context,
    /// The upper half in each view. Under isolation, the second has little but the way into the kernel.
    upper_halves: [Half; 2],
}

impl Exec<'_> {
    /// Drops the translations that the paging registers no longer give.
    pub fn follow_paging(&mut self) {
        let new = Context::new(self.system.model, self[SCTLR], self[TCR], [self[TTBR0], self[TTBR1]]);
        let (core, upper) = (&mut *self.core, new.halves[1]);
        let (old, [first, second]) = (std::mem::replace(&mut self.paging.context, new), &mut self.paging.upper_halves);
        if new != (Context { halves: new.halves, ..old }) {
            *first = upper;
            core.flush_tlb();
        } else if new.halves[0] != old.halves[0] {
            core.flush_lower_half();
            // It is the kernel proper that changes address space, so that belongs in the view that lasts.
            if upper == old.halves[1] && upper != *first {
                (*first, *second) = (upper, *first);
                core.flush_upper_half();
            }
        }
        if upper != *first && upper != *second {
            if core.has_run_user_code() && core.view() == View::First {
                *second = upper;
                core.flush_second_view();
            } else {
                *first = upper;
                core.flush_upper_half();
            }
        }
        core.set_view(if upper == *first { View::First } else { View::Second });
    }
}
