//! The names of a Linux kernel's addresses, from the kallsyms in its own memory. Modules are left out.

mod elf;
mod table;

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Continue};
use std::sync::{Arc, Mutex, PoisonError};

use retake_machine::{Machine, Step};
use retake_timeline::{Error, Stretch, Survey};

use crate::linux::kernel_image;
use crate::{Memory, arch};

/// Below this, a symbol is an offset into each processor's own variables.
const LOWEST_ADDRESS: u64 = 1 << 30;
/// A table without data has these before its gaps.
const ENDS: [&str; 2] = ["_etext", "_einittext"];
/// A guest that moves its entry point without end gets no more searches than this.
const MAX_KERNELS: usize = 32;
/// How far a recording is searched for a kernel that is still to boot: at these distances from the start.
const BOOT_STEPS: [u64; 6] = [0, 1 << 30, 1 << 31, 1 << 32, 1 << 33, 1 << 34];

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Symbol {
    pub address: u64,
    /// Printable ASCII.
    pub name: String,
    pub is_code: bool,
}

pub struct KernelSymbols {
    /// By address.
    symbols: Vec<Symbol>,
}

impl KernelSymbols {
    /// Those of the kernel that runs at the start of a survey, or else of the first to boot in it.
    pub fn first_in(
        survey: &Survey,
        progress: &mut dyn FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<Option<Arc<Self>>, Error> {
        let (names, mut positions) = (KernelNames::default(), BOOT_STEPS.map(|steps| survey.from() + steps).to_vec());
        positions.iter_mut().for_each(|position| *position = survey.to().min(*position));
        positions.dedup();
        for position in positions.into_iter().map(Some::<Step>) {
            let look = |stretch: &mut Stretch<_>| {
                let machine = &*stretch.machine();
                let found = (0..machine.processor_count()).find_map(|processor| names.symbols(machine, processor));
                stretch.emit(found);
                Ok(())
            };
            let mut found = None;
            survey.between(position, position)?.run(look, progress, &mut |symbols| {
                found = symbols;
                Continue(())
            })?;
            // Another kind of kernel ends the search too.
            if !names.kernels.lock().unwrap_or_else(PoisonError::into_inner).is_empty() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    pub fn symbols(&self) -> &[Symbol] {
        &self.symbols
    }

    pub fn address_of(&self, name: &str) -> Option<u64> {
        self.symbols.iter().find(|symbol| symbol.name == name).map(|symbol| symbol.address)
    }

    /// Such as `schedule+0x1c`.
    pub fn name_of(&self, address: u64) -> Option<String> {
        let after = self.symbols.partition_point(|symbol| symbol.address <= address);
        let start = self.symbols[after.checked_sub(1)?].address;
        // Of several names for one address, the kernel puts the best first.
        let aliases = &self.symbols[self.symbols.partition_point(|symbol| symbol.address < start)..after];
        match address - start {
            0 => Some(aliases[0].name.clone()),
            _ if after == self.symbols.len() || aliases.iter().any(|alias| ENDS.contains(&&*alias.name)) => None,
            offset => Some(format!("{}+{offset:#x}", aliases[0].name)),
        }
    }
}

/// Finds the symbols of each kernel that it meets, once. Threads can share it.
#[derive(Default)]
pub struct KernelNames {
    /// By the address of their entry code, which changes with each boot.
    kernels: Mutex<BTreeMap<u64, Option<Arc<KernelSymbols>>>>,
}

impl KernelNames {
    /// Those of the kernel on a processor, once it has set up its system calls.
    pub fn symbols(&self, machine: &Machine, processor: usize) -> Option<Arc<KernelSymbols>> {
        let code = arch::of(machine).kernel_code(machine, processor);
        let mut kernels = self.kernels.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = kernels.get(&code) {
            return known.clone();
        }
        (code >= LOWEST_ADDRESS && kernels.len() < MAX_KERNELS).then_some(())?;
        let memory = Memory::of(machine, processor);
        memory.translate(code)?;
        let (start, bytes) = kernel_image(memory);
        let found = table::Image { bytes: &bytes, start, code }.symbols().map(|mut symbols| {
            symbols.retain(|symbol| symbol.address >= LOWEST_ADDRESS);
            Arc::new(KernelSymbols { symbols })
        });
        kernels.entry(code).or_insert(found).clone()
    }

    pub fn name_of(&self, machine: &Machine, processor: usize, address: u64) -> Option<String> {
        (address >= LOWEST_ADDRESS).then(|| self.symbols(machine, processor)?.name_of(address))?
    }
}
