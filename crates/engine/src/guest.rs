//! What the engine needs from a front end.

use crate::code::BlockBuilder;
use crate::core::Core;
use crate::float_stack::{FloatStack, StackHistory, StackOp};
use crate::uop::Reg;

/// Each privilege has translations of its own in the TLB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Privilege {
    Kernel,
    User,
}

/// Everything besides its bytes that decides how an instruction is lowered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mode {
    pub privilege: Privilege,
    /// Virtual addresses wrap at 4 GiB.
    pub narrow: bool,
    /// The front end's own.
    pub bits: u16,
}

impl Mode {
    #[inline]
    pub(crate) fn wrap(self, address: u64) -> u64 {
        if self.narrow { address & u64::from(u32::MAX) } else { address }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    Fetch,
}

/// The result of a page walk.
#[derive(Clone, Copy, Debug)]
pub struct Mapping {
    pub physical: u64,
    /// A write would be allowed too, and would change no page table.
    pub writable: bool,
}

/// A fault that the engine itself detects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    Divide,
    Misaligned,
    /// A floating-point exception that is not masked.
    Float,
    /// The program counter points at something other than RAM or ROM.
    FetchFromDevice,
    /// From [`crate::uop::Op::TrapIfBelow`].
    Code(u8),
}

/// How decoding one instruction ended.
#[derive(Clone, Copy, Debug)]
pub enum Decoded {
    Instruction {
        length: u8,
    },
    /// The next instruction is unlikely to follow in the same mode, so it is not worth decoding.
    LastInstruction {
        length: u8,
    },
    /// The bytes ran out. No op was emitted.
    Truncated,
}

/// A part of an instruction, in Rust: from an op's argument and a value to a value. It costs far less than a call,
/// since generated code keeps its state where it is. So it cannot fault, jump or stop, and must not touch the flags,
/// the hot registers, the floating-point status, the pc, the step count or guest memory.
pub type Function<G> = extern "C" fn(&mut G, u32, u64) -> u64;

/// One running processor.
pub trait Guest {
    /// An instruction that is implemented in Rust.
    type Call: Copy;
    type Fault;

    /// The registers that may live in a host register, most used first.
    const HOT_REGISTERS: &'static [Reg];
    const MAX_INSTRUCTION_BYTES: usize;

    fn core(&mut self) -> &mut Core;

    /// Lowers the instruction that starts `bytes`. With `MAX_INSTRUCTION_BYTES` of them it cannot be truncated.
    fn decode(&self, mode: Mode, bytes: &[u8], block: &mut BlockBuilder<Self::Call>) -> Decoded;

    /// Translates an address for an access, and sets accessed and dirty bits. Tables are read with
    /// [`Core::read_table_entry`], so that the engine learns of changes to them.
    fn walk(&mut self, address: u64, access: Access, privilege: Privilege) -> Result<Mapping, Self::Fault>;

    /// Can refuse an access that has been translated but not made. Every access to a watched page comes here.
    fn before_unusual_access(
        &mut self,
        _address: u64,
        _length: usize,
        _: Access,
        _: Privilege,
    ) -> Result<(), Self::Fault> {
        Ok(())
    }

    /// Reads up to eight bytes at a physical address that is not RAM.
    fn read_device(&mut self, address: u64, bytes: usize) -> u64;

    fn write_device(&mut self, address: u64, bytes: usize, value: u64);

    /// Runs an instruction. [`Core::pc`] is its address, and its step is not counted yet.
    fn call(&mut self, call: &Self::Call) -> Result<(), Self::Fault>;

    /// What [`crate::uop::Op::Function`] runs.
    fn function(number: u16) -> Function<Self> {
        unreachable!("no op names function {number}")
    }

    /// Runs an [`crate::uop::Op::FloatStack`], with its access at `address` if it has one.
    fn run_stack_op(&mut self, op: StackOp, _address: u64) -> Result<(), Self::Fault> {
        unreachable!("no op is {op:?}")
    }

    /// Lends the unit to generated code, which gives it back before the next [`Guest::call`] or the end of the run.
    fn lend_float_stack(&self) -> FloatStack {
        unreachable!("no op needs a floating-point stack")
    }

    fn take_back_float_stack(&mut self, _: &FloatStack, _: StackHistory) {}

    fn trap(&mut self, trap: Trap) -> Self::Fault;
}
