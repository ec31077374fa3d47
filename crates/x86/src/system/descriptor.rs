//! Descriptors, and the tables that hold them.

use retake_engine::uop::Size;
use retake_engine::{GuestMemory, Privilege};

use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::state::Segment;
use crate::state::attributes::{
    ACCESSED, BIG, CODE, DOWN_CONFORMING, GRANULARITY, KIND, LONG, NOT_SYSTEM, PRESENT, READ_WRITE,
};

/// The types of system descriptors. In long mode those of 32 bits stand for 64, and the rest but LDT are reserved.
pub(crate) mod kind {
    pub const TSS_16: u16 = 1;
    pub const LDT: u16 = 2;
    pub const BUSY_TSS_16: u16 = TSS_16 | BUSY;
    pub const CALL_GATE_16: u16 = 4;
    pub const TASK_GATE: u16 = 5;
    pub const INTERRUPT_GATE_16: u16 = 6;
    pub const TRAP_GATE_16: u16 = 7;
    pub const TSS: u16 = TSS_16 | WIDE;
    pub const BUSY_TSS: u16 = TSS | BUSY;
    pub const CALL_GATE: u16 = CALL_GATE_16 | WIDE;
    pub const INTERRUPT_GATE: u16 = INTERRUPT_GATE_16 | WIDE;
    pub const TRAP_GATE: u16 = TRAP_GATE_16 | WIDE;

    /// The bit of a TSS's type.
    pub const BUSY: u16 = 2;
    /// The bit of a TSS's or a gate's type that says that it is not the 286's.
    pub const WIDE: u16 = 8;
}

/// TI: the selector's bit that chooses the LDT.
pub(crate) const LOCAL: u16 = 4;
/// Where a descriptor has its type.
const TYPE_BYTE: u64 = 5;

#[inline]
pub(crate) fn is_null(selector: u16) -> bool {
    selector & !3 == 0
}

#[inline]
pub(crate) fn rpl(selector: u16) -> u8 {
    (selector & 3) as u8
}

#[inline]
pub(crate) fn with_rpl(selector: u16, rpl: u8) -> u16 {
    selector & !3 | u16::from(rpl)
}

impl Segment {
    #[inline]
    pub(crate) fn kind(&self) -> u16 {
        self.attributes & KIND
    }

    #[inline]
    pub(crate) fn is_code(&self) -> bool {
        self.has(NOT_SYSTEM) && self.has(CODE)
    }

    #[inline]
    pub(crate) fn is_conforming(&self) -> bool {
        self.is_code() && self.has(DOWN_CONFORMING)
    }

    #[inline]
    pub(crate) fn is_readable(&self) -> bool {
        self.has(NOT_SYSTEM) && (!self.has(CODE) || self.has(READ_WRITE))
    }

    #[inline]
    pub(crate) fn is_writable(&self) -> bool {
        self.attributes & (NOT_SYSTEM | CODE | READ_WRITE) == NOT_SYSTEM | READ_WRITE
    }

    /// Whether code at `cpl` may name the descriptor by this selector.
    #[inline]
    pub(crate) fn is_visible_at(&self, cpl: u8) -> bool {
        self.is_conforming() || self.dpl() >= cpl.max(rpl(self.selector))
    }

    /// L with D, which long mode reserves.
    #[inline]
    pub(crate) fn has_reserved_size(&self) -> bool {
        self.has(LONG) && self.has(BIG)
    }

    #[inline]
    pub(crate) fn require_present(&self) -> Result {
        Fault::with_selector(vector::NOT_PRESENT, self.selector).unless(self.has(PRESENT))
    }
}

/// The first eight bytes of a descriptor.
#[derive(Clone, Copy)]
pub(crate) struct Descriptor(pub u64);

impl Descriptor {
    /// Of a gate, only the selector and the attributes' low byte mean anything.
    #[inline]
    pub fn segment(self, selector: u16) -> Segment {
        let attributes = (self.0 >> 40) as u16 & 0xf0ff;
        let limit = (self.0 & 0xffff | self.0 >> 32 & 0xf_0000) as u32;
        Segment {
            selector,
            base: self.0 >> 16 & 0xff_ffff | self.0 >> 32 & 0xff00_0000,
            limit: if attributes & GRANULARITY != 0 { limit << 12 | 0xfff } else { limit },
            attributes,
        }
    }

    #[inline]
    pub fn gate_selector(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// `upper` is the second half of a long-mode gate, and otherwise zero.
    #[inline]
    pub fn gate_offset(self, size: Size, upper: u64) -> u64 {
        (self.0 & 0xffff | self.0 >> 32 & 0xffff_0000 | upper << 32) & size.mask()
    }

    pub fn parameter_count(self) -> usize {
        (self.0 >> 32 & 0x1f) as usize
    }

    #[inline]
    pub fn interrupt_stack(self) -> u64 {
        self.0 >> 32 & 7
    }
}

impl Exec<'_> {
    #[inline]
    fn system_address(&self, base: u64, offset: u64) -> u64 {
        base.wrapping_add(offset) & if self.system.is_long_mode() { u64::MAX } else { u32::MAX.into() }
    }

    /// Reads a system table, which the processor does with the kernel's rights.
    #[inline]
    pub(super) fn read_table(&mut self, base: u64, offset: u64, size: Size) -> Result<u64> {
        let mut bytes = [0; 8];
        self.read_as(Privilege::Kernel, self.system_address(base, offset), &mut bytes[..size.bytes()])?;
        Ok(u64::from_le_bytes(bytes))
    }

    pub(super) fn write_table(&mut self, base: u64, offset: u64, size: Size, value: u64) -> Result {
        self.write_as(Privilege::Kernel, self.system_address(base, offset), &value.to_le_bytes()[..size.bytes()])
    }

    /// The address of a descriptor, if `length` bytes there are within their table.
    #[inline]
    fn descriptor_address(&self, selector: u16, length: u32) -> Option<u64> {
        let (gdtr, ldtr) = (&self.system.gdtr, &self.system.ldtr);
        let (base, limit) = match selector & LOCAL {
            0 => (gdtr.base, gdtr.limit.into()),
            _ if ldtr.has(PRESENT) => (ldtr.base, ldtr.limit),
            _ => return None,
        };
        let offset = u32::from(selector & !7);
        (offset + length - 1 <= limit).then(|| base.wrapping_add(offset.into()))
    }

    /// Nothing, if the selector is null or beyond its table.
    #[inline]
    pub(super) fn find_descriptor(&mut self, selector: u16) -> Result<Option<Descriptor>> {
        match self.descriptor_address(selector, 8) {
            Some(address) if !is_null(selector) => Ok(Some(Descriptor(self.read_table(address, 0, Size::B8)?))),
            _ => Ok(None),
        }
    }

    /// Raises `vector` for a selector that is null or beyond its table.
    #[inline]
    pub(super) fn read_segment(&mut self, selector: u16, vector: u8) -> Result<Segment> {
        Ok(self.find_descriptor(selector)?.ok_or(Fault::with_selector(vector, selector))?.segment(selector))
    }

    /// The second half of a system descriptor in long mode, or else zero.
    pub(super) fn upper_descriptor(&mut self, selector: u16) -> Result<u64> {
        if !self.system.is_long_mode() {
            return Ok(0);
        }
        let address = self.descriptor_address(selector, 16).ok_or(Fault::gp(selector))?;
        let upper = self.read_table(address, 8, Size::B8)?;
        Fault::gp(selector).unless(Descriptor(upper).segment(0).kind() == 0)?;
        Ok(upper)
    }

    /// Sets or clears bits of a descriptor's type, in its table.
    pub(super) fn change_type(&mut self, selector: u16, bits: u16, set: bool) -> Result {
        let Some(address) = self.descriptor_address(selector, 8) else { return Ok(()) };
        let (old, bits) = (self.read_table(address, TYPE_BYTE, Size::B1)?, u64::from(bits));
        self.write_table(address, TYPE_BYTE, Size::B1, if set { old | bits } else { old & !bits })
    }

    /// The last step of checking a code or data segment that is to be loaded.
    #[inline]
    pub(super) fn mark_accessed(&mut self, segment: Segment) -> Result<Segment> {
        if !segment.has(ACCESSED) {
            self.change_type(segment.selector, ACCESSED, true)?;
        }
        Ok(Segment { attributes: segment.attributes | ACCESSED, ..segment })
    }

    /// The width of what a gate of this type pushes.
    #[inline]
    pub(super) fn gate_size(&self, gate: &Segment) -> Size {
        match gate.has(kind::WIDE) {
            _ if self.system.is_long_mode() => Size::B8,
            true => Size::B4,
            false => Size::B2,
        }
    }
}
