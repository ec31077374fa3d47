//! The parts of the state that change how instructions are lowered.

use retake_engine::uop::Size;
use retake_engine::{Mode, Privilege};

use crate::state::{Segment, SegmentName, System, X87, attributes, cr0, cr4, rflags};

const CODE_32: u16 = 1 << 0;
const STACK_32: u16 = 1 << 1;
const FLAT_CODE: u16 = 1 << 2;
const FLAT_DATA: u16 = 1 << 3;
const SSE_USABLE: u16 = 1 << 4;
const CHECK_ALIGNMENT: u16 = 1 << 5;
const RING_0: u16 = 1 << 6;
const X87_QUIET: u16 = 1 << 7;

#[derive(Clone, Copy)]
pub(crate) struct CodeMode(pub Mode);

/// The offsets that a segment allows: the lowest, and the ends for reading and for writing.
pub(crate) fn bounds(segment: &Segment, system: &System, flags: u32) -> (u64, u64, u64) {
    let code = segment.has(attributes::CODE);
    let beyond_limit = u64::from(segment.limit) + 1;
    let (low, end) = if !code && segment.has(attributes::DOWN_CONFORMING) {
        (beyond_limit, if segment.has(attributes::BIG) { 1 << 32 } else { 1 << 16 })
    } else {
        (0, beyond_limit)
    };
    // The stack pointer and an access can wrap around a full 4 GiB segment.
    let end = if (low, end) == (0, 1 << 32) { u64::MAX } else { end };
    if system.cr0 & cr0::PE == 0 || flags & rflags::VM != 0 {
        return (low, end, end);
    }
    let only_if = |allowed: bool| if allowed && segment.has(attributes::PRESENT) { end } else { 0 };
    let read_write = segment.has(attributes::READ_WRITE);
    (low, only_if(!code || read_write), only_if(!code && read_write))
}

impl CodeMode {
    #[inline]
    pub fn of(system: &System, x87: &X87, flags: u32) -> CodeMode {
        let bit = |bit: u16, set: bool| if set { bit } else { 0 };
        let narrow = !system.is_64_bit();
        let mut bits = bit(SSE_USABLE, system.cr0 & (cr0::EM | cr0::TS) == 0 && system.cr4 & cr4::OSFXSR != 0)
            | bit(CHECK_ALIGNMENT, system.cpl == 3 && system.cr0 & cr0::AM != 0 && flags & rflags::AC != 0)
            | bit(RING_0, system.cpl == 0)
            | bit(X87_QUIET, system.cr0 & (cr0::EM | cr0::TS) == 0 && x87.is_quiet());
        if narrow {
            let code = system.segment(SegmentName::Cs);
            let is_flat = |name| {
                let segment = system.segment(name);
                segment.base as u32 == 0 && bounds(segment, system, flags) == (0, u64::MAX, u64::MAX)
            };
            bits |= bit(CODE_32, code.has(attributes::BIG))
                | bit(STACK_32, system.segment(SegmentName::Ss).has(attributes::BIG))
                | bit(FLAT_CODE, code.has(attributes::BIG) && code.base == 0 && code.limit == u32::MAX)
                | bit(FLAT_DATA, [SegmentName::Ds, SegmentName::Es, SegmentName::Ss].into_iter().all(is_flat));
        } else {
            bits |= FLAT_CODE | FLAT_DATA;
        }
        let privilege = if system.cpl == 3 { Privilege::User } else { Privilege::Kernel };
        CodeMode(Mode { privilege, narrow, bits })
    }

    #[inline]
    pub fn is_64_bit(self) -> bool {
        !self.0.narrow
    }

    #[inline]
    fn size(self, is_32_bit: u16) -> Size {
        match (self.0.narrow, self.0.bits & is_32_bit != 0) {
            (false, _) => Size::B8,
            (true, true) => Size::B4,
            (true, false) => Size::B2,
        }
    }

    #[inline]
    pub fn code_size(self) -> Size {
        self.size(CODE_32)
    }

    /// The width of the stack pointer.
    #[inline]
    pub fn stack_size(self) -> Size {
        self.size(STACK_32)
    }

    /// The width of a linear address.
    #[inline]
    pub fn linear_size(self) -> Size {
        if self.0.narrow { Size::B4 } else { Size::B8 }
    }

    /// The instruction pointer is the linear address, and has no limit.
    pub fn has_flat_code(self) -> bool {
        self.0.bits & FLAT_CODE != 0
    }

    /// Offsets in this segment are linear addresses, and need no check.
    #[inline]
    pub fn is_flat(self, name: SegmentName) -> bool {
        match name {
            SegmentName::Fs | SegmentName::Gs => false,
            SegmentName::Cs => self.is_64_bit(),
            _ => self.0.bits & FLAT_DATA != 0,
        }
    }

    /// SSE instructions raise neither #UD nor #NM.
    pub fn sse_usable(self) -> bool {
        self.0.bits & SSE_USABLE != 0
    }

    /// x87 instructions raise neither #NM nor #MF, and always deliver a result, in a precision that is defined.
    pub fn x87_is_quiet(self) -> bool {
        self.0.bits & X87_QUIET != 0
    }

    pub fn is_ring_0(self) -> bool {
        self.0.bits & RING_0 != 0
    }

    #[inline]
    pub fn checks_alignment(self) -> bool {
        self.0.bits & CHECK_ALIGNMENT != 0
    }
}
