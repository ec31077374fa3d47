//! Self-hosted debug: software step, and breakpoints and watchpoints that match an address. Linking them to a context
//! is left out.

use retake_engine::{Access, AddressKind, Owner, Privilege, Watch};

use crate::exec::Exec;
use crate::fault::{Fault, Result, class, status};
use crate::slots::DAIF;
use crate::state::control::{MDSCR, OS_LOCK, OSDLR};
use crate::state::{Comparator, pstate};

const STEP: u64 = 1 << 0;
const KERNEL_DEBUG: u64 = 1 << 13;
const MONITOR_DEBUG: u64 = 1 << 15;

const ENABLED: u32 = 1 << 0;
const AT_EL1: u32 = 1 << 1;
const AT_EL0: u32 = 1 << 2;
const LOADS: u32 = 1 << 3;
const STORES: u32 = 1 << 4;
const BREAKPOINT_TYPE: u32 = 0xf << 20;

impl Comparator {
    fn applies(&self, privilege: Privilege) -> bool {
        let needed = ENABLED | if privilege == Privilege::User { AT_EL0 } else { AT_EL1 };
        self.control & needed == needed
    }

    fn breakpoint(&self) -> Option<u64> {
        (self.control & (ENABLED | BREAKPOINT_TYPE) == ENABLED).then_some(self.value)
    }

    fn watch(&self) -> Option<Watch> {
        let (mask, bytes) = (self.control >> 24 & 0x1f, (self.control >> 5) as u8);
        let (start, length) = match mask {
            3.. => (self.value >> mask << mask, 1 << mask),
            _ => (self.value.wrapping_add(bytes.trailing_zeros().into()), bytes.count_ones().into()),
        };
        let (reads, writes) = (self.control & LOADS != 0, self.control & STORES != 0);
        (self.control & ENABLED != 0).then_some(Watch { kind: AddressKind::Virtual, start, length, reads, writes })
    }
}

impl Exec<'_> {
    #[inline]
    pub fn debug_is_enabled(&self) -> bool {
        let unmasked = self[MDSCR] & KERNEL_DEBUG != 0 && self[DAIF] as u32 & pstate::D == 0;
        self[OS_LOCK] | self[OSDLR] == 0 && (self.in_user_mode() || unmasked)
    }

    #[inline]
    pub fn is_stepping(&self) -> bool {
        self[MDSCR] & STEP != 0 && self.debug_is_enabled()
    }

    fn comparators_apply(&self) -> bool {
        self[MDSCR] & MONITOR_DEBUG != 0 && self.debug_is_enabled()
    }

    /// Has the engine stop at the addresses that the comparators name.
    pub fn arm_comparators(&mut self) {
        let breakpoints: Vec<u64> = self.system.breakpoints.iter().filter_map(Comparator::breakpoint).collect();
        let watches: Vec<Watch> = self.system.watchpoints.iter().filter_map(Comparator::watch).collect();
        self.core.set_breakpoints(Owner::Guest, &breakpoints);
        self.core.set_watches(Owner::Guest, &watches);
    }

    #[inline]
    pub fn fault_before_instruction(&self, stepping: bool) -> Result {
        let (pc, privilege) = (self.core.pc, self.core.mode().privilege);
        let hits = |comparator: &Comparator| comparator.breakpoint() == Some(pc) && comparator.applies(privilege);
        if stepping && self.state_bits & pstate::SS == 0 {
            Err(Fault::new(class::SOFTWARE_STEP, status::DEBUG))
        } else if self.comparators_apply() && self.system.breakpoints.iter().any(hits) {
            Err(Fault::new(class::BREAKPOINT, status::DEBUG))
        } else if self.state_bits & pstate::IL != 0 {
            Err(Fault::new(class::ILLEGAL_STATE, 0))
        } else {
            Ok(())
        }
    }

    pub fn check_watchpoints(&self, address: u64, length: u64, access: Access, privilege: Privilege) -> Result {
        let write = access == Access::Write;
        let armed = self.system.watchpoints.iter().filter(|comparator| comparator.applies(privilege));
        for watch in armed.filter_map(Comparator::watch).filter(|watch| if write { watch.writes } else { watch.reads })
        {
            let overlaps =
                address.wrapping_sub(watch.start) < watch.length || watch.start.wrapping_sub(address) < length;
            if overlaps && watch.length != 0 && self.comparators_apply() {
                let syndrome = status::DEBUG | if write { status::WRITE } else { 0 };
                return Err(Fault::at(class::WATCHPOINT, syndrome, address.max(watch.start)));
            }
        }
        Ok(())
    }
}
