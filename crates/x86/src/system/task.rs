//! Hardware task switches, with the 286's and the 386's task-state segments.

use retake_engine::Event;
use retake_engine::uop::Size;

use super::descriptor::{LOCAL, kind, rpl};
use super::returns::DATA_SEGMENTS;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::slots;
use crate::state::rflags::{DEFINED, NT, VM};
use crate::state::{Segment, SegmentName, cr0, dr6, dr7};

const LINK: u64 = 0;
/// The fields that only the 386's TSS has.
const CR3: u64 = 0x1c;
const DEBUG_TRAP: u64 = 0x64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Switch {
    Jump,
    Call,
    /// With the error code that the new task finds on its stack.
    Interrupt(Option<u32>),
    Return,
}

/// A TSS has a row of equal fields: the instruction pointer, the flags, eight registers, the selectors and the LDT's.
struct Layout {
    size: Size,
    row: u64,
    selectors: usize,
    smallest_limit: u32,
}

impl Layout {
    const IP: usize = 0;
    const FLAGS: usize = 1;
    const REGISTERS: usize = 2;
    const SELECTORS: usize = 10;

    fn of(tss: &Segment) -> Layout {
        match tss.has(kind::WIDE) {
            true => Layout { size: Size::B4, row: 0x20, selectors: 6, smallest_limit: 0x67 },
            false => Layout { size: Size::B2, row: 0x0e, selectors: 4, smallest_limit: 0x2b },
        }
    }

    fn offset(&self, field: usize) -> u64 {
        self.row + (field * self.size.bytes()) as u64
    }

    fn ldt(&self) -> usize {
        Layout::SELECTORS + self.selectors
    }
}

/// The state of the task that is to run.
#[derive(Default)]
struct Task {
    ip: u64,
    flags: u32,
    registers: [u64; 8],
    selectors: [u16; 6],
    ldt: u16,
    cr3: Option<u64>,
    traps: bool,
}

impl Exec<'_> {
    pub(super) fn return_from_task(&mut self, ip: u64) -> Result {
        let link = self.read_table(self.system.tr.base, LINK, Size::B2)?;
        self.switch_task(link as u16, Switch::Return, ip, self.flags_to_save() & !NT)
    }

    /// Saves `ip` and `flags` with the old task. Once the registers are loaded, a fault belongs to the new one.
    pub(super) fn switch_task(&mut self, selector: u16, how: Switch, ip: u64, flags: u32) -> Result {
        let (vector, busy) = match how {
            Switch::Return => (vector::INVALID_TSS, kind::BUSY),
            _ => (vector::GENERAL_PROTECTION, 0),
        };
        let refused = Fault::with_selector(vector, selector);
        refused.unless(selector & LOCAL == 0)?;
        let (old, new) = (self.system.tr, self.read_segment(selector, vector)?);
        refused.unless(new.kind() & !kind::WIDE == kind::TSS_16 | busy)?;
        new.require_present()?;
        Fault::with_selector(vector::INVALID_TSS, selector).unless(new.limit >= Layout::of(&new).smallest_limit)?;

        self.save_task(&old, ip, flags)?;
        let mut task = self.read_task(&new)?;
        if matches!(how, Switch::Jump | Switch::Return) {
            self.change_type(old.selector, kind::BUSY, false)?;
        } else {
            self.write_table(new.base, LINK, Size::B2, old.selector.into())?;
            task.flags |= NT;
        }
        self.change_type(selector, kind::BUSY, true)?;

        self.system.tr = Segment { attributes: new.attributes | kind::BUSY, ..new };
        self.load_task_registers(&task);
        self.load_task_segments(&task)?;
        if let Switch::Interrupt(Some(error_code)) = how {
            let mut stack = self.same_stack(self.system.segment(SegmentName::Cs));
            self.push_all(&mut stack, Layout::of(&new).size, &[error_code.into()])?;
            self.commit_stack(stack.cursor);
        }
        if task.traps {
            self.system.debug.pending |= dr6::BT;
            self.core.stop();
        }
        Ok(())
    }

    fn save_task(&mut self, tss: &Segment, ip: u64, flags: u32) -> Result {
        let layout = Layout::of(tss);
        let has_room = layout.offset(layout.ldt()) - 1 <= tss.limit.into();
        Fault::with_selector(vector::INVALID_TSS, tss.selector).unless(has_room)?;
        for field in 0..layout.ldt() {
            let (size, value) = match field {
                Layout::IP => (layout.size, ip),
                Layout::FLAGS => (layout.size, flags.into()),
                Layout::REGISTERS..Layout::SELECTORS => (layout.size, self[slots::general(field - Layout::REGISTERS)]),
                _ => (Size::B2, self.selector(SegmentName::ALL[field - Layout::SELECTORS])),
            };
            self.write_table(tss.base, layout.offset(field), size, value)?;
        }
        Ok(())
    }

    fn read_task(&mut self, tss: &Segment) -> Result<Task> {
        let (layout, mut task) = (Layout::of(tss), Task::default());
        // A 286's task gets ones in the top halves of its registers.
        let top = Size::B4.mask() & !layout.size.mask();
        for field in 0..=layout.ldt() {
            let value = self.read_table(tss.base, layout.offset(field), layout.size)?;
            match field {
                Layout::IP => task.ip = value,
                Layout::FLAGS => task.flags = value as u32 & DEFINED,
                Layout::REGISTERS..Layout::SELECTORS => task.registers[field - Layout::REGISTERS] = top | value,
                _ if field == layout.ldt() => task.ldt = value as u16,
                _ => task.selectors[field - Layout::SELECTORS] = value as u16,
            }
        }
        if tss.has(kind::WIDE) {
            task.cr3 = Some(self.read_table(tss.base, CR3, Size::B4)?).filter(|_| self.system.cr0 & cr0::PG != 0);
            task.traps = self.read_table(tss.base, DEBUG_TRAP, Size::B1)? & 1 != 0;
        }
        Ok(task)
    }

    /// In protected mode the segment registers get their selectors, and stay unusable until those are checked.
    fn load_task_registers(&mut self, task: &Task) {
        self.system.cr0 |= cr0::TS;
        self.system.debug.dr7 &= !dr7::LOCAL_ENABLES;
        self.arm_debug_registers();
        if let Some(root) = task.cr3 {
            self.system.cr3 = root;
            self.refresh_paging();
            self.core.observe(Event::AddressSpace { root });
        }
        for (number, value) in task.registers.into_iter().enumerate() {
            self[slots::general(number)] = value;
        }
        self.load_flags(task.flags);
        let unchecked = |selector| Segment { selector, ..Segment::default() };
        let is_virtual_8086 = task.flags & VM != 0;
        self.system.ldtr = unchecked(task.ldt);
        self.system.segments = task.selectors.map(if is_virtual_8086 { Segment::virtual_8086 } else { unchecked });
        self.refresh_segments();
        let (code, stack) = (*self.system.segment(SegmentName::Cs), *self.system.segment(SegmentName::Ss));
        self.load_code_and_stack(code, stack, if is_virtual_8086 { 3 } else { rpl(code.selector) });
        self.jump(task.ip);
    }

    fn load_task_segments(&mut self, task: &Task) -> Result {
        const INVALID: u8 = vector::INVALID_TSS;
        self.system.ldtr = self.local_table(task.ldt, INVALID, INVALID)?;
        if self.is_virtual_8086() {
            return Ok(());
        }
        let (selector, cpl) = (|name: SegmentName| task.selectors[name as usize], self.system.cpl);
        let stack = self.stack_segment(selector(SegmentName::Ss), cpl, false, INVALID)?;
        self.set_segment(SegmentName::Ss, stack);
        let code = self.read_segment(selector(SegmentName::Cs), INVALID)?;
        let code = self.check_code(code, cpl, INVALID)?;
        self.set_segment(SegmentName::Cs, code);
        self.jump(task.ip);
        for name in DATA_SEGMENTS {
            let segment = self.data_segment(name, selector(name), INVALID)?;
            self.set_segment(name, segment);
        }
        Ok(())
    }
}
