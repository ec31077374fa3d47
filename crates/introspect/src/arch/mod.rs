//! What a processor's architecture decides about an operating system's doings.

mod arm;
mod x86;

use std::ops::Range;

use retake_machine::{Architecture, Event, LiveRegisters, Machine};

use crate::Memory;
use crate::linux::{Abi, Call, Landing};

/// The methods that take [`LiveRegisters`] are for a sieve, and must be quick. The others look at a machine that has
/// stopped after the event in question.
pub trait Arch: Sync {
    /// The root of a processor's page tables. Of the two that a process has under isolation, it is the kernel's.
    fn address_space(&self, machine: &Machine, processor: usize) -> u64;

    /// The root of the tables that map an address, where the kernel has tables of its own.
    fn root_for(&self, memory: Memory, _address: u64) -> u64 {
        memory.root
    }

    /// The page-table entry, as high up as possible, that is cleared when the address space ends.
    fn anchor(&self, memory: Memory, address: u64) -> Option<Anchor>;

    fn is_in_user_mode(&self, machine: &Machine, processor: usize) -> bool;

    /// The size of a pointer in the code that a processor runs.
    fn pointer_size(&self, machine: &Machine, processor: usize) -> u64;

    /// The virtual address that a pointer of that code stands for.
    fn data_address(&self, machine: &Machine, processor: usize, pointer: u64) -> u64;

    /// At the first instruction of a Windows routine.
    fn first_windows_argument(&self, machine: &Machine, processor: usize) -> u64;

    /// Some address in the kernel's code.
    fn kernel_code(&self, machine: &Machine, processor: usize) -> u64;

    /// The addresses at which Linux's image can lie.
    fn linux_image(&self, machine: &Machine, processor: usize) -> Range<u64>;

    /// Where Linux keeps the top of the running thread's kernel stack. It is the same for a whole boot.
    fn linux_thread_slot(&self, memory: Memory) -> Option<u64>;

    /// The top of the running thread's kernel stack, which names the thread while it lives.
    fn linux_thread(&self, memory: Memory, slot: Option<u64>) -> Option<u64>;

    /// Where glibc keeps the address of the table of thread-local storage, for the thread in user mode.
    fn linux_storage_slot(&self, machine: &Machine, processor: usize) -> u64;

    /// If an event enters a Linux system call, its number.
    fn call_number(&self, event: &Event, registers: &LiveRegisters) -> Option<u64>;

    /// The ABIs that a call can be of.
    fn abis(&self) -> &'static [Abi];

    /// The call that an event has entered.
    fn call(&self, memory: Memory, event: &Event) -> Option<Call>;

    /// Where a thread has come back to user mode. Signal frames are looked for only if it `may_be_handler`.
    fn landing(&self, memory: Memory, may_be_handler: bool) -> Landing;

    /// Whether the registers are cleared, as they are for a new Linux program.
    fn is_fresh(&self, registers: &LiveRegisters) -> bool;

    /// Whether an event is a page fault of a thread that may have a Windows TEB.
    fn is_windows_fault(&self, event: &Event, registers: &LiveRegisters) -> bool;

    /// Where the TEB would be, after such a fault.
    fn windows_thread_block(&self, machine: &Machine, processor: usize) -> u64;
}

/// A page-table entry by whose fate the end of an address space shows.
#[derive(Clone, Copy, Debug)]
pub struct Anchor {
    pub physical: u64,
    pub size: u64,
    /// The bits that stay as they are while the entry is in use.
    mask: u64,
    value: u64,
}

impl Anchor {
    pub fn holds(&self, machine: &Machine) -> bool {
        physical_number(machine, self.physical, self.size) & self.mask == self.value
    }
}

fn physical_number(machine: &Machine, address: u64, size: u64) -> u64 {
    let mut bytes = [0; 8];
    machine.read_physical(address, &mut bytes[..size as usize]);
    u64::from_le_bytes(bytes)
}

pub fn of(machine: &Machine) -> &'static dyn Arch {
    match machine.description().architecture {
        Architecture::X86_64 | Architecture::I386 => &x86::X86,
        Architecture::Aarch64 => &arm::Arm,
    }
}
