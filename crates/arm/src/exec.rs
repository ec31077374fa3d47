//! A running processor: the context of every instruction that is written in Rust.

use retake_engine::uop::{Reg, Size};
use retake_engine::{Access, BlockBuilder, Core, Decoded, Flags, Guest, Mapping, Mode, Privilege, Trap};

use crate::bus::Bus;
use crate::fault::{Fault, Result, class, status};
use crate::lower::{self, mode};
use crate::run::Stop;
use crate::slots::{self, ADDRESS, BANKED_SP, DAIF, SP};
use crate::state::{Controls, Registers, System, control, pstate, sctlr};
use crate::system::paging::Translations;
use crate::word::Word;

/// An instruction in Rust. It changes no register before the last thing that can fault.
pub(crate) type Routine = fn(&mut Exec, Word) -> Result;

/// A routine and the instruction that it runs for.
#[derive(Clone, Copy)]
pub struct Call {
    pub(crate) routine: Routine,
    pub(crate) word: Word,
}

/// The engine's carry is a borrow, and so the opposite of C.
pub(crate) fn flags_of(nzcv: u32) -> Flags {
    let flags = Flags::NONE.with(Flags::SIGN, nzcv & 8 != 0).with(Flags::ZERO, nzcv & 4 != 0);
    flags.with(Flags::CARRY, nzcv & 2 == 0).with(Flags::OVERFLOW, nzcv & 1 != 0)
}

pub(crate) struct Exec<'a> {
    pub core: &'a mut Core,
    pub system: &'a mut System,
    pub bus: &'a mut dyn Bus,
    /// What the TLB was filled under.
    pub paging: &'a mut Translations,
    /// PSTATE without NZCV and DAIF, which the engine keeps.
    pub state_bits: u32,
    /// Set by a step after which [`crate::run`] must return.
    pub stop: Option<Stop>,
    pub interrupt_pending: bool,
    /// The current step has set PSTATE.SS itself.
    pub keeps_step_bit: bool,
    first_step: u64,
}

impl<'a> Exec<'a> {
    /// Moves a processor into the engine.
    pub fn enter(
        core: &'a mut Core,
        paging: &'a mut Translations,
        registers: &Registers,
        system: &'a mut System,
        bus: &'a mut dyn Bus,
    ) -> Self {
        let (first_step, interrupt_pending) = (core.steps(), bus.interrupt_pending());
        registers.controls.load_into(core);
        slots::load_constants(core.registers_mut());
        core.pc = registers.pc;
        let mut exec = Exec {
            core,
            system,
            bus,
            paging,
            state_bits: 0,
            stop: None,
            interrupt_pending,
            keeps_step_bit: false,
            first_step,
        };
        (0..31).for_each(|number| exec[slots::x(number)] = registers.x[number as usize]);
        (0..32).for_each(|number| exec[slots::v(number)] = registers.v[number as usize]);
        (exec[SP], exec[BANKED_SP[1]]) = (registers.sp[0], registers.sp[1]);
        exec.reset_float_status();
        exec.set_pstate(registers.pstate);
        exec.follow_paging();
        exec.arm_comparators();
        exec
    }

    /// Moves the processor out of the engine.
    pub fn leave(mut self, registers: &mut Registers) {
        self.bank_stack_pointer();
        self.gather_float_flags();
        registers.x = std::array::from_fn(|number| self[slots::x(number as u32)]);
        registers.v = std::array::from_fn(|number| self[slots::v(number as u32)]);
        (registers.sp, registers.pc, registers.pstate) =
            (BANKED_SP.map(|slot| self[slot]), self.core.pc, self.pstate());
        registers.controls = Controls::read_from(self.core);
    }

    /// The steps that this run has completed.
    #[inline]
    pub fn elapsed(&self) -> u64 {
        self.core.steps().wrapping_sub(self.first_step)
    }

    pub fn end_run(&mut self, stop: Stop) {
        self.stop = Some(stop);
        self.core.stop();
    }

    #[inline]
    pub fn in_user_mode(&self) -> bool {
        self.state_bits & pstate::EL1 == 0
    }

    #[inline]
    pub fn nzcv(&self) -> u32 {
        let flags = self.core.registers().flags();
        let bit = |flag| u32::from(flags.contains(flag));
        bit(Flags::SIGN) << 3 | bit(Flags::ZERO) << 2 | (bit(Flags::CARRY) ^ 1) << 1 | bit(Flags::OVERFLOW)
    }

    #[inline]
    pub fn set_nzcv(&mut self, nzcv: u32) {
        self.core.registers_mut().set_flags(flags_of(nzcv));
    }

    pub fn holds(&self, condition: u32) -> bool {
        lower::condition(condition).is_none_or(|condition| condition.holds(self.core.registers().flags()))
    }

    #[inline]
    pub fn pstate(&self) -> u32 {
        self.nzcv() << 28 | self[DAIF] as u32 | self.state_bits
    }

    fn banked_sp(&self) -> Reg {
        BANKED_SP[usize::from(self.state_bits & pstate::SP != 0)]
    }

    fn bank_stack_pointer(&mut self) {
        let bank = self.banked_sp();
        self[bank] = self[SP];
    }

    /// Writes all of PSTATE, unchecked.
    pub fn set_pstate(&mut self, value: u32) {
        self.bank_stack_pointer();
        self.set_nzcv(value >> 28);
        self.state_bits = value & pstate::ALL & !(pstate::NZCV | pstate::DAIF);
        (self[DAIF], self[SP]) = ((value & pstate::DAIF).into(), self[self.banked_sp()]);
        self.refresh_mode();
    }

    /// Must follow a change of SCTLR, CPACR or FPCR.
    pub fn refresh_mode(&mut self) {
        let (user, controls) = (self.in_user_mode(), self[control::SCTLR]);
        let float_needs = if user { 3 << 20 } else { 1 << 20 };
        let bit = |bit: u16, set: bool| if set { bit } else { 0 };
        let bits = bit(mode::FLOAT, self[control::CPACR] & float_needs == float_needs)
            | bit(mode::CHECK_ALIGNMENT, controls & sctlr::A != 0)
            | bit(mode::OWN_STACK, self.state_bits & pstate::SP != 0)
            | bit(mode::ZERO_BLOCKS, !user || controls & sctlr::DZE != 0)
            | bit(mode::FLUSH_TO_ZERO, self.flushes_to_zero());
        self.core.set_mode(Mode {
            privilege: if user { Privilege::User } else { Privilege::Kernel },
            narrow: false,
            bits,
        });
    }

    /// A general register, where 31 is the zero register.
    #[inline]
    pub fn x(&self, number: u32) -> u64 {
        self[slots::x(number)]
    }

    #[inline]
    pub fn set_x(&mut self, number: u32, size: Size, value: u64) {
        self[slots::x_target(number)] = value & size.mask();
    }

    #[inline]
    pub fn v(&self, number: u32) -> u128 {
        self[slots::v(number)]
    }

    #[inline]
    pub fn set_v(&mut self, number: u32, value: u128) {
        self[slots::v(number)] = value;
    }
}

retake_engine::index_registers!(Exec<'_>);

impl Guest for Exec<'_> {
    type Call = Call;
    type Fault = Fault;

    const HOT_REGISTERS: &'static [Reg] = slots::HOT;
    const MAX_INSTRUCTION_BYTES: usize = 4;

    #[inline(always)]
    fn core(&mut self) -> &mut Core {
        self.core
    }

    fn decode(&self, mode: Mode, bytes: &[u8], block: &mut BlockBuilder<Call>) -> Decoded {
        lower::decode(mode, bytes, block)
    }

    #[inline]
    fn walk(&mut self, address: u64, access: Access, privilege: Privilege) -> Result<Mapping> {
        self.paging.context.walk(self.core, address, access, privilege)
    }

    fn before_unusual_access(&mut self, address: u64, length: usize, access: Access, privilege: Privilege) -> Result {
        self.check_watchpoints(address, length as u64, access, privilege)
    }

    fn read_device(&mut self, address: u64, bytes: usize) -> u64 {
        self.end_run(Stop::Yield);
        self.bus.read_memory(self.core, self.elapsed(), address, bytes)
    }

    fn write_device(&mut self, address: u64, bytes: usize, value: u64) {
        self.end_run(Stop::Yield);
        self.bus.write_memory(self.core, self.elapsed(), address, bytes, value);
    }

    #[inline]
    fn call(&mut self, call: &Call) -> Result {
        (call.routine)(self, call.word)
    }

    fn trap(&mut self, trap: Trap) -> Fault {
        match trap {
            Trap::FetchFromDevice => Fault::at(class::INSTRUCTION_ABORT, status::EXTERNAL, self.core.pc),
            // Lowered code traps only for alignment, and its code is the syndrome.
            Trap::Code(syndrome) => Fault::at(class::DATA_ABORT, syndrome.into(), self[ADDRESS]),
            Trap::Divide | Trap::Float | Trap::Misaligned => Fault::UNDEFINED,
        }
    }
}
