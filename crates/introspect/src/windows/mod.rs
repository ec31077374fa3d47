//! 64-bit Windows, known only by the start of its TEB and PEB, and by the export tables of its images.

mod image;

pub use image::Image;

use crate::{Memory, arch};

const TEB_SELF: u64 = 0x30;
const TEB_PEB: u64 = 0x60;
const PEB_IMAGE_BASE: u64 = 0x10;
const PEB_LOADER_DATA: u64 = 0x18;
const PEB_PARAMETERS: u64 = 0x20;
const PARAMETERS_FLAGS: u64 = 0x08;
const PARAMETERS_IMAGE_PATH: u64 = 0x60;
/// Until this flag is set, the parameters hold offsets in place of pointers.
const NORMALIZED: u64 = 1;
const LOADER_MODULES: u64 = 0x10;
const MODULE_BASE: u64 = 0x30;
const MODULE_NAME: u64 = 0x58;
const MAX_MODULES: usize = 1024;

const PAGE: u64 = 0x1000;
/// How far below its system call entry the kernel's image can start.
const KERNEL_REACH: u64 = 32 << 20;
/// The kernel is the first image below its code, but for any that it carries as data.
const KERNEL_CANDIDATES: usize = 8;

/// The process of a thread that has been in user mode.
#[derive(Clone, Copy)]
pub struct Process<'a> {
    memory: Memory<'a>,
    /// The address of its PEB.
    pub block: u64,
}

impl<'a> Process<'a> {
    pub fn current(memory: Memory<'a>) -> Option<Self> {
        let thread = arch::of(memory.machine).windows_thread_block(memory.machine, memory.processor);
        field(memory, thread, TEB_SELF).filter(|&itself| itself == thread)?;
        Some(Self { memory, block: field(memory, thread, TEB_PEB)? })
    }

    pub fn image_path(&self) -> Option<String> {
        let parameters = field(self.memory, self.block, PEB_PARAMETERS)?;
        let is_normalized = field(self.memory, parameters, PARAMETERS_FLAGS)? & NORMALIZED != 0;
        self.unicode_string(parameters.checked_add(PARAMETERS_IMAGE_PATH)?, if is_normalized { 0 } else { parameters })
    }

    pub fn image(&self) -> Option<Image<'a>> {
        Image::at(self.memory, field(self.memory, self.block, PEB_IMAGE_BASE)?)
    }

    /// A loaded library, by its file name.
    pub fn module(&self, name: &str) -> Option<Image<'a>> {
        let head = field(self.memory, self.block, PEB_LOADER_DATA)?.checked_add(LOADER_MODULES)?;
        let links = std::iter::successors(field(self.memory, head, 0), |&link| field(self.memory, link, 0));
        let name_of = |link: u64| self.unicode_string(link.checked_add(MODULE_NAME)?, 0);
        let mut modules = links.take_while(|&link| link != head).take(MAX_MODULES);
        let module = modules.find(|&link| name_of(link).is_some_and(|own| own.eq_ignore_ascii_case(name)))?;
        Image::at(self.memory, field(self.memory, module, MODULE_BASE)?)
    }

    fn unicode_string(&self, address: u64, base: u64) -> Option<String> {
        let (length, text) = (self.memory.number(address, 2)?, field(self.memory, address, 8)?);
        let bytes = self.memory.bytes(base.wrapping_add(text), length as usize)?;
        Some(String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect::<Vec<_>>()))
    }
}

/// Finds a routine that the kernel exports. The kernel's own page tables must be loaded.
pub fn find_kernel_export(memory: Memory, name: &str) -> Option<u64> {
    let code = arch::of(memory.machine).kernel_code(memory.machine, memory.processor) & !(PAGE - 1);
    let pages = (0..KERNEL_REACH / PAGE).map_while(|back| code.checked_sub(back * PAGE));
    pages.filter_map(|base| Image::at(memory, base)).take(KERNEL_CANDIDATES).find_map(|image| image.export(name))
}

fn field(memory: Memory, structure: u64, offset: u64) -> Option<u64> {
    memory.number(structure.checked_add(offset)?, 8)
}
