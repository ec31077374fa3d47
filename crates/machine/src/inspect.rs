//! Processors and memory as a debugger sees them, in terms that fit any architecture. Looking changes nothing.

use crate::system::with_system;
use crate::{Architecture, Input, Machine, PAGE_SIZE};

/// A register of the machine's architecture.
#[derive(Clone, Debug)]
pub struct Register {
    pub name: &'static str,
    pub bits: u32,
    /// Where the architecture finds it: a group, and an index within it.
    pub(crate) key: (usize, usize),
}

/// What tells one activation of code from another. A handler that returns brings a processor back to the same place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The virtual address of the next instruction, as breakpoints name it.
    pub pc: u64,
    pub stack_pointer: u64,
    /// The ring on x86, and the exception level on AArch64.
    pub privilege: u8,
    /// The root of the page tables.
    pub address_space: u64,
}

/// What stepping needs to know of an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InstructionKind {
    Plain,
    /// It raises an exception by completing, and is not tried again.
    Trap,
    /// It returns from the handler of an interrupt or an exception.
    HandlerReturn,
    /// It takes a step for each iteration. The next instruction is at this address.
    Repeating {
        next: u64,
    },
}

impl Machine {
    /// The most bytes that an instruction has.
    pub const MAX_INSTRUCTION_BYTES: usize = 15;

    pub fn processor_count(&self) -> usize {
        with_system!(&self.system, |system| system.cpus.len())
    }

    /// The registers of each processor, in the order of their numbers in [`Machine::gdb_description`].
    pub fn registers(&self) -> Vec<Register> {
        with_system!(&self.system, |system, isa| isa::registers(system.description.architecture))
    }

    /// The target description that tells gdb the architecture and its registers.
    pub fn gdb_description(&self) -> String {
        with_system!(&self.system, |system, isa| isa::gdb_description(system))
    }

    /// The registers and the description for a debugger of a program with pointers of this many bytes.
    pub fn gdb_view(&self, pointer_size: u64) -> (Vec<Register>, String) {
        match (self.description().architecture, pointer_size) {
            (Architecture::X86_64, 4) => crate::x86::view_as_i386(),
            _ => (self.registers(), self.gdb_description()),
        }
    }

    /// Whether gdb takes a watchpoint's stop to be short of the access, and follows it with a step of its own.
    pub fn gdb_steps_over_watchpoints(&self) -> bool {
        self.description().architecture == Architecture::Aarch64
    }

    /// Like every method here that takes a processor's index, it panics if there is no such processor.
    pub fn read_register(&self, processor: usize, register: &Register) -> u128 {
        with_system!(&self.system, |system, isa| isa::read(system, processor, register))
    }

    /// Takes other customary names too, such as `pc`, `sp` and those of a register's lower parts.
    pub fn read_named_register(&self, processor: usize, name: &str) -> Option<u128> {
        with_system!(&self.system, |system, isa| isa::read_named(system, processor, name))
    }

    /// The input that sets a register, or why the processor cannot hold that value.
    pub fn register_write(&self, processor: usize, register: &Register, value: u128) -> Result<Input, String> {
        with_system!(&self.system, |system, isa| isa::written(system, processor, register.name, value).map(drop))?;
        Ok(Input::WriteRegister { processor: processor as u32, name: register.name.into(), value })
    }

    /// A processor's state, laid out for people.
    pub fn describe_processor(&self, processor: usize) -> String {
        with_system!(&self.system, |system, isa| isa::describe(&system.cpus[processor]))
    }

    pub fn place(&self, processor: usize) -> Place {
        with_system!(&self.system, |system, isa| isa::place(&system.cpus[processor]))
    }

    /// Whether the register that gdb takes for the pc holds [`Place::pc`]. In a segment with a base it does not.
    pub fn has_flat_pc(&self, processor: usize) -> bool {
        with_system!(&self.system, |system, isa| isa::has_flat_pc(&system.cpus[processor]))
    }

    pub fn is_halted(&self, processor: usize) -> bool {
        with_system!(&self.system, |system, isa| isa::is_halted(&system.cpus[processor]))
    }

    /// Of the instruction at a processor's pc. One that is not mapped is plain.
    pub fn instruction_kind(&self, processor: usize) -> InstructionKind {
        let mut bytes = [0; Self::MAX_INSTRUCTION_BYTES];
        let count = self.read_virtual(processor, self.place(processor).pc, &mut bytes);
        with_system!(&self.system, |system, isa| isa::instruction_kind(&system.cpus[processor], &bytes[..count]))
    }

    /// Whether a processor goes on with a repeating instruction that it has begun, perhaps before an interrupt.
    pub fn is_within_instruction(&self, processor: usize) -> bool {
        with_system!(&self.system, |system, isa| isa::may_be_resuming(&system.cpus[processor]))
            && matches!(self.instruction_kind(processor), InstructionKind::Repeating { .. })
    }

    /// The length and text of the instruction that `bytes` start with, in the processor's mode or else for `bits`.
    pub fn disassemble(&self, processor: usize, address: u64, bytes: &[u8], bits: Option<u32>) -> (usize, String) {
        with_system!(&self.system, |system, isa| isa::disassemble(&system.cpus[processor], address, bytes, bits))
    }

    /// The physical pieces of a virtual range, each within a page, up to the first page that is not mapped.
    pub fn physical_pieces(&self, processor: usize, address: u64, length: usize) -> impl Iterator<Item = (u64, usize)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let at = address.checked_add(done as u64).filter(|_| done < length)?;
            let count = (length - done).min(PAGE_SIZE - at as usize % PAGE_SIZE);
            let physical = self.translate(processor, at)?;
            done += count;
            Some((physical, count))
        })
    }

    /// Reads up to the first page that is not mapped, and returns how many bytes that is.
    pub fn read_virtual(&self, processor: usize, address: u64, bytes: &mut [u8]) -> usize {
        self.physical_pieces(processor, address, bytes.len()).fold(0, |done, (physical, count)| {
            self.read_physical(physical, &mut bytes[done..][..count]);
            done + count
        })
    }

    /// Whether RAM or ROM is at a physical address, and not a device or nothing.
    pub fn is_memory(&self, physical: u64) -> bool {
        self.core().ram_offset(physical).is_some()
    }
}

/// Lines of `width` cells.
pub(crate) fn rows(width: usize, cells: impl Iterator<Item = String>) -> Vec<String> {
    cells.collect::<Vec<_>>().chunks(width).map(|row| row.join(" ")).collect()
}
