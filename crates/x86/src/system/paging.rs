//! Page walks: 32-bit, PAE and 4-level paging, and the A20 gate.
//!
//! The engine's TLB follows every change to a table, so only a change of [`Context`] has to flush it. Global pages
//! and INVLPG therefore mean nothing, and PAE's top entries are read on each walk and not when CR3 is loaded.

use retake_engine::{Access, Core, Mapping, Privilege, TableSpan, View};

use crate::fault::{Fault, Result, vector};
use crate::state::{System, cr0, cr4, efer};

const PRESENT: u64 = 1 << 0;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;
const FRAME: u64 = 0x000f_ffff_ffff_f000;
/// In an entry for a large page, the bits from here up to the frame are reserved, or hold the top of a PSE-36 address.
const ABOVE_LARGE_PAT: u32 = 13;

/// The bits of a page fault's error code.
mod cause {
    pub const PROTECTION: u32 = 1 << 0;
    pub const WRITE: u32 = 1 << 1;
    pub const USER: u32 = 1 << 2;
    pub const RESERVED_BIT: u32 = 1 << 3;
    pub const FETCH: u32 = 1 << 4;
}

#[inline]
pub(crate) fn is_canonical(address: u64) -> bool {
    (address << 16) as i64 >> 16 == address as i64
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Off,
    Bits32,
    Pae,
    FourLevel,
}

impl Format {
    /// The lowest address bit that indexes the root table.
    #[inline(always)]
    fn root_shift(self) -> u32 {
        match self {
            Format::Off | Format::Bits32 => 22,
            Format::Pae => 30,
            Format::FourLevel => 39,
        }
    }

    #[inline(always)]
    fn entry_bytes(self) -> u8 {
        if self == Format::Bits32 { 4 } else { 8 }
    }

    /// Where kernels tend to start. At most [`UPPER_ENTRIES`] root entries lie above it.
    #[inline(always)]
    fn upper_half(self) -> u64 {
        if self == Format::FourLevel { 1 << 63 } else { 0xc000_0000 }
    }
}

/// Everything besides the tables that decides a walk.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Context {
    format: Format,
    root: u64,
    /// The bits that no eight-byte entry may have.
    reserved: u64,
    a20_mask: u64,
    /// Whether the level above the last but one may map pages, or with 32-bit paging the root.
    largest_pages: bool,
    write_protect: bool,
    smep: bool,
}

/// The entries that map a page.
#[derive(Default)]
struct Path {
    physical: u64,
    /// The physical address and value of each entry that has an accessed bit, from the top.
    entries: [(u64, u64); 4],
    length: usize,
    /// The AND of those entries, with NO_EXECUTE inverted.
    rights: u64,
    root_entry: (u64, u64),
}

impl Context {
    const OFF: Context = Context {
        format: Format::Off,
        root: 0,
        reserved: 0,
        a20_mask: u64::MAX,
        largest_pages: false,
        write_protect: false,
        smep: false,
    };

    #[inline]
    fn of(system: &System, cr3: u64) -> Context {
        let a20_mask = !(u64::from(system.a20_masked) << 20);
        let beyond_memory = u64::MAX << system.model.physical_address_bits();
        let (format, root, reserved, largest_pages) = if system.cr0 & cr0::PG == 0 {
            return Context { a20_mask, ..Context::OFF };
        } else if system.is_long_mode() {
            (Format::FourLevel, cr3 & FRAME, beyond_memory & FRAME, system.model.has_gigabyte_pages())
        } else if system.cr4 & cr4::PAE != 0 {
            (Format::Pae, cr3 & 0xffff_ffe0, beyond_memory & !NO_EXECUTE, false)
        } else {
            (Format::Bits32, cr3 & 0xffff_f000, beyond_memory & FRAME, system.cr4 & cr4::PSE != 0)
        };
        let no_execute = format != Format::Bits32 && system.efer & efer::NXE != 0;
        Context {
            format,
            root: root & a20_mask,
            reserved: if no_execute { reserved } else { reserved | NO_EXECUTE },
            a20_mask,
            largest_pages,
            write_protect: system.cr0 & cr0::WP != 0,
            smep: system.cr4 & cr4::SMEP != 0,
        }
    }

    /// Follows the tables, or gives the cause of the fault. `format` is the context's own, as a constant where speed
    /// matters.
    #[inline(always)]
    fn look_up(
        &self,
        format: Format,
        address: u64,
        mut read: impl FnMut(u64, TableSpan) -> u64,
    ) -> std::result::Result<Path, u32> {
        let index_bits = if format == Format::Bits32 { 10 } else { 9 };
        let mut path = Path { rights: u64::MAX, ..Path::default() };
        let (mut table, mut shift, mut span) = (self.root, format.root_shift(), TableSpan::Root);
        loop {
            let at = table + (address >> shift & ((1 << index_bits) - 1)) * u64::from(format.entry_bytes());
            let entry = read(at, span);
            if entry & PRESENT == 0 {
                return Err(0);
            }
            let is_root = shift == format.root_shift();
            if is_root {
                path.root_entry = (at, entry);
            }
            let within = (1 << shift) - 1;
            let (mut frame, mut reserved, mut is_page) = (entry & FRAME, entry & self.reserved, shift == 12);
            if format == Format::Pae && is_root {
                reserved |= entry & NO_EXECUTE;
            } else {
                path.entries[path.length % 4] = (at, entry);
                path.length += 1;
                path.rights &= entry ^ NO_EXECUTE;
                if !is_page && entry & LARGE != 0 {
                    let extra = (entry & within) >> ABOVE_LARGE_PAT;
                    if format != Format::Bits32 {
                        let allowed = shift == 21 || shift == 30 && self.largest_pages;
                        (frame, is_page) = (frame & !within, true);
                        reserved |= extra | u64::from(!allowed);
                    } else if self.largest_pages {
                        (frame, is_page) = (frame & !within | extra << 32, true);
                        reserved |= frame & self.reserved;
                    }
                }
            }
            if reserved != 0 {
                return Err(cause::PROTECTION | cause::RESERVED_BIT);
            }
            if is_page {
                path.physical = (frame | address & within) & self.a20_mask;
                return Ok(path);
            }
            (table, shift) = (frame & self.a20_mask, shift - index_bits);
            span = TableSpan::Range { start: address & !within, shift: shift as u8 };
        }
    }

    #[cold]
    fn page_fault(&self, cause: u32, address: u64, access: Access, privilege: Privilege) -> Fault {
        let kind = match access {
            Access::Write => cause::WRITE,
            Access::Fetch if self.smep || self.reserved & NO_EXECUTE == 0 => cause::FETCH,
            Access::Fetch | Access::Read => 0,
        };
        let user = if privilege == Privilege::User { cause::USER } else { 0 };
        Fault { vector: vector::PAGE_FAULT, error_code: Some(cause | kind | user), address }
    }
}

/// Translates for a tool.
pub(crate) fn peek(memory: &Core, system: &System, cr3: u64, address: u64) -> Option<u64> {
    let context = Context::of(system, cr3);
    let exists = if context.format == Format::FourLevel { is_canonical(address) } else { address >> 32 == 0 };
    if !exists || context.format == Format::Off {
        return exists.then_some(address & context.a20_mask);
    }
    let read = |at, _| {
        let mut entry = [0; 8];
        if memory.ram_offset(at).is_some() {
            memory.peek_physical(at, &mut entry[..context.format.entry_bytes().into()]);
        }
        u64::from_le_bytes(entry)
    };
    context.look_up(context.format, address, read).ok().map(|path| path.physical)
}

const UPPER_ENTRIES: usize = 256;

/// What the TLB was filled under. It is no part of any processor's state.
pub struct Translations {
    context: Context,
    /// What each of its views was filled under. The second has the first's context but for the root.
    first: Context,
    second_root: Option<u64>,
    /// The offsets in the first root table of the entries on which the upper half's translations depend.
    upper_offsets: Vec<u16>,
    /// Their values, by index. The others are zero.
    upper_entries: [u64; UPPER_ENTRIES],
    /// Those two count only in this generation of the upper half.
    generation: u64,
}

impl Default for Translations {
    fn default() -> Self {
        let (context, first) = (Context::OFF, Context::OFF);
        Translations {
            context,
            first,
            second_root: None,
            upper_offsets: Vec::new(),
            upper_entries: [0; _],
            generation: 0,
        }
    }
}

impl Translations {
    /// Drops the translations that a processor's paging registers do not give.
    #[inline]
    pub(crate) fn follow(&mut self, core: &mut Core, system: &System) {
        let new = Context::of(system, system.cr3);
        if std::mem::replace(&mut self.context, new) != new {
            let view = self.make_view(core, system.cpl == 3);
            core.set_view(view);
        }
    }

    /// Gets a view of the TLB ready for a new context.
    fn make_view(&mut self, core: &mut Core, in_user_mode: bool) -> View {
        let new = self.context;
        if new == self.first {
            return View::First;
        }
        if new == (Context { root: new.root, ..self.first }) {
            if self.second_root == Some(new.root) {
                return View::Second;
            }
            if self.root_keeps_upper_half(core) {
                (self.first, self.second_root) = (new, None);
                core.flush_lower_half();
                // The engine must go on watching the root, for the upper half's sake.
                core.read_table_entry(new.root, new.format.entry_bytes(), TableSpan::Root);
                return View::First;
            }
            // Under isolation, the root for user code lacks most of the kernel.
            if core.has_run_user_code() && (core.view() == View::First || in_user_mode) {
                self.second_root = Some(new.root);
                core.flush_second_view();
                return View::Second;
            }
        }
        (self.first, self.second_root) = (new, None);
        core.set_upper_half(new.format.upper_half());
        core.flush_tlb();
        View::First
    }

    fn root_keeps_upper_half(&mut self, core: &mut Core) -> bool {
        self.forget_flushed_entries(core);
        let bytes = self.context.format.entry_bytes();
        self.upper_offsets.iter().all(|&offset| {
            let entry = core.read_table_entry(self.context.root + u64::from(offset), bytes, TableSpan::Root);
            entry == self.upper_entries[usize::from(offset / u16::from(bytes)) % UPPER_ENTRIES]
        })
    }

    #[inline]
    fn forget_flushed_entries(&mut self, core: &Core) {
        if self.generation != core.upper_half_generation() {
            self.generation = core.upper_half_generation();
            self.upper_offsets.clear();
            self.upper_entries.fill(0);
        }
    }

    #[inline]
    pub(crate) fn walk(
        &mut self,
        core: &mut Core,
        address: u64,
        access: Access,
        privilege: Privilege,
    ) -> Result<Mapping> {
        let narrow = address & u64::from(u32::MAX);
        match self.context.format {
            Format::FourLevel if !is_canonical(address) => Err(Fault { address, ..Fault::GP0 }),
            Format::FourLevel => self.walk_as(Format::FourLevel, core, address, access, privilege),
            Format::Pae => self.walk_as(Format::Pae, core, narrow, access, privilege),
            Format::Bits32 => self.walk_as(Format::Bits32, core, narrow, access, privilege),
            Format::Off => Ok(Mapping { physical: narrow & self.context.a20_mask, writable: true }),
        }
    }

    #[inline(always)]
    fn walk_as(
        &mut self,
        format: Format,
        core: &mut Core,
        address: u64,
        access: Access,
        privilege: Privilege,
    ) -> Result<Mapping> {
        let context = &self.context;
        let path = context
            .look_up(format, address, |at, span| core.read_table_entry(at, format.entry_bytes(), span))
            .map_err(|cause| context.page_fault(cause, address, access, privilege))?;

        let (from_user, user_page) = (privilege == Privilege::User, path.rights & USER != 0);
        let may_write = path.rights & WRITABLE != 0 || !from_user && !context.write_protect;
        let allowed = match access {
            Access::Read => true,
            Access::Write => may_write,
            Access::Fetch => path.rights & NO_EXECUTE != 0 && (from_user || !user_page || !context.smep),
        };
        if !allowed || from_user && !user_page {
            return Err(context.page_fault(cause::PROTECTION, address, access, privilege));
        }

        let (mut root_entry, mut leaf) = (path.root_entry, 0);
        for (level, &(at, entry)) in path.entries.iter().enumerate().take(path.length) {
            let bits = if access == Access::Write && level + 1 == path.length { ACCESSED | DIRTY } else { ACCESSED };
            if entry & bits != bits {
                core.set_table_bits(at, bits as u8);
                if at == root_entry.0 {
                    root_entry.1 |= bits;
                }
            }
            leaf = entry | bits;
        }
        if address >= format.upper_half() && core.view() == View::First {
            self.forget_flushed_entries(core);
            let offset = (root_entry.0 - self.context.root) as u16;
            let known = &mut self.upper_entries[usize::from(offset / u16::from(format.entry_bytes())) % UPPER_ENTRIES];
            if std::mem::replace(known, root_entry.1) == 0 {
                self.upper_offsets.push(offset);
            }
        }
        Ok(Mapping { physical: path.physical, writable: may_write && leaf & DIRTY != 0 })
    }
}
