//! MRS, MSR and the system instructions.

use retake_engine::uop::{Reg, Size};
use retake_engine::{Access, Event, Privilege};

use super::{identity, timers};
use crate::exec::Exec;
use crate::fault::{Fault, Result, class, require};
use crate::lower::{float_is_off, mode};
use crate::slots::{BANKED_SP, DAIF};
use crate::state::control::*;
use crate::state::{Comparator, pstate, sctlr};
use crate::word::Word;

/// op0, op1, CRn, CRm and op2.
pub(crate) type Name = (u32, u32, u32, u32, u32);

pub(crate) const NAME_DAIF: Name = (3, 3, 4, 2, 1);
pub(crate) const NAME_SP_EL0: Name = (3, 0, 4, 1, 0);
pub(crate) const NAME_DC_ZVA: Name = (1, 3, 7, 4, 1);
const NAME_NZCV: Name = (3, 3, 4, 2, 0);
const NAME_SPSEL: Name = (3, 0, 4, 2, 0);
const NAME_CTR: Name = (3, 3, 0, 0, 1);
const NAME_DCZID: Name = (3, 3, 0, 0, 7);

pub(crate) fn name_of(word: Word) -> Name {
    (word.bits(20, 19), word.bits(18, 16), word.bits(15, 12), word.bits(11, 8), word.bits(7, 5))
}

/// What it takes to reach a register that lives in a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    Anyone,
    UserReads,
    /// Whoever may use floating point.
    Float,
    Kernel,
    /// The kernel, and a write changes how code runs.
    KernelWithEffect,
}

/// A register's slot, the bits that can be written, and who can reach it.
pub(crate) fn stored(name: Name) -> Option<(Reg, u64, Reach)> {
    const ALL: u64 = u64::MAX;
    const WORD: u64 = u32::MAX as u64;
    Some(match name {
        (3, 3, 13, 0, 2) => (TPIDR_EL0, ALL, Reach::Anyone),
        (3, 3, 13, 0, 3) => (TPIDRRO_EL0, ALL, Reach::UserReads),
        (3, 3, 4, 4, 0) => (FPCR, 0x07f7_0000, Reach::Float),
        (3, 3, 4, 4, 1) => (FPSR, 0xf800_009f, Reach::Float),
        (3, 0, 13, 0, 4) => (TPIDR, ALL, Reach::Kernel),
        (3, 0, 13, 0, 1) => (CONTEXTIDR, WORD, Reach::Kernel),
        (3, 0, 4, 0, 0) => (SPSR, WORD, Reach::Kernel),
        (3, 0, 4, 0, 1) => (ELR, ALL, Reach::Kernel),
        (3, 0, 5, 2, 0) => (ESR, WORD, Reach::Kernel),
        (3, 0, 6, 0, 0) => (FAR, ALL, Reach::Kernel),
        (3, 0, 7, 4, 0) => (PAR, ALL, Reach::Kernel),
        (3, 0, 10, 2, 0) => (MAIR, ALL, Reach::Kernel),
        (3, 0, 12, 0, 0) => (VBAR, !0x1f, Reach::Kernel),
        (3, 0, 14, 1, 0) => (CNTKCTL, 0x3ff, Reach::Kernel),
        (3, 2, 0, 0, 0) => (CSSELR, 0xf, Reach::Kernel),
        // Without its bits for big-endian data.
        (3, 0, 1, 0, 0) => (SCTLR, WORD & !(3 << 24), Reach::KernelWithEffect),
        (3, 0, 1, 0, 2) => (CPACR, 3 << 20, Reach::KernelWithEffect),
        (3, 0, 2, 0, 0) => (TTBR0, ALL, Reach::KernelWithEffect),
        (3, 0, 2, 0, 1) => (TTBR1, ALL, Reach::KernelWithEffect),
        (3, 0, 2, 0, 2) => (TCR, 0x77_ffff_ffbf, Reach::KernelWithEffect),
        (2, 0, 0, 2, 2) => (MDSCR, 0xb001, Reach::KernelWithEffect),
        (2, 0, 1, 3, 4) => (OSDLR, 1, Reach::KernelWithEffect),
        _ => return None,
    })
}

/// ACTLR, AFSR0 and 1, AMAIR, MDCCINT, MDRAR, and the Cortex processors' own: they read as zero and ignore writes.
fn is_inert(name: Name) -> bool {
    matches!(name, (3, 0, 1, 0, 1) | (3, 0, 5, 1, 0 | 1) | (3, 0, 10, 3, 0) | (2, 0, 0, 2, 0) | (2, 0, 1, 0, 0))
        || matches!(name, (3, 1, 11 | 15, ..))
}

/// Cache and TLB maintenance for EL1, which has nothing to do here: both are coherent.
pub(crate) fn is_maintenance(name: Name) -> bool {
    matches!(name, (1, 0, 7, 1 | 5, 0) | (1, 0, 7, 6, 1 | 2) | (1, 0, 7, 10 | 14, 2) | (1, 0, 8, 3 | 7, 0..=3 | 5 | 7))
        || is_user_maintenance(name)
}

fn is_user_maintenance(name: Name) -> bool {
    matches!(name, (1, 3, 7, 5 | 10 | 11 | 14, 1))
}

impl Exec<'_> {
    /// Traps an access from EL0 unless it is `allowed`.
    fn check_user_access(&self, word: Word, allowed: bool) -> Result {
        let (op0, op1, crn, crm, op2) = name_of(word);
        let syndrome = op0 << 20 | op2 << 17 | op1 << 14 | crn << 10 | word.d() << 5 | crm << 1 | word.bits(21, 21);
        if allowed || !self.in_user_mode() { Ok(()) } else { Err(Fault::new(class::SYSTEM_ACCESS, syndrome)) }
    }

    fn check_control(&self, word: Word, bit: u64) -> Result {
        self.check_user_access(word, self[SCTLR] & bit != 0)
    }

    fn prepare_float_register(&mut self, word: Word) -> Result {
        self.gather_float_flags();
        if self.core.mode().bits & mode::FLOAT != 0 { Ok(()) } else { float_is_off(self, word) }
    }

    fn comparator(&mut self, name: Name) -> Result<&mut Comparator> {
        let comparators: &mut [Comparator] =
            if name.4 < 6 { &mut self.system.breakpoints } else { &mut self.system.watchpoints };
        comparators.get_mut(name.3 as usize).ok_or(Fault::UNDEFINED)
    }

    fn select_stack(&mut self, own: bool) {
        self.set_pstate(self.pstate() & !pstate::SP | u32::from(own));
    }

    fn set_masks(&mut self, masks: u64) {
        self[DAIF] = masks & u64::from(pstate::DAIF);
        self.heed_state();
    }
}

/// MRS of a register that is not just a slot within reach.
pub(crate) fn read(exec: &mut Exec, word: Word) -> Result {
    let name = name_of(word);
    let value = match name {
        NAME_NZCV => u64::from(exec.nzcv()) << 28,
        NAME_DAIF => exec.check_control(word, sctlr::UMA).map(|()| exec[DAIF])?,
        NAME_CTR => exec.check_control(word, sctlr::UCT).map(|()| identity::CACHE_TYPE)?,
        NAME_DCZID => identity::ZERO_BLOCK_SIZE | u64::from(exec.check_control(word, sctlr::DZE).is_err()) << 4,
        (3, 3, 14, crm, op2) => {
            let register = timers::Register::new(crm, op2).ok_or(Fault::UNDEFINED)?;
            exec.check_user_access(word, register.is_open_to_user(exec))?;
            register.read(exec)
        }
        _ if let Some((slot, _, Reach::Float)) = stored(name) => {
            exec.prepare_float_register(word)?;
            exec[slot]
        }
        _ if exec.in_user_mode() => return Err(Fault::UNDEFINED),
        NAME_SPSEL => (exec.state_bits & pstate::SP).into(),
        // CurrentEL, ISR_EL1 and OSLSR_EL1.
        (3, 0, 4, 2, 2) => pstate::EL1.into(),
        (3, 0, 12, 1, 0) => u64::from(exec.interrupt_pending) << 7,
        (2, 0, 1, 1, 4) => 8 | (exec[OS_LOCK] & 1) << 1,
        (2, 0, 0, _, 4 | 6) => exec.comparator(name)?.value,
        (2, 0, 0, _, 5 | 7) => exec.comparator(name)?.control.into(),
        _ if is_inert(name) => 0,
        _ => identity::read(exec, name).ok_or(Fault::UNDEFINED)?,
    };
    exec.set_x(word.d(), Size::B8, value);
    Ok(())
}

/// MSR to a register that is not just a slot within reach.
pub(crate) fn write(exec: &mut Exec, word: Word) -> Result {
    let (name, value) = (name_of(word), exec.x(word.d()));
    match (name, stored(name)) {
        (NAME_NZCV, _) => exec.set_nzcv(value as u32 >> 28),
        (NAME_DAIF, _) => exec.check_control(word, sctlr::UMA).map(|()| exec.set_masks(value))?,
        ((3, 3, 14, crm, op2), _) => {
            let register = timers::Register::new(crm, op2).ok_or(Fault::UNDEFINED)?;
            exec.check_user_access(word, register.is_open_to_user(exec))?;
            require(register.write(exec, value))?;
        }
        (_, Some((slot, mask, Reach::Float))) => {
            exec.prepare_float_register(word)?;
            exec[slot] = value & mask;
            exec.reset_float_status();
            exec.refresh_mode();
        }
        _ if exec.in_user_mode() => return Err(Fault::UNDEFINED),
        (_, Some((slot, mask, _))) => {
            exec[slot] = value & mask;
            if slot == TTBR0 {
                exec.core.observe(Event::AddressSpace { root: super::paging::root_address(value) });
            }
            exec.refresh_mode();
            exec.follow_paging();
            exec.heed_state();
        }
        (NAME_SPSEL, _) => exec.select_stack(value & 1 != 0),
        // OSLAR_EL1
        ((2, 0, 1, 0, 4), _) => {
            exec[OS_LOCK] = value & 1;
            exec.heed_state();
        }
        ((2, 0, 0, _, op2 @ 4..), _) => {
            let comparator = exec.comparator(name)?;
            if op2 & 1 == 0 {
                comparator.value = value & !3
            } else {
                comparator.control = value as u32
            }
            exec.arm_comparators();
        }
        _ => require(is_inert(name))?,
    }
    Ok(())
}

/// The slot of SP_EL0, while it is not the current stack pointer.
pub(crate) const USER_STACK: Reg = BANKED_SP[0];

/// MSR with an immediate.
pub(crate) fn write_state_field(exec: &mut Exec, word: Word) -> Result {
    let (_, op1, _, value, op2) = name_of(word);
    match (op1, op2) {
        (0, 5) => require(!exec.in_user_mode()).map(|()| exec.select_stack(value & 1 != 0)),
        (3, 6) => exec.check_control(word, sctlr::UMA).map(|()| exec.set_masks(exec[DAIF] | u64::from(value) << 6)),
        (3, 7) => exec.check_control(word, sctlr::UMA).map(|()| exec.set_masks(exec[DAIF] & !(u64::from(value) << 6))),
        _ => Err(Fault::UNDEFINED),
    }
}

/// SYS, where it is not known to do nothing.
pub(crate) fn system_instruction(exec: &mut Exec, word: Word) -> Result {
    match name_of(word) {
        NAME_DC_ZVA => exec.check_control(word, sctlr::DZE),
        name if is_user_maintenance(name) => exec.check_control(word, sctlr::UCI),
        // AT
        (1, 0, 7, 8, kind @ 0..4) if !exec.in_user_mode() => {
            let access = if kind & 1 == 0 { Access::Read } else { Access::Write };
            let privilege = if kind & 2 == 0 { Privilege::Kernel } else { Privilege::User };
            exec[PAR] = exec.paging.context.describe(exec.core, exec.x(word.d()), access, privilege, exec[MAIR]);
            Ok(())
        }
        _ => Err(Fault::UNDEFINED),
    }
}
