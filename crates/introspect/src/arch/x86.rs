//! x86, with 32 and 64-bit kernels and programs. The x32 ABI is left out.

use std::ops::Range;

use iced_x86::{Code, Decoder, DecoderOptions, Register};
use retake_machine::{Event, LiveRegisters, Machine};
use retake_x86::state::SegmentName::{Ds, Fs, Gs};
use retake_x86::state::cr4;
use retake_x86::{Cpu, live_general, live_segment_base};

use super::{Anchor, Arch, physical_number};
use crate::Memory;
use crate::linux::{Abi, Call, Landing, Resumption};

const RAX: usize = 0;
const RCX: usize = 1;
const RDX: usize = 2;
const RBX: usize = 3;
const RSP: usize = 4;
const RBP: usize = 5;
const RSI: usize = 6;
const RDI: usize = 7;

const PAGE_FAULT: u32 = 14;
const LINUX_CALL_VECTOR: u32 = 0x80;
/// SYSCALL and INT 0x80, to which the kernel goes back to make a call again.
const CALL_INSTRUCTIONS: [u64; 2] = [0x050f, 0x80cd];

const PRESENT: u64 = 1;
const FRAME: u64 = 0x000f_ffff_ffff_f000;
/// Under page-table isolation, Linux's root for user mode lies one page above its own.
const USER_ROOT: u64 = 0x1000;
const KERNEL_HALF: u64 = 1 << 63;
/// How much of the entry code is searched for its switch of stacks.
const ENTRY_CODE_BYTES: usize = 256;
/// Where the TSS holds the stack pointer for ring 1. Linux runs nothing there, and keeps the thread's stack in it.
const TSS_SP1: u64 = 12;

/// Where a signal's frame holds the interrupted result, pc and stack pointer, from the handler's stack pointer.
const FRAME_64: [u64; 3] = [152, 176, 168];
const FRAME_32: [u64; 3] = [52, 64, 36];
const FRAME_32_WITH_INFO: [u64; 3] = [208, 220, 192];

pub(super) struct X86;

fn cpu(machine: &Machine, processor: usize) -> &Cpu {
    machine.x86_processor(processor).expect("the machine is an x86 with that processor")
}

fn has_pae(cpu: &Cpu) -> bool {
    cpu.system.cr4 & cr4::PAE != 0
}

fn low(value: u64) -> u64 {
    value & u64::from(u32::MAX)
}

impl Arch for X86 {
    fn address_space(&self, machine: &Machine, processor: usize) -> u64 {
        let (cpu, root) = (cpu(machine, processor), machine.place(processor).address_space);
        let root = if has_pae(cpu) && !cpu.system.is_long_mode() { root } else { root & FRAME };
        if root & USER_ROOT == 0 || !has_pae(cpu) {
            return root;
        }
        // The two roots of a process share the tables of its user part. PAE's own top entries differ, so there the
        // directories that they lead to are compared.
        let table = |root| if cpu.system.is_long_mode() { root } else { physical_number(machine, root, 8) & FRAME };
        let (own, twin) = (table(root), table(root ^ USER_ROOT));
        let entry = |table: u64, index: u64| physical_number(machine, table + 8 * index, 8) & (FRAME | PRESENT);
        // The search starts where something is likely: at a 64-bit program's stack, or at a 32-bit one's code.
        let (likely, count) = if cpu.system.is_long_mode() { (255, 256) } else { (0, 512) };
        let used = [likely].into_iter().chain(0..count).find(|&index| entry(own, index) & PRESENT != 0);
        let shares = used.is_some_and(|index| entry(own, index) == entry(twin, index));
        if shares { root ^ USER_ROOT } else { root }
    }

    fn anchor(&self, memory: Memory, address: u64) -> Option<Anchor> {
        let (machine, root) = (memory.machine, memory.root);
        let cpu = cpu(machine, memory.processor);
        let (physical, size) = match (cpu.system.is_long_mode(), has_pae(cpu)) {
            (true, _) => (root + 8 * (address >> 39 & 511), 8),
            // PAE's top entries stay until the root is freed.
            (false, true) => {
                let directory = physical_number(machine, root + 8 * (address >> 30 & 3), 8) & FRAME;
                (directory + 8 * (address >> 21 & 511), 8)
            }
            (false, false) => (root + 4 * (address >> 22 & 1023), 4),
        };
        let mask = FRAME | PRESENT;
        let value = physical_number(machine, physical, size) & mask;
        (value & PRESENT != 0).then_some(Anchor { physical, size, mask, value })
    }

    fn is_in_user_mode(&self, machine: &Machine, processor: usize) -> bool {
        cpu(machine, processor).system.cpl == 3
    }

    fn pointer_size(&self, machine: &Machine, processor: usize) -> u64 {
        if cpu(machine, processor).system.is_64_bit() { 8 } else { 4 }
    }

    fn data_address(&self, machine: &Machine, processor: usize, pointer: u64) -> u64 {
        let system = &cpu(machine, processor).system;
        if system.is_64_bit() { pointer } else { low(system.segment(Ds).base.wrapping_add(pointer)) }
    }

    fn first_windows_argument(&self, machine: &Machine, processor: usize) -> u64 {
        cpu(machine, processor).registers.general[RCX]
    }

    fn kernel_code(&self, machine: &Machine, processor: usize) -> u64 {
        let system = &cpu(machine, processor).system;
        if system.is_long_mode() { system.msrs.lstar } else { system.msrs.sysenter_eip }
    }

    fn linux_image(&self, machine: &Machine, processor: usize) -> Range<u64> {
        // The entry code lies late in the text, and the read-only data follows that.
        const REACH: u64 = 32 << 20;
        let code = self.kernel_code(machine, processor) & !0xfff;
        code.saturating_sub(REACH)..code.saturating_add(REACH)
    }

    /// The 64-bit entry code loads the stack pointer from a per-processor variable.
    fn linux_thread_slot(&self, memory: Memory) -> Option<u64> {
        let system = &cpu(memory.machine, memory.processor).system;
        let code = memory.bytes(system.msrs.lstar, ENTRY_CODE_BYTES).filter(|_| system.is_long_mode())?;
        let load = Decoder::with_ip(64, &code, system.msrs.lstar, DecoderOptions::NONE).into_iter().find(|load| {
            load.code() == Code::Mov_r64_rm64
                && load.op0_register() == Register::RSP
                && load.segment_prefix() == Register::GS
        });
        Some(load?.memory_displacement64())
    }

    fn linux_thread(&self, memory: Memory, slot: Option<u64>) -> Option<u64> {
        let system = &cpu(memory.machine, memory.processor).system;
        if !system.is_long_mode() {
            return memory.number(system.tr.base.wrapping_add(TSS_SP1), 4);
        }
        let area =
            [system.segment(Gs).base, system.msrs.kernel_gs_base].into_iter().find(|base| base & KERNEL_HALF != 0);
        memory.number(area?.wrapping_add(slot?), 8)
    }

    fn linux_storage_slot(&self, machine: &Machine, processor: usize) -> u64 {
        let system = &cpu(machine, processor).system;
        let block = system.segment(if system.is_64_bit() { Fs } else { Gs }).base;
        block.wrapping_add(self.pointer_size(machine, processor))
    }

    fn call_number(&self, event: &Event, registers: &LiveRegisters) -> Option<u64> {
        matches!(event, Event::SystemCall | Event::Exception { vector: LINUX_CALL_VECTOR, .. })
            .then(|| low(live_general(registers, RAX)))
    }

    fn abis(&self) -> &'static [Abi] {
        &[Abi::X86_64, Abi::I386]
    }

    fn call(&self, memory: Memory, event: &Event) -> Option<Call> {
        let cpu = cpu(memory.machine, memory.processor);
        let (general, msrs) = (&cpu.registers.general, &cpu.system.msrs);
        let mut arguments = [RBX, RCX, RDX, RSI, RDI, RBP].map(|register| low(general[register]));
        let mut abi = Abi::I386;
        // The vDSO makes the fast 32-bit calls. It has moved arguments out of their way, and is returned to elsewhere.
        let (stack_pointer, next_pc) = match *event {
            Event::Exception { vector: LINUX_CALL_VECTOR, pc } => {
                let word = self.pointer_size(memory.machine, memory.processor);
                (memory.number(general[RSP].wrapping_add(3 * word), word)?, Some(pc.wrapping_add(2)))
            }
            Event::SystemCall if cpu.system.is_long_mode() && cpu.pc() == msrs.lstar => {
                (abi, arguments) = (Abi::X86_64, [RDI, RSI, RDX, 10, 8, 9].map(|register| general[register]));
                (general[RSP], Some(general[RCX]))
            }
            Event::SystemCall if cpu.pc() == msrs.sysenter_eip => (arguments[5], None),
            Event::SystemCall => {
                arguments[1] = arguments[5];
                (low(general[RSP]), None)
            }
            _ => return None,
        };
        if next_pc.is_none() {
            arguments[5] = memory.number(stack_pointer, 4).unwrap_or(0);
        }
        Some(Call { abi, number: low(general[RAX]), arguments, stack_pointer, next_pc })
    }

    fn landing(&self, memory: Memory, may_be_handler: bool) -> Landing {
        let cpu = cpu(memory.machine, memory.processor);
        let word = self.pointer_size(memory.machine, memory.processor);
        let register = |index: usize| cpu.registers.general[index] & u64::MAX >> (64 - 8 * word);
        let resumption = |[result, pc, stack_pointer]: [u64; 3]| {
            let is_at_call = word == 4 && memory.number(pc, 2).is_some_and(|code| CALL_INSTRUCTIONS.contains(&code));
            Resumption { result, pc, stack_pointer, is_at_call }
        };
        let saved = |frame: &[u64; 3]| {
            let [result, pc, stack] = frame.map(|offset| memory.number(register(RSP).wrapping_add(offset), word));
            Some(resumption([result?, pc?, stack?]))
        };
        let frames = if word == 8 { &[FRAME_64][..] } else { &[FRAME_32, FRAME_32_WITH_INFO] };
        Landing {
            here: resumption([register(RAX), cpu.pc(), register(RSP)]),
            after_handler: frames.iter().filter(|_| may_be_handler).filter_map(saved).collect(),
            arguments: [Some(register(if word == 8 { RDI } else { RBX })), None, Some(register(RDX))],
        }
    }

    fn is_fresh(&self, registers: &LiveRegisters) -> bool {
        [RBP, RBX, RAX, RCX, RDX, RSI, RDI].into_iter().all(|register| live_general(registers, register) == 0)
    }

    fn is_windows_fault(&self, event: &Event, registers: &LiveRegisters) -> bool {
        matches!(*event, Event::Exception { vector: PAGE_FAULT, pc } if pc & KERNEL_HALF == 0)
            && live_segment_base(registers, Gs) != 0
    }

    fn windows_thread_block(&self, machine: &Machine, processor: usize) -> u64 {
        cpu(machine, processor).system.segment(Gs).base
    }
}
