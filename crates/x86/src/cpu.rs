//! What a board does to a processor between runs: reset, its pins, a direct boot, and checking restored state.

use retake_engine::Core;

use crate::model::Model;
use crate::state::attributes::{BIG, LONG, PRESENT, READABLE_CODE, WRITABLE_DATA};
use crate::state::{
    Activity, Cpu, DebugRegisters, Msrs, Registers, Segment, SegmentName, Shadow, System, TableRegister, cr0, cr4, dr6,
    dr7, efer, rflags,
};
use crate::system::descriptor::{Descriptor, LOCAL, is_null, kind};
use crate::system::paging;

const POWER_ON_MXCSR: u32 = 0x1f80;
const POWER_ON_PAT: u64 = 0x0007_0406_0007_0406;
const FAST_STRINGS: u64 = 1;
/// As firmware would leave every processor: a direct boot runs none.
const MTRRS_ON_WRITE_BACK: u64 = 0x806;

/// A state that no processor can be in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the processor's {0} is not valid")]
pub struct InvalidState(&'static str);

/// The descriptor table that a boot loader has put in memory, and the selectors of its flat segments.
#[derive(Clone, Copy, Debug)]
pub struct BootSegments {
    pub gdtr: TableRegister,
    pub code: u16,
    pub data: u16,
}

impl Cpu {
    /// A processor after reset. All but the one whose `apic_id` is 0 wait for a start-up IPI.
    pub fn new(model: Model, apic_id: u8, processors: u8) -> Cpu {
        let msrs = Msrs {
            pat: POWER_ON_PAT,
            misc_enable: FAST_STRINGS,
            mtrr_default_type: MTRRS_ON_WRITE_BACK,
            ..Msrs::default()
        };
        let mut cpu = Cpu {
            registers: Registers { mxcsr: POWER_ON_MXCSR, ..Registers::default() },
            system: System { model, apic_id, processors, msrs, cr0: cr0::CD | cr0::NW, ..System::default() },
            ..Cpu::default()
        };
        cpu.init();
        cpu
    }

    /// INIT: a reset that keeps the floating-point state, the cache controls and most MSRs.
    pub fn init(&mut self) {
        let Cpu { registers, system, .. } = self;
        let mut general = [0; 16];
        general[2] = system.model.signature().into();
        *registers = Registers { general, rip: 0xfff0, rflags: rflags::ALWAYS_SET, ..*registers };
        let segment = |attributes| Segment { selector: 0, base: 0, limit: 0xffff, attributes };
        let mut segments = [segment(WRITABLE_DATA); 6];
        segments[SegmentName::Cs as usize] = Segment { selector: 0xf000, base: 0xffff_0000, ..segment(READABLE_CODE) };
        let table = TableRegister { base: 0, limit: 0xffff };
        *system = System {
            model: system.model,
            apic_id: system.apic_id,
            processors: system.processors,
            sockets: system.sockets,
            threads: system.threads,
            a20_masked: system.a20_masked,
            msrs: system.msrs.clone(),
            segments,
            ldtr: segment(PRESENT | kind::LDT),
            tr: segment(PRESENT | kind::TSS | kind::BUSY),
            gdtr: table,
            idtr: table,
            cr0: system.cr0 & (cr0::CD | cr0::NW) | cr0::ET,
            debug: DebugRegisters { dr6: dr6::ALWAYS_SET, dr7: dr7::ALWAYS_SET, ..DebugRegisters::default() },
            activity: if system.apic_id == 0 { Activity::Running } else { Activity::WaitingForStartUp },
            ..System::default()
        };
    }

    /// A start-up IPI. Only a processor that waits for one heeds it.
    pub fn start_up(&mut self, vector: u8) {
        if self.system.activity == Activity::WaitingForStartUp {
            let code = &mut self.system.segments[SegmentName::Cs as usize];
            (code.selector, code.base) = (u16::from(vector) << 8, u64::from(vector) << 12);
            (self.registers.rip, self.system.activity) = (0, Activity::Running);
        }
    }

    pub fn raise_nmi(&mut self) {
        self.system.nmi_pending |= self.system.activity != Activity::WaitingForStartUp;
    }

    /// The A20 gate. The caller need flush nothing: the next run sees the change.
    pub fn set_a20(&mut self, enabled: bool) {
        self.system.a20_masked = !enabled;
    }

    /// Whether the processor is halted, shut down or waiting for a start-up IPI.
    pub fn is_halted(&self) -> bool {
        self.system.activity != Activity::Running
    }

    /// Whether a run would take a step: the processor is running, or is halted and has an interrupt that it can take.
    pub fn can_wake(&self, interrupt_pending: bool) -> bool {
        let system = &self.system;
        let interrupted =
            system.nmi_pending && !system.nmi_blocked || interrupt_pending && self.registers.rflags & rflags::IF != 0;
        match system.activity {
            Activity::Running => true,
            Activity::Halted => interrupted && system.shadow == Shadow::None,
            Activity::WaitingForStartUp | Activity::Shutdown => false,
        }
    }

    /// Puts a processor that was just reset into flat 32-bit mode without paging, as firmware and a loader would.
    pub fn enter_protected_mode(&mut self, segments: BootSegments, entry: u32) {
        let system = &mut self.system;
        system.segments = [Segment::flat(segments.data, WRITABLE_DATA | BIG); 6];
        system.segments[SegmentName::Cs as usize] = Segment::flat(segments.code, READABLE_CODE | BIG);
        (system.gdtr, system.cr0, system.a20_masked) = (segments.gdtr, cr0::PE | cr0::ET, false);
        self.registers.rip = entry.into();
    }

    /// As [`Cpu::enter_protected_mode`], but into 64-bit mode with the page tables at `root`. The model must have it.
    pub fn enter_long_mode(&mut self, segments: BootSegments, root: u64, entry: u64) {
        self.enter_protected_mode(segments, 0);
        let system = &mut self.system;
        system.segments[SegmentName::Cs as usize] = Segment::flat(segments.code, READABLE_CODE | LONG);
        (system.cr3, system.cr4, system.efer) = (root, cr4::PAE, efer::LME | efer::LMA);
        system.cr0 |= cr0::PG;
        self.registers.rip = entry;
    }

    /// The linear address of the next instruction.
    pub fn pc(&self) -> u64 {
        let (rip, base) = (self.registers.rip, self.system.segment(SegmentName::Cs).base);
        if self.system.is_64_bit() { rip } else { (rip.wrapping_add(base) as u32).into() }
    }

    /// For tools: the physical address of a linear one, whatever its permissions. Nothing changes.
    pub fn translate(&self, memory: &Core, address: u64) -> Option<u64> {
        self.translate_in(memory, self.system.cr3, address)
    }

    /// As [`Cpu::translate`], in the address space that has `cr3` for its CR3.
    pub fn translate_in(&self, memory: &Core, cr3: u64, address: u64) -> Option<u64> {
        paging::peek(memory, &self.system, cr3, address)
    }

    /// For tools: loads the hidden part of a segment register from its selector, with no check of privilege.
    pub fn reload_segment(&mut self, memory: &Core, name: SegmentName) -> Option<()> {
        let (system, old) = (&self.system, *self.system.segment(name));
        let segment = if system.cr0 & cr0::PE == 0 || self.registers.rflags & rflags::VM != 0 {
            Segment { base: u64::from(old.selector) << 4, ..old }
        } else if is_null(old.selector) && name != SegmentName::Cs {
            Segment { selector: old.selector, ..Segment::default() }
        } else {
            let (base, limit) = match old.selector & LOCAL {
                0 => (system.gdtr.base, system.gdtr.limit.into()),
                _ => (system.ldtr.base, system.ldtr.limit),
            };
            let mut bytes = [0; 8];
            for (offset, byte) in (u32::from(old.selector & !7)..).zip(&mut bytes) {
                let physical = self.translate(memory, base.wrapping_add(offset.into())).filter(|_| offset <= limit)?;
                memory.peek_physical(physical, std::slice::from_mut(byte));
            }
            let fits =
                |segment: &Segment| if name == SegmentName::Cs { segment.is_code() } else { segment.is_readable() };
            Some(Descriptor(u64::from_le_bytes(bytes)).segment(old.selector)).filter(|s| s.has(PRESENT) && fits(s))?
        };
        self.system.segments[name as usize] = segment;
        Some(())
    }

    /// Checks a state that came from a file.
    pub fn validate(&self) -> Result<(), InvalidState> {
        let (system, flags) = (&self.system, self.registers.rflags);
        let (protected, paging) = (system.cr0 & cr0::PE != 0, system.cr0 & cr0::PG != 0);
        let long_mode = paging && system.efer & efer::LME != 0;
        let checks = [
            ("RFLAGS", flags & !rflags::DEFINED == rflags::ALWAYS_SET),
            ("MXCSR", self.registers.mxcsr <= 0xffff),
            ("privilege level", system.cpl <= 3 && (protected || system.cpl == 0)),
            ("CR0", system.cr0 & !cr0::DEFINED == 0 && (protected || !paging)),
            ("CR4", system.cr4 & !system.model.cr4_bits() == 0 && (!long_mode || system.cr4 & cr4::PAE != 0)),
            ("EFER", system.efer & !system.model.efer_bits() == 0 && system.is_long_mode() == long_mode),
            ("virtual-8086 mode", flags & rflags::VM == 0 || protected && !long_mode && system.cpl == 3),
            ("DR6", system.debug.dr6 & !dr6::DEFINED == dr6::ALWAYS_SET && system.debug.pending & !dr6::DEFINED == 0),
            ("DR7", system.debug.dr7 & !dr7::DEFINED == dr7::ALWAYS_SET),
            ("APIC ID", system.apic_id < system.processors),
        ];
        checks.into_iter().find(|(_, valid)| !valid).map_or(Ok(()), |(what, _)| Err(InvalidState(what)))
    }
}
