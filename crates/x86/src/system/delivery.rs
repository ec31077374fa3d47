//! Exceptions and interrupts: what each one saves, and what happens when its delivery faults.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};
use retake_engine::{Event, Guest};

use super::gate::Entry;
use super::paging;
use crate::exec::Exec;
use crate::fault::{Fault, Result, vector};
use crate::run::Stop;
use crate::slots::{RAX, RBP, RBX, RCX, RSP};
use crate::state::rflags::{OF, RF};
use crate::state::{Activity, dr6, dr7};

/// EXT: the bit of an error code that says that the fault arose in delivering an earlier event.
const EXTERNAL: u32 = 1;
/// No instruction reaches further than this from the stack pointer.
const STACK_REACH: u64 = 256;

/// An exception's class, for the double-fault rules.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Benign,
    Contributory,
    PageFault,
    DoubleFault,
}

impl Fault {
    fn class(self) -> Class {
        match self.vector {
            vector::DIVIDE_ERROR | vector::INVALID_TSS..=vector::GENERAL_PROTECTION => Class::Contributory,
            vector::PAGE_FAULT => Class::PageFault,
            vector::DOUBLE_FAULT => Class::DoubleFault,
            _ => Class::Benign,
        }
    }

    fn external(self) -> Fault {
        let bit = if self.class() == Class::Contributory { EXTERNAL } else { 0 };
        Fault { error_code: self.error_code.map(|code| code | bit), ..self }
    }
}

impl Exec<'_> {
    /// Takes the pending NMI, or else the board's interrupt.
    pub fn deliver_interrupt(&mut self) {
        let vector = if self.system.nmi_pending && !self.system.nmi_blocked {
            (self.system.nmi_pending, self.system.nmi_blocked) = (false, true);
            vector::NMI
        } else {
            self.bus.acknowledge_interrupt()
        };
        self.core.observe(Event::Interrupt { vector: vector.into(), pc: self.core.pc });
        self.deliver(Fault::new(vector), Class::Benign, self.system.rep_in_progress);
    }

    /// A breakpoint before the instruction at the pc, or a trap after the one before it. `causes` are bits of DR6.
    pub fn deliver_debug_exception(&mut self, causes: u32) {
        let debug = &mut self.system.debug;
        (debug.dr6, debug.dr7) = (debug.dr6 & !dr6::HITS | causes, debug.dr7 & !dr7::GD);
        self.note_exception(Fault::DB);
        self.deliver(Fault::DB, Class::Benign, self.system.rep_in_progress);
    }

    /// The fault of the instruction at the pc.
    pub fn deliver_fault(&mut self, mut fault: Fault) {
        if fault.vector == vector::GENERAL_PROTECTION && fault.address != 0 && self.is_stack_access(fault.address) {
            fault = Fault::SS0;
        }
        self.note_exception(fault);
        self.deliver(fault, fault.class(), true);
    }

    fn note_exception(&mut self, fault: Fault) {
        if fault.vector == vector::PAGE_FAULT {
            self.system.cr2 = fault.address;
        }
        self.core.observe(Event::Exception { vector: fault.vector.into(), pc: self.core.pc });
    }

    /// With `resumes`, the handler will return to an instruction whose breakpoint has had its turn.
    fn deliver(&mut self, mut event: Fault, mut class: Class, mut resumes: bool) {
        (self.system.activity, self.system.rep_in_progress) = (Activity::Running, false);
        // A delivery's own faults are never benign, so each round is of a graver class than the last.
        loop {
            let flags = self.rflags() | if resumes { RF } else { 0 };
            let entry =
                Entry { vector: event.vector, error_code: event.error_code, ip: self.ip(), flags, by_program: false };
            let Err(fault) = self.enter_handler(entry) else { return };
            self.note_exception(fault);
            event = match (class, fault.class()) {
                (Class::Benign, _) | (Class::Contributory, Class::PageFault) => fault.external(),
                (Class::Contributory | Class::PageFault, _) => {
                    self.note_exception(Fault::DF);
                    Fault::DF
                }
                (Class::DoubleFault, _) => {
                    self.system.activity = Activity::Shutdown;
                    return self.end_run(Stop::Shutdown);
                }
            };
            (class, resumes) = (event.class(), true);
        }
    }

    /// Whether the instruction at the pc reached a non-canonical address through SS. Its accesses do not carry their
    /// segment, which would slow them all, so it is decoded again.
    #[cold]
    fn is_stack_access(&self, address: u64) -> bool {
        let byte = |index| {
            let physical = paging::peek(self.core, self.system, self.system.cr3, self.core.pc.wrapping_add(index))?;
            self.core.ram_offset(physical).map(|offset| self.core.ram()[offset])
        };
        let bytes: Vec<u8> = (0..Self::MAX_INSTRUCTION_BYTES as u64).map_while(byte).collect();
        let instruction = Decoder::new(self.mode().code_size().bits(), &bytes, DecoderOptions::NONE).decode();
        let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
        let into_operand = address.wrapping_sub(self.effective_address(&instruction));
        if has_memory && into_operand < instruction.memory_size().size() as u64 {
            return instruction.memory_segment() == Register::SS;
        }
        let near = |pointer: u64| address.abs_diff(pointer) <= STACK_REACH;
        let uses_frame = matches!(instruction.mnemonic(), Mnemonic::Enter | Mnemonic::Leave);
        uses_frame && near(self[RBP]) || instruction.is_stack_instruction() && near(self[RSP])
    }
}

pub(super) fn software_interrupt(exec: &mut Exec, instruction: &Instruction) -> Result {
    let flags = exec.flags_to_save();
    let (vector, by_program) = match instruction.mnemonic() {
        Mnemonic::Int1 => (vector::DEBUG, false),
        Mnemonic::Int3 if exec[RCX] as u32 == Event::STUB_MAGIC && exec.bus.stubs_armed() => {
            let argument = if exec.mode().is_64_bit() { exec[RBX] } else { exec[RBX] & u64::from(u32::MAX) };
            let command = exec[RAX] as u32;
            exec.core.observe(Event::Stub { command, argument });
            exec.jump(exec.next_ip(instruction));
            return Ok(());
        }
        Mnemonic::Int3 => (vector::BREAKPOINT, true),
        Mnemonic::Into if flags & OF == 0 => return Ok(()),
        Mnemonic::Into => (vector::OVERFLOW, true),
        _ => exec.check_iopl_sensitive().map(|()| (instruction.immediate8(), true))?,
    };
    let (pc, ip) = (exec.core.pc, exec.next_ip(instruction));
    let entered = exec.enter_handler(Entry { vector, error_code: None, ip, flags, by_program });
    entered.map_err(|fault| if by_program { fault } else { fault.external() })?;
    // The handler starts with TF clear, and no single-step trap.
    let debug = &mut exec.system.debug;
    debug.pending &= !dr6::BS;
    if !by_program {
        // INT1 also stands for the trap that a load of SS has put off. A second #DB would overwrite its frame.
        debug.dr6 |= std::mem::take(&mut debug.pending);
    }
    exec.core.observe(Event::Exception { vector: vector.into(), pc });
    Ok(())
}
