//! AArch64, with 64-bit programs only. Windows does not boot on our board, so nothing is taken for it.

use std::ops::Range;

use retake_arm::{Cpu, live_x};
use retake_machine::{Event, LiveRegisters, Machine};

use super::{Anchor, Arch, physical_number};
use crate::Memory;
use crate::linux::{Abi, Call, Landing, Resumption};

const CALL_NUMBER: usize = 8;
const PLATFORM_REGISTER: usize = 18;
const WORD: u64 = 8;

const VALID: u64 = 1;
const FRAME: u64 = 0xffff_ffff_f000;
/// It selects TTBR1, whatever tag is in the top byte.
const KERNEL_HALF: u64 = 1 << 55;
const TCR_T0SZ: u64 = 0x3f;
const TCR_TG0_SHIFT: u32 = 14;
/// How many pages above the root for user mode Linux's own can lie: without isolation, since 5.11, and before.
const KERNEL_ROOTS: [u64; 3] = [0, 2, 1];
const VECTORS_ALIGNMENT: u64 = 0x800;
const KERNEL_STACK_SIZE: u64 = 16 << 10;

/// Where a signal's frame holds the interrupted result, pc and stack pointer, from the handler's stack pointer.
const SIGNAL_FRAME: [u64; 3] = [312, 568, 560];

pub(super) struct Arm;

fn cpu(machine: &Machine, processor: usize) -> &Cpu {
    machine.arm_processor(processor).expect("the machine is an AArch64 with that processor")
}

/// Linux has one size of page for both halves.
fn page_bits(cpu: &Cpu) -> u64 {
    [12, 16, 14, 12][(cpu.registers.controls.tcr >> TCR_TG0_SHIFT) as usize % 4]
}

/// Under isolation, TTBR1 maps only a trampoline while a program runs. The whole kernel's root maps its stack too.
fn kernel_root(machine: &Machine, processor: usize) -> u64 {
    let cpu = cpu(machine, processor);
    let roots = KERNEL_ROOTS.map(|pages| (cpu.registers.controls.ttbr1 & FRAME) + (pages << page_bits(cpu)));
    let stack = cpu.registers.sp[1].wrapping_sub(1);
    roots.into_iter().find(|&root| machine.translate_in(processor, root, stack).is_some()).unwrap_or(roots[0])
}

impl Arch for Arm {
    fn address_space(&self, machine: &Machine, processor: usize) -> u64 {
        machine.place(processor).address_space
    }

    fn root_for(&self, memory: Memory, address: u64) -> u64 {
        if address & KERNEL_HALF == 0 { memory.root } else { kernel_root(memory.machine, memory.processor) }
    }

    fn anchor(&self, memory: Memory, address: u64) -> Option<Anchor> {
        let cpu = cpu(memory.machine, memory.processor);
        let (page, width) = (page_bits(cpu), 64 - (cpu.registers.controls.tcr & TCR_T0SZ));
        let level_bits = page - 3;
        let shift = page + width.checked_sub(page + 1)? / level_bits * level_bits;
        let (physical, mask) = (memory.root + WORD * (address >> shift & ((1 << (width - shift)) - 1)), FRAME | VALID);
        let value = physical_number(memory.machine, physical, WORD) & mask;
        (value & VALID != 0).then_some(Anchor { physical, size: WORD, mask, value })
    }

    fn is_in_user_mode(&self, machine: &Machine, processor: usize) -> bool {
        machine.place(processor).privilege == 0
    }

    fn pointer_size(&self, _: &Machine, _: usize) -> u64 {
        WORD
    }

    fn data_address(&self, _: &Machine, _: usize, pointer: u64) -> u64 {
        pointer
    }

    fn first_windows_argument(&self, machine: &Machine, processor: usize) -> u64 {
        cpu(machine, processor).registers.x[0]
    }

    /// The vectors. Those of the trampoline are followed by a page that starts with the address of the real ones.
    fn kernel_code(&self, machine: &Machine, processor: usize) -> u64 {
        let (cpu, memory) = (cpu(machine, processor), Memory::of(machine, processor));
        let (vectors, page) = (cpu.registers.controls.vbar, page_bits(cpu));
        let pages = (1..=3).map(|pages| (vectors >> page << page).wrapping_add(pages << page));
        let words = pages.flat_map(|start| (0..4).filter_map(move |index| memory.number(start + index * WORD, WORD)));
        let is_aligned = |&word: &u64| word >> 48 == 0xffff && word % VECTORS_ALIGNMENT == 0;
        words.filter(is_aligned).find(|&word| memory.translate(word).is_some()).unwrap_or(vectors)
    }

    fn linux_image(&self, machine: &Machine, processor: usize) -> Range<u64> {
        // The vectors lie at the start of the text.
        let code = self.kernel_code(machine, processor) & !0xfff;
        code.saturating_sub(2 << 20)..code.saturating_add(62 << 20)
    }

    fn linux_thread_slot(&self, _: Memory) -> Option<u64> {
        None
    }

    fn linux_thread(&self, memory: Memory, _: Option<u64>) -> Option<u64> {
        let stack = cpu(memory.machine, memory.processor).registers.sp[1];
        stack.checked_next_multiple_of(KERNEL_STACK_SIZE).filter(|top| top & KERNEL_HALF != 0)
    }

    fn linux_storage_slot(&self, machine: &Machine, processor: usize) -> u64 {
        cpu(machine, processor).registers.controls.tpidr_el0
    }

    fn call_number(&self, event: &Event, registers: &LiveRegisters) -> Option<u64> {
        (*event == Event::SystemCall).then(|| (live_x(registers, CALL_NUMBER as u32) as u32).into())
    }

    fn abis(&self) -> &'static [Abi] {
        &[Abi::Aarch64]
    }

    fn call(&self, memory: Memory, event: &Event) -> Option<Call> {
        let registers = &cpu(memory.machine, memory.processor).registers;
        (*event == Event::SystemCall).then(|| Call {
            abi: Abi::Aarch64,
            number: (registers.x[CALL_NUMBER] as u32).into(),
            arguments: std::array::from_fn(|index| registers.x[index]),
            stack_pointer: registers.sp[0],
            next_pc: Some(registers.controls.elr),
        })
    }

    fn landing(&self, memory: Memory, may_be_handler: bool) -> Landing {
        let registers = &cpu(memory.machine, memory.processor).registers;
        let resumption =
            |[result, pc, stack_pointer]: [u64; 3]| Resumption { result, pc, stack_pointer, is_at_call: false };
        let saved = || {
            let [result, pc, stack] =
                SIGNAL_FRAME.map(|offset| memory.number(registers.sp[0].wrapping_add(offset), WORD));
            Some(resumption([result?, pc?, stack?]))
        };
        Landing {
            here: resumption([registers.x[0], registers.pc, registers.sp[0]]),
            after_handler: may_be_handler.then(saved).flatten().into_iter().collect(),
            arguments: [None, Some(registers.x[1]), Some(registers.x[2])],
        }
    }

    fn is_fresh(&self, registers: &LiveRegisters) -> bool {
        (0..=30).rev().all(|number| live_x(registers, number) == 0)
    }

    fn is_windows_fault(&self, _: &Event, _: &LiveRegisters) -> bool {
        false
    }

    fn windows_thread_block(&self, machine: &Machine, processor: usize) -> u64 {
        cpu(machine, processor).registers.x[PLATFORM_REGISTER]
    }
}
