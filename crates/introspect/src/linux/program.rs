//! What the kernel tells a new program on its stack: its arguments and the auxiliary vector.

use crate::{Memory, arch};

const AT_NULL: u64 = 0;
pub(super) const AT_PHDR: u64 = 3;
const AT_PAGESZ: u64 = 6;
pub(super) const AT_BASE: u64 = 7;
const AT_ENTRY: u64 = 9;
const AT_EXECFN: u64 = 31;
pub(super) const AT_SYSINFO_EHDR: u64 = 33;

pub(super) const PATH_MAX: usize = 4096;
/// The usual limit for the stack of the first thread.
pub(super) const STACK_LIMIT: u64 = 8 << 20;
/// Linux gives arguments and environment 6 MiB at most, with their pointers.
const MAX_POINTERS: u64 = 3 << 19;
const MAX_AUXILIARY_ENTRIES: u64 = 64;
/// How much of a command line is kept.
const MAX_ARGUMENTS: u64 = 256;

/// A program at its first instruction, which is its loader's if it has one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    /// As it was given to `execve`. For a script it is the script's, and the rest is of its interpreter.
    pub path: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
    pub entry: u64,
    pub pointer_size: u64,
    /// Its types and values, without the last, empty entry.
    pub auxiliary_vector: Vec<(u64, u64)>,
    /// An address at the top of its stack, which stays mapped.
    pub stack: u64,
}

impl Program {
    /// The program that is about to start on `memory`'s processor, if one is.
    pub fn starting(memory: Memory) -> Option<Self> {
        Self::at(memory, memory.machine.place(memory.processor).stack_pointer)
    }

    /// The program whose first thread is on `memory`'s processor, by what is left at the top of its stack.
    pub fn running(memory: Memory) -> Option<Self> {
        // Every ABI aligns a new program's stack to this.
        const ALIGNMENT: u64 = 16;
        let lowest = memory.machine.place(memory.processor).stack_pointer.checked_next_multiple_of(ALIGNMENT)?;
        let mut bases = (lowest..lowest.saturating_add(STACK_LIMIT)).step_by(ALIGNMENT as usize);
        bases.find_map(|base| Self::at(memory, base).filter(|program| !program.arguments.is_empty()))
    }

    pub fn auxiliary(&self, kind: u64) -> Option<u64> {
        value(&self.auxiliary_vector, kind)
    }

    /// `base` is where the count of its arguments would be.
    fn at(memory: Memory, base: u64) -> Option<Self> {
        let size = arch::of(memory.machine).pointer_size(memory.machine, memory.processor);
        let word = |index: u64| memory.number(base.checked_add(index * size)?, size);
        let count = word(0).filter(|&count| count < MAX_POINTERS && word(count + 1) == Some(0))?;
        let vector = (count + 2..MAX_POINTERS).find(|&index| word(index).is_none_or(|pointer| pointer == 0))? + 1;
        let entries = (0..MAX_AUXILIARY_ENTRIES).map_while(|at| word(vector + 2 * at).zip(word(vector + 2 * at + 1)));
        let auxiliary_vector: Vec<_> = entries.take_while(|&(kind, _)| kind != AT_NULL).collect();
        let value = |wanted| value(&auxiliary_vector, wanted);
        value(AT_PAGESZ).filter(|size| size.is_power_of_two())?;
        let (entry, stack) = (value(AT_ENTRY)?, value(AT_EXECFN)?);
        let arguments = (1..=count.min(MAX_ARGUMENTS)).map(|index| memory.string(word(index)?, PATH_MAX));
        let (path, arguments) = (memory.string(stack, PATH_MAX)?, arguments.collect::<Option<_>>()?);
        Some(Self { path, arguments, entry, pointer_size: size, auxiliary_vector, stack })
    }
}

fn value(auxiliary_vector: &[(u64, u64)], wanted: u64) -> Option<u64> {
    auxiliary_vector.iter().find(|&&(kind, _)| kind == wanted).map(|&(_, value)| value)
}
