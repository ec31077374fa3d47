//! A running processor: the context of every instruction that is written in Rust.

use iced_x86::Instruction;
use retake_engine::float_stack::{FloatStack, StackHistory, StackOp};
use retake_engine::uop::Reg;
use retake_engine::{Access, BlockBuilder, Core, Decoded, Flags, Function, Guest, Mapping, Mode, Privilege, Trap};

use crate::bus::Bus;
use crate::fault::{Fault, Result};
use crate::mode::{CodeMode, bounds};
use crate::run::Progress;
use crate::state::{Registers, Segment, SegmentName, System, X87, cr4, rflags};
use crate::system::paging::Translations;
use crate::{functions, lower, slots, x87};

/// An instruction in Rust. It changes no register before the last thing that can fault. Unless it calls
/// [`Exec::jump`], the next instruction follows. The `Instruction`'s own address is only its offset in the page.
pub(crate) type Routine = fn(&mut Exec, &Instruction) -> Result;

/// A routine and the instruction that it runs for.
#[derive(Clone, Copy)]
pub struct Call {
    pub(crate) routine: Routine,
    pub(crate) instruction: Instruction,
}

/// The faults that lowered code raises by [`retake_engine::uop::Op::TrapIfBelow`].
#[derive(Clone, Copy)]
pub(crate) enum Check {
    Segment,
    Stack,
    Alignment,
}

const ARITHMETIC_FLAGS: [(u32, Flags); 6] = [
    (rflags::CF, Flags::CARRY),
    (rflags::PF, Flags::PARITY),
    (rflags::AF, Flags::HALF_CARRY),
    (rflags::ZF, Flags::ZERO),
    (rflags::SF, Flags::SIGN),
    (rflags::OF, Flags::OVERFLOW),
];

pub(crate) struct Exec<'a> {
    pub core: &'a mut Core,
    pub system: &'a mut System,
    pub x87: &'a mut X87,
    pub bus: &'a mut dyn Bus,
    pub translations: &'a mut Translations,
    pub progress: Progress,
    first_step: u64,
}

impl<'a> Exec<'a> {
    /// Moves a processor into the engine.
    pub fn enter(
        core: &'a mut Core,
        translations: &'a mut Translations,
        registers: &Registers,
        system: &'a mut System,
        x87: &'a mut X87,
        bus: &'a mut dyn Bus,
    ) -> Self {
        let first_step = core.steps();
        let progress = Progress::default();
        let mut exec = Exec { core, system, x87, bus, translations, progress, first_step };
        for number in 0..16 {
            exec[slots::general(number)] = registers.general[number];
            exec[slots::xmm(number)] = registers.xmm[number];
        }
        exec.set_mxcsr(registers.mxcsr);
        exec.set_rflags(registers.rflags);
        exec.refresh_segments();
        exec.refresh_paging();
        exec.jump(registers.rip);
        exec
    }

    /// Moves the processor out of the engine.
    pub fn leave(self, registers: &mut Registers) {
        for number in 0..16 {
            registers.general[number] = self[slots::general(number)];
            registers.xmm[number] = self[slots::xmm(number)];
        }
        (registers.rip, registers.rflags, registers.mxcsr) = (self.ip(), self.rflags(), self.mxcsr());
    }

    /// The steps that this run has completed.
    #[inline]
    pub fn elapsed(&self) -> u64 {
        self.elapsed_at(self.core.steps())
    }

    #[inline]
    pub fn elapsed_at(&self, engine_steps: u64) -> u64 {
        engine_steps.wrapping_sub(self.first_step)
    }

    #[inline]
    pub fn mode(&self) -> CodeMode {
        CodeMode(self.core.mode())
    }

    /// Must follow a change of CPL, CR0, CR4, EFER or the x87's control word that no other setter here covers.
    #[inline]
    pub fn refresh_mode(&mut self) {
        self.core.set_mode(CodeMode::of(self.system, self.x87, self.control_flags()).0);
    }

    /// Must follow a change of CR0.PE or EFLAGS.VM, or a direct write to `system.segments`.
    pub fn refresh_segments(&mut self) {
        SegmentName::ALL.into_iter().for_each(|name| self.refresh_segment(name));
        self.refresh_mode();
    }

    /// Must follow a change of CR0, CR3, CR4 or EFER.
    pub fn refresh_paging(&mut self) {
        self.translations.follow(self.core, self.system);
    }

    #[inline]
    pub fn refresh_segment(&mut self, name: SegmentName) {
        let (segment, slots) = (*self.system.segment(name), slots::segment(name));
        self[slots.base] = segment.base;
        (self[slots.low], self[slots.read_end], self[slots.write_end]) =
            bounds(&segment, self.system, self.control_flags());
        if name == SegmentName::Cs {
            self[slots::CODE_END] = u64::from(segment.limit) + 1;
        }
    }

    /// Loads a segment register, unchecked. After CS, call [`Exec::jump`] before anything reads the ip or can fault.
    #[inline]
    pub fn set_segment(&mut self, name: SegmentName, segment: Segment) {
        self.system.segments[name as usize] = segment;
        self.refresh_segment(name);
        self.refresh_mode();
    }

    #[inline]
    fn code_base(&self) -> u64 {
        if self.mode().is_64_bit() { 0 } else { self.system.segment(SegmentName::Cs).base }
    }

    /// The current instruction's offset in CS.
    #[inline]
    pub fn ip(&self) -> u64 {
        self.core.pc.wrapping_sub(self.code_base()) & self.mode().linear_size().mask()
    }

    #[inline]
    pub fn next_ip(&self, instruction: &Instruction) -> u64 {
        self.ip().wrapping_add(instruction.len() as u64) & self.mode().linear_size().mask()
    }

    /// Continues at an offset in CS, unchecked.
    #[inline]
    pub fn jump(&mut self, ip: u64) {
        self.core.jump(self.code_base().wrapping_add(ip) & self.mode().linear_size().mask());
    }

    #[inline]
    pub fn flags(&self) -> Flags {
        self.core.registers().flags()
    }

    #[inline]
    pub fn set_flags(&mut self, flags: Flags) {
        self.core.registers_mut().set_flags(flags);
    }

    /// RFLAGS without the arithmetic flags, which the engine keeps. Within an instruction, RF may be stale.
    #[inline]
    pub fn control_flags(&self) -> u32 {
        self[slots::CONTROL_FLAGS] as u32
    }

    /// Not for DF, nor for a flag that the mode depends on unless it is refreshed.
    #[inline]
    pub fn clear_control_flags(&mut self, flags: u32) {
        self[slots::CONTROL_FLAGS] &= !u64::from(flags);
    }

    #[inline]
    pub fn rflags(&self) -> u32 {
        let flags = self.flags();
        let bits = ARITHMETIC_FLAGS.iter().map(|&(bit, flag)| if flags.contains(flag) { bit } else { 0 });
        bits.fold(self.control_flags(), |all, bit| all | bit)
    }

    /// Writes all of RFLAGS, unchecked.
    #[inline]
    pub fn set_rflags(&mut self, value: u32) {
        self.set_flags(ARITHMETIC_FLAGS.iter().fold(Flags::NONE, |all, &(bit, flag)| all.with(flag, value & bit != 0)));
        let changed = self.control_flags() ^ value;
        self[slots::CONTROL_FLAGS] = (value & !rflags::ARITHMETIC | rflags::ALWAYS_SET).into();
        self[slots::DIRECTION] = if value & rflags::DF != 0 { u64::MAX } else { 1 };
        if changed & (rflags::VM | rflags::AC) != 0 {
            self.refresh_segments();
        }
    }

    #[inline]
    pub fn mxcsr(&self) -> u32 {
        self.core.registers().float_status
    }

    #[inline]
    pub fn set_mxcsr(&mut self, value: u32) {
        self.core.registers_mut().float_status = value;
    }
}

retake_engine::index_registers!(Exec<'_>);

impl Guest for Exec<'_> {
    type Call = Call;
    type Fault = Fault;

    const HOT_REGISTERS: &'static [Reg] = slots::HOT;
    const MAX_INSTRUCTION_BYTES: usize = 15;

    #[inline(always)]
    fn core(&mut self) -> &mut Core {
        self.core
    }

    fn decode(&self, mode: Mode, bytes: &[u8], block: &mut BlockBuilder<Call>) -> Decoded {
        lower::decode(self.system.model, CodeMode(mode), bytes, block)
    }

    #[inline]
    fn walk(&mut self, address: u64, access: Access, privilege: Privilege) -> Result<Mapping> {
        self.translations.walk(self.core, address, access, privilege)
    }

    fn read_device(&mut self, address: u64, bytes: usize) -> u64 {
        let elapsed = self.elapsed();
        self.return_to_board();
        self.bus.read_memory(self.core, elapsed, address, bytes)
    }

    fn write_device(&mut self, address: u64, bytes: usize, value: u64) {
        let elapsed = self.elapsed();
        self.return_to_board();
        self.bus.write_memory(self.core, elapsed, address, bytes, value);
    }

    #[inline]
    fn call(&mut self, call: &Call) -> Result {
        (call.routine)(self, &call.instruction)
    }

    fn function(number: u16) -> Function<Self> {
        functions::numbered(number)
    }

    fn run_stack_op(&mut self, op: StackOp, address: u64) -> Result {
        x87::lowered::run(self, op, address)
    }

    fn lend_float_stack(&self) -> FloatStack {
        self.x87.stack()
    }

    fn take_back_float_stack(&mut self, stack: &FloatStack, history: StackHistory) {
        self.x87.set_stack(stack);
        x87::lowered::catch_up(self, history);
    }

    fn trap(&mut self, trap: Trap) -> Fault {
        match trap {
            Trap::Divide => Fault::DE,
            Trap::Float if self.system.cr4 & cr4::OSXMMEXCPT != 0 => Fault::XM,
            // An open bus reads as all ones, which is no instruction.
            Trap::Float | Trap::FetchFromDevice => Fault::UD,
            Trap::Code(code) if code == Check::Stack as u8 => Fault::SS0,
            Trap::Code(code) if code == Check::Alignment as u8 => Fault::AC,
            Trap::Code(_) | Trap::Misaligned => Fault::GP0,
        }
    }
}
