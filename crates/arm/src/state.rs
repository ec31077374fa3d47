//! One processor's architectural state.

use retake_engine::Core;
use retake_engine::uop::Reg;
use serde::{Deserialize, Serialize};

use crate::slots;
use crate::system::paging;

/// The bits of PSTATE, as SPSR_EL1 holds them.
pub mod pstate {
    /// EL1 uses SP_EL1.
    pub const SP: u32 = 1 << 0;
    pub const EL1: u32 = 1 << 2;
    pub const I: u32 = 1 << 7;
    pub const D: u32 = 1 << 9;
    pub const DAIF: u32 = 0xf << 6;
    pub const IL: u32 = 1 << 20;
    pub const SS: u32 = 1 << 21;
    pub const NZCV: u32 = 0xf << 28;
    pub const ALL: u32 = SP | EL1 | DAIF | IL | SS | NZCV;
}

pub mod sctlr {
    pub const M: u64 = 1 << 0;
    pub const A: u64 = 1 << 1;
    pub const UMA: u64 = 1 << 9;
    pub const DZE: u64 = 1 << 14;
    pub const UCT: u64 = 1 << 15;
    pub const NTWI: u64 = 1 << 16;
    pub const NTWE: u64 = 1 << 18;
    pub const WXN: u64 = 1 << 19;
    pub const UCI: u64 = 1 << 26;
    pub const AT_RESET: u64 = 0x00c5_0838;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Model {
    CortexA53,
    #[default]
    CortexA57,
    Max,
}

impl Model {
    pub const ALL: [Model; 3] = [Model::CortexA57, Model::CortexA53, Model::Max];

    pub fn name(self) -> &'static str {
        match self {
            Model::CortexA53 => "cortex-a53",
            Model::CortexA57 => "cortex-a57",
            Model::Max => "max",
        }
    }

    pub fn from_name(name: &str) -> Option<Model> {
        Model::ALL.into_iter().find(|model| model.name().eq_ignore_ascii_case(name))
    }

    pub fn physical_address_bits(self) -> u32 {
        match self {
            Model::CortexA53 => 40,
            Model::CortexA57 => 44,
            Model::Max => 48,
        }
    }
}

macro_rules! controls {
    ($($field:ident $slot:ident,)*) => {
        /// The registers that only hold a value, by their names at EL1.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Controls {
            $(pub $field: u64,)*
        }

        /// Their slots, in which they live while the processor runs.
        pub(crate) mod control {
            use super::{Reg, slots};

            #[allow(non_camel_case_types)]
            enum Number { $($field,)* }
            $(pub const $slot: Reg = slots::control(Number::$field as usize);)*
        }

        impl Controls {
            pub(crate) fn load_into(&self, core: &mut Core) {
                $(core.registers_mut()[control::$slot] = self.$field;)*
            }

            pub(crate) fn read_from(core: &Core) -> Controls {
                Controls { $($field: core.registers()[control::$slot],)* }
            }

            /// Each register with its name, for tools.
            pub fn named(&mut self) -> Vec<(&'static str, &mut u64)> {
                vec![$((stringify!($field), &mut self.$field),)*]
            }
        }
    };
}

controls! {
    // The address that a load-exclusive has marked, inverted, or zero for none.
    monitor MONITOR,
    tpidr TPIDR,
    tpidr_el0 TPIDR_EL0,
    tpidrro_el0 TPIDRRO_EL0,
    elr ELR,
    spsr SPSR,
    esr ESR,
    far FAR,
    vbar VBAR,
    fpcr FPCR,
    fpsr FPSR,
    sctlr SCTLR,
    cpacr CPACR,
    ttbr0 TTBR0,
    ttbr1 TTBR1,
    tcr TCR,
    mair MAIR,
    par PAR,
    contextidr CONTEXTIDR,
    csselr CSSELR,
    cntfrq CNTFRQ,
    cntkctl CNTKCTL,
    mdscr MDSCR,
    os_lock OS_LOCK,
    osdlr OSDLR,
}

/// A hardware breakpoint or watchpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Comparator {
    pub value: u64,
    pub control: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    #[default]
    Off,
    Running,
    /// In WFI.
    Waiting,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpu {
    pub registers: Registers,
    pub system: System,
}

/// The part of the state that lives in the engine while the processor runs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registers {
    pub x: [u64; 31],
    /// SP_EL0 and SP_EL1.
    pub sp: [u64; 2],
    pub pc: u64,
    pub pstate: u32,
    pub v: [u128; 32],
    pub controls: Controls,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct System {
    pub model: Model,
    /// The affinity fields of MPIDR_EL1.
    pub affinity: u32,
    pub activity: Activity,
    pub breakpoints: [Comparator; 6],
    pub watchpoints: [Comparator; 4],
}

impl Cpu {
    /// A processor that is switched off.
    pub fn new(model: Model, affinity: u32, counter_hertz: u32) -> Cpu {
        let controls =
            Controls { sctlr: sctlr::AT_RESET, cntfrq: counter_hertz.into(), os_lock: 1, ..Controls::default() };
        let registers = Registers { pstate: pstate::EL1 | pstate::SP | pstate::DAIF, controls, ..Registers::default() };
        Cpu { registers, system: System { model, affinity, ..System::default() } }
    }

    /// Resets the processor, and starts it at EL1 with the MMU off and `argument` in X0.
    pub fn power_on(&mut self, entry: u64, argument: u64) {
        *self = Cpu::new(self.system.model, self.system.affinity, self.registers.controls.cntfrq as u32);
        (self.registers.pc, self.registers.x[0], self.system.activity) = (entry, argument, Activity::Running);
    }

    pub fn is_runnable(&self, interrupt_pending: bool) -> bool {
        self.system.activity == Activity::Running || (self.system.activity == Activity::Waiting && interrupt_pending)
    }

    /// Makes the next store-exclusive fail. The board calls it when another processor takes a turn.
    pub fn lose_exclusive(&mut self) {
        self.registers.controls.monitor = 0;
    }

    /// The index in [`Registers::sp`] of the current stack pointer.
    pub fn stack(&self) -> usize {
        usize::from(self.registers.pstate & pstate::SP != 0)
    }

    /// Translates for a tool, which changes nothing. `root` stands in for the TTBR of the address's half.
    pub fn translate(&self, memory: &Core, root: Option<u64>, address: u64) -> Option<u64> {
        let controls = &self.registers.controls;
        let roots = root.map_or([controls.ttbr0, controls.ttbr1], |root| [root; 2]);
        paging::Context::new(self.system.model, controls.sctlr, controls.tcr, roots).peek(memory, address)
    }
}
