//! The state that running code works on: the current processor's registers, the step budget and guest memory.

use std::ops::{Deref, DerefMut, Index, IndexMut};

use crate::code::{CodeCache, Tier};
use crate::flags::{Flags, LazyFlags};
use crate::guest::{Mode, Privilege};
use crate::jit::{Frame, GROUP_SLOTS};
use crate::mapped::{Mapped, OutOfMemory};
use crate::memory::tlb::{Bank, Tlb, TlbTables};
use crate::memory::{Memory, PAGE_SIZE};
use crate::observers::Observers;
use crate::uop::{Reg, VectorReg};

/// All that a machine needs to run code. `Call` is its front end's [`crate::Guest::Call`]. The processors of a
/// machine share one.
pub struct Engine<Call, Translations = ()> {
    pub core: Core,
    pub code: CodeCache<Call>,
    /// The front end's note of what the TLB was filled under.
    pub translations: Translations,
}

impl<Call: Copy, Translations: Default> Engine<Call, Translations> {
    /// `ram_bytes` covers ROM and video memory too. None of it is visible before [`Core::set_memory_map`].
    pub fn new(ram_bytes: usize, tier: Tier) -> Result<Self, OutOfMemory> {
        Ok(Engine { core: Core::new(ram_bytes)?, code: CodeCache::new(tier), translations: Translations::default() })
    }

    /// Drops the TLB, the decoded blocks and the generated code, which the guest cannot notice.
    pub fn drop_caches(&mut self) {
        self.code.clear(&mut self.core);
    }
}

/// The register file. Processors take turns in it: a front end loads it before a run and saves it after.
#[repr(C)]
pub struct Registers {
    pub(crate) flags: LazyFlags,
    pub(crate) slots: [u64; 256],
    pub(crate) vectors: [u128; 64],
    /// Floating-point control bits and sticky exception flags, laid out as in an x86-64 host's MXCSR.
    pub float_status: u32,
}

impl Registers {
    #[inline]
    pub fn flags(&self) -> Flags {
        self.flags.get()
    }

    #[inline]
    pub fn set_flags(&mut self, flags: Flags) {
        self.flags.set_bits(flags);
    }
}

impl Index<Reg> for Registers {
    type Output = u64;

    #[inline(always)]
    fn index(&self, reg: Reg) -> &u64 {
        &self.slots[usize::from(reg.0)]
    }
}

impl IndexMut<Reg> for Registers {
    #[inline(always)]
    fn index_mut(&mut self, reg: Reg) -> &mut u64 {
        &mut self.slots[usize::from(reg.0)]
    }
}

impl Index<VectorReg> for Registers {
    type Output = u128;

    #[inline(always)]
    fn index(&self, reg: VectorReg) -> &u128 {
        &self.vectors[usize::from(reg.0 % 64)]
    }
}

impl IndexMut<VectorReg> for Registers {
    #[inline(always)]
    fn index_mut(&mut self, reg: VectorReg) -> &mut u128 {
        &mut self.vectors[usize::from(reg.0 % 64)]
    }
}

/// Lets a front end's processor, which has a field `core`, be indexed as the [`Registers`] are.
#[macro_export]
macro_rules! index_registers {
    ($processor:ty) => {
        $crate::index_registers!($processor, $crate::uop::Reg, u64);
        $crate::index_registers!($processor, $crate::uop::VectorReg, u128);
    };
    ($processor:ty, $slot:ty, $value:ty) => {
        impl std::ops::Index<$slot> for $processor {
            type Output = $value;

            #[inline]
            fn index(&self, slot: $slot) -> &$value {
                &self.core.registers()[slot]
            }
        }

        impl std::ops::IndexMut<$slot> for $processor {
            #[inline]
            fn index_mut(&mut self, slot: $slot) -> &mut $value {
                &mut self.core.registers_mut()[slot]
            }
        }
    };
}

/// What generated code reaches from its one base pointer. All zeros is a valid value.
#[repr(C)]
pub(crate) struct Hot {
    /// For generated code: the host addresses that neighbouring accesses share.
    pub group_pointers: [u64; GROUP_SLOTS],
    pub registers: Registers,
    /// Steps that may still be taken.
    pub budget: i64,
    /// What [`Core::steps`] will be when the budget is spent.
    pub budget_ends_at: u64,
    pub frame: Frame,
    pub tlb: [TlbTables; Bank::COUNT],
}

pub(crate) struct HotBox(Mapped);

impl HotBox {
    #[inline(always)]
    pub fn pointer(&self) -> *mut Hot {
        self.0.start().cast()
    }
}

impl Deref for HotBox {
    type Target = Hot;

    #[inline(always)]
    fn deref(&self) -> &Hot {
        // SAFETY: the mapping is page-aligned and as large as a `Hot`, which holds only integers.
        unsafe { &*self.pointer() }
    }
}

impl DerefMut for HotBox {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Hot {
        // SAFETY: as in `deref`, and `&mut self` makes the access exclusive.
        unsafe { &mut *self.pointer() }
    }
}

/// How far execution must unwind when the current instruction is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Leave {
    No,
    Block,
    Run,
}

pub struct Core {
    pub(crate) hot: HotBox,
    pub(crate) memory: Memory,
    pub(crate) tlb: Tlb,
    pub(crate) observers: Observers,
    pub(crate) mode: Mode,
    pub(crate) leave: Leave,
    pub(crate) jumped: bool,
    has_run_user_code: bool,
    /// The virtual address of the current instruction.
    pub pc: u64,
}

impl Core {
    fn new(ram_bytes: usize) -> Result<Self, OutOfMemory> {
        let hot = Mapped::zeroed(size_of::<Hot>())?;
        // The TLB is sparse, but what comes before it is not.
        hot.prefer_huge_pages(std::mem::offset_of!(Hot, tlb).next_multiple_of(PAGE_SIZE));
        let mut core = Core {
            hot: HotBox(hot),
            memory: Memory::new(ram_bytes.div_ceil(PAGE_SIZE))?,
            tlb: Tlb::default(),
            observers: Observers::default(),
            mode: Mode { privilege: Privilege::Kernel, narrow: false, bits: 0 },
            leave: Leave::No,
            jumped: false,
            has_run_user_code: false,
            pc: 0,
        };
        core.hot.tlb.iter_mut().for_each(|tables| tables.clear_slot(0));
        Ok(core)
    }

    #[inline(always)]
    pub fn registers(&self) -> &Registers {
        &self.hot.registers
    }

    #[inline(always)]
    pub fn registers_mut(&mut self) -> &mut Registers {
        &mut self.hot.registers
    }

    #[inline]
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Takes effect with the next instruction.
    #[inline]
    pub fn set_mode(&mut self, mode: Mode) {
        if mode != self.mode {
            self.mode = mode;
            self.has_run_user_code |= mode.privilege == Privilege::User;
            self.leave_block();
        }
    }

    /// Until then a new root is no sign of isolation, and a second [`crate::View`] would only compile the kernel twice.
    #[inline]
    pub fn has_run_user_code(&self) -> bool {
        self.has_run_user_code
    }

    /// A count of the steps taken here. It is no part of a machine's state, so only differences mean anything.
    #[inline]
    pub fn steps(&self) -> u64 {
        self.hot.budget_ends_at.wrapping_sub(self.hot.budget as u64)
    }

    /// Steps that may still be taken, the current one included.
    #[inline]
    pub fn budget(&self) -> u64 {
        self.hot.budget as u64
    }

    #[inline]
    pub fn set_budget(&mut self, steps: u64) {
        let steps = steps.min(i64::MAX as u64);
        self.hot.budget_ends_at = self.steps().wrapping_add(steps);
        self.hot.budget = steps as i64;
    }

    /// Counts steps that the engine did not take itself. They must be within the budget.
    #[inline]
    pub fn count_steps(&mut self, steps: u64) {
        self.hot.budget -= steps as i64;
    }

    /// Moves the pc. A [`crate::Guest::call`] that does so continues there, and not at the next instruction.
    #[inline]
    pub fn jump(&mut self, pc: u64) {
        (self.pc, self.jumped) = (pc, true);
        self.leave_block();
    }

    /// Makes [`CodeCache::run`] return when the current instruction is done.
    #[inline]
    pub fn stop(&mut self) {
        self.leave = Leave::Run;
    }

    /// Whether something has happened that the next step must not ignore. An instruction of many steps asks this.
    #[inline]
    pub fn is_leaving(&self) -> bool {
        self.leave != Leave::No
    }

    /// Counts the current instruction, and moves on to `target` or else past its `length` bytes.
    #[inline(always)]
    pub(crate) fn finish_instruction(&mut self, target: Option<u64>, length: u8) {
        self.pc = self.mode.wrap(target.unwrap_or(self.pc.wrapping_add(length.into())));
        self.hot.budget -= 1;
    }

    #[inline]
    pub(crate) fn leave_block(&mut self) {
        self.leave = self.leave.max(Leave::Block);
    }
}
